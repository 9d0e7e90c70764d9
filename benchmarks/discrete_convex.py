"""100 batched runs of SSGD against NumPy loops of the same algorithm, on one core.

Both do Algorithm 2's steps on the separable problem, with the shared estimator and one replication
a corner. One NumPy loop calls a simulator for each replication, as any black box needs. The other
evaluates a whole chain at once, which only a formula allows. NumPy's time is that of one run,
scaled to 100.
"""

import jax
import numpy as np
from _timing import options, pin_to_cores, report, warm_seconds

import jaxsimopt as jso

RUNS, DIMENSION, LEVELS, STEP = 100, 10, 30, 0.05


def numpy_run(weights, best, iterations, generator, whole_chain):
    def simulate(x):
        ratio = np.where(x > best, (LEVELS + 1 - best) / (LEVELS + 1 - x), best / x)
        return (np.sqrt(ratio) - 1) @ weights + generator.standard_normal(x.shape[:-1])

    y, total, steps = np.full(DIMENSION, 15.0), 0, np.arange(DIMENSION + 1)[:, None]
    for _ in range(iterations):
        base = np.minimum(np.floor(y), LEVELS - 1)
        rank = np.argsort(np.argsort(base - y))
        corners = base + (rank < steps)
        values = simulate(corners) if whole_chain else np.array([simulate(x) for x in corners])
        total = total + y
        y = np.clip(y - STEP * np.diff(values)[rank], 1, LEVELS)
    return total / iterations


def main():
    iterations = 1000 if options(__doc__).quick else 5000
    pin_to_cores(1)
    problem = jso.problems.separable_convex(dimension=DIMENSION, levels=LEVELS)
    weights, best = problem.exact.args[:2]
    # A guarantee that the budget cannot fund gives the listing's plain steps and average.
    solver = jso.solvers.SSGD.as_published(
        epsilon=100.0, sigma=1.0, lipschitz=100.0, estimator="shared", step_size=STEP
    )
    keys, budget = jax.random.split(jax.random.key(0), RUNS), iterations * (DIMENSION + 1)
    batch = jax.jit(jax.vmap(lambda key: jso.run(solver, problem, key, budget).x))
    generator = np.random.default_rng(0)
    ours, black_box, formula = warm_seconds(
        lambda: batch(keys),
        lambda: numpy_run(weights, best, iterations, generator, whole_chain=False),
        lambda: numpy_run(weights, best, iterations, generator, whole_chain=True),
    )
    for what, seconds, target in (
        ("a NumPy loop of simulator calls", black_box, 30),
        ("a NumPy loop that vectorises each chain", formula, None),
    ):
        step, theirs = 1e6 * ours / RUNS / iterations, 1e6 * seconds / iterations
        detail = f"{step:.2f} us against {theirs:.1f} us a step"
        report(
            f"{RUNS} runs of SSGD, over {what}",
            RUNS * seconds / ours,
            at_least=target,
            detail=detail,
        )


if __name__ == "__main__":
    main()
