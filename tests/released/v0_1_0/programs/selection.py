import jaxsimopt as jso

policies = [[0, 20], [0, 60], [20, 40]]
solver = jso.solvers.KimNelson(policies, indifference_zone=0.5)
result = jso.solve(jso.problems.inventory(case=1), solver, budget=10_000)
print(result.x, result.details["guarantee"])
