import jaxsimopt as jso

solvers = jso.solvers.CMAES(), jso.solvers.SPSA()
result = jso.solve(jso.problems.inventory(case=2), jso.solvers.Portfolio(*solvers), budget=2000)
print(result.details["found"])
