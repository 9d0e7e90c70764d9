import jaxsimopt as jso

problem = jso.problems.submodular_cut(nodes=6)
result = jso.solve(problem, jso.solvers.SSGD(), budget=5000)
print(result.details["guarantee"], jso.convex.gap_bound(problem, result.x, replications=5000))

proven = jso.solvers.SSGD.as_published(epsilon=0.5, delta=0.05, sigma=2, lipschitz=8)
print(proven.required_budget(problem))
