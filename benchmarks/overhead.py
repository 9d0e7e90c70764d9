"""Batches of whole runs against the bare oracle, on one core.

The bare oracle is a plain `vmap` of 256 replications at a time, with no bookkeeping, for as many
replications as the runs counted. Its points are drawn from the runs' own histories, since the
cost of an event simulation depends on the point.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _timing import options, pin_to_cores, report, warm_seconds

import jaxsimopt as jso
from jaxsimopt.engine.streams import as_key

WIDTH = 256


def compare(solver, problem, budget, runs, target=1.3):
    keys = jax.random.split(jax.random.key(0), runs)
    batch = jax.jit(jax.vmap(lambda key: jso.run(solver, problem, key, budget)))
    traces = batch(keys)
    counted = int(traces.replications.sum())
    visited = np.asarray(traces.history.x).reshape(-1, problem.space.dimension)
    points = np.random.default_rng(0).choice(visited, (-(-counted // WIDTH), 1))

    @jax.jit
    def bare(points):
        def chunk(key, x):
            keys = jax.random.split(key, WIDTH + 1)
            outputs = jax.vmap(problem.oracle)(jnp.tile(x, (WIDTH, 1)), keys[1:])
            return keys[0], jax.tree.map(jnp.sum, outputs)

        return jax.lax.scan(chunk, as_key(jax.random.key(1)), points)[1]

    whole, alone = warm_seconds(lambda: batch(keys).x, lambda: bare(points), repeats=2)
    detail = f"{1e6 * whole / counted:.2f} us against {1e6 * alone / counted:.2f} us a replication"
    what = f"{runs} runs of {type(solver).__name__} on {problem.name}, over its oracle"
    report(what, whole / alone, at_most=target, detail=detail)


def main():
    sizes = (32,) if options(__doc__).quick else (32, 64)
    pin_to_cores(1)
    solvers, problems = jso.solvers, jso.problems
    for runs in sizes:
        compare(solvers.CgRSPLINE(), problems.flowline(), 4000, runs)
        for solver in (solvers.RSPLINE(), solvers.Annealing(), solvers.SSGD()):
            compare(solver, problems.staffing(), 1000, runs)


if __name__ == "__main__":
    main()
