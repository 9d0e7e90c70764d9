import jaxsimopt as jso
from scipy import optimize


def powell(search):
    search.recommend(search.x0)
    return optimize.minimize(
        lambda x: search.evaluate(x, 20, stream=0).objective,
        search.x0,
        method="Powell",
        bounds=optimize.Bounds(search.lower, search.upper),
        callback=search.recommend,
    ).x


solvers = [jso.HostSolver(powell, spaces=jso.Box), jso.HostSolver.from_simopt("ASTRODF")]
study = jso.sweep(jso.problems.testbed("PARAMESTI-1"), solvers, budget=1000, macroreps=3)
print(jso.metrics.ranking(study))
