import jaxsimopt as jso

tour = jso.problems.travelling_salesman(cities=6)
result = jso.solve(tour, jso.solvers.Annealing(), budget=5000)
print(result.x, result.details["acceptance_rate"])
