import jax
import jax.numpy as jnp

import jaxsimopt as jso


def day(prices, x, key):
    demand = 100 * jax.random.exponential(key)
    profit = prices["sale"] * jnp.minimum(x[0], demand) - prices["purchase"] * x[0]
    return profit, (demand > x[0]) - 0.3  # run out on at most 30% of days


oracle = jax.tree_util.Partial(day, {"sale": 9.0, "purchase": 5.0})
problem = jso.Problem(oracle, jso.Box([0], [500]), maximize=True)
print(jso.estimate(problem, [130], replications=10_000))


def simulator(x, rng):
    return (x[0] - 7) ** 2 + rng.normal()


problem = jso.Problem(jso.HostOracle(simulator), jso.Lattice([0], [20]))
print(jso.solve(problem, jso.solvers.RSPLINE(), budget=300).x)


demands = jnp.array([3.0, 4, 4, 5, 9])
oracle = jso.ScenarioOracle(lambda x, demand: jnp.abs(x[0] - demand), demands)
print(jso.estimate(jso.Problem(oracle, jso.Box([0], [9])), [4], replications=1000).objective)


import numpy as np

problem = jso.Problem(jso.HostOracle(simulator, constraints=0), jso.Lattice([0], [20]))
solver = jso.solvers.RSPLINE()
state = solver.init(problem, jax.random.key(0), 200)  # the oracle is not called
while state.running:
    request = solver.ask(state)
    streams = jax.random.key_data(request.keys).tolist()
    rows = zip(request.points.tolist(), streams, request.offsets.tolist(), request.counts.tolist())
    outputs = [
        [simulator(x, np.random.default_rng([*stream, offset + j])) for j in range(count)]
        for x, stream, offset, count in rows
    ]
    state = solver.tell(state, jso.Estimates.from_samples(outputs))
print(solver.recommend(state))
