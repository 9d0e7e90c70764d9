import jaxsimopt as jso

problem = jso.problems.testbed("AMBULANCE-1", movable_bases=1)
print(jso.estimate(problem, [17, 9], replications=1000))
