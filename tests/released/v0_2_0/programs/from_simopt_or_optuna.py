import jaxsimopt as jso

solvers = {"ours": jso.solvers.NelderMead(), "SimOpt's": jso.HostSolver.from_simopt("NELDMD")}
study = jso.sweep(jso.problems.testbed("EXAMPLE-1"), solvers, budget=600, macroreps=4)
print(jso.metrics.final_gap(study))


import numpy as np


def cost(x, rng):
    delay = {"fifo": 90, "edd": 60}[x["rule"]] / x["servers"]
    return delay + x["servers"] + np.log10(x["rate"] / 0.3) ** 2 + rng.normal()


space = jso.Mixed(
    {
        "servers": jso.Integer(1, 20),
        "rate": jso.Real(1e-4, 10, log=True),
        "rule": jso.Choice(["fifo", "edd"]),
    }
)
problem = jso.Problem(jso.HostOracle(cost), space)
result = jso.solve(problem, jso.solvers.BayesianSearch(), budget=100)
print(result.x, result.objective)
print(result.evaluations.tail())
