import jaxsimopt as jso


def simulator(x, rng):
    return (x[0] - 7) ** 2 + rng.normal()


problem = jso.Problem(jso.HostOracle(simulator), jso.Lattice([0], [20]))
result = jso.solve(problem, budget=300, out="run", time_limit=3600)
print(result.evaluations.head())


import numpy as np


def many(points, seeds):
    noise = np.array([np.random.default_rng(seed).normal() for seed in seeds])
    return (points[:, 0] - 7) ** 2 + noise


problem = jso.Problem(jso.HostOracle(many, batched=True), jso.Lattice([0], [20]))
print(jso.solve(problem, budget=300).x)
