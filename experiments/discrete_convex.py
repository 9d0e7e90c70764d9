"""Zhang, Zheng and Lavaei's Table 2 and Figure 1, the cost of the proofs, and their failure rates.

The paper states neither sigma, L nor the constant of its early stopping; ours are in the code.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import options, save_figure, save_table

import jaxsimopt as jso
from jaxsimopt.solvers import SSGD, AdaptiveSSGD, SteepestDescent

DELTA = 1e-6
# By (d, N): the truncated form's cost, then its regularised and constrained objectives.
TABLE_2 = {
    (4, 10): (3.0e5, 210, 47.6),
    (4, 20): (1.2e5, 353, 52.3),
    (4, 30): (8.9e4, 475, 52.4),
    (4, 40): (6.3e4, 591, 53.1),
    (4, 50): (5.3e4, 707, 56.4),
    (8, 10): (1.2e6, 175, 31.1),
    (12, 10): (2.7e6, 159, 18.7),
    (16, 10): (6.4e6, 149, 14.9),
    (20, 10): (9.9e6, 143, 11.7),
    (24, 10): (1.5e7, 135, 9.43),
}


def batch(solver, problem, budget, runs, axis=None):
    def run(problem, key):
        return jso.run(solver, problem, key, int(budget), checkpoints=1)

    keys = jax.random.split(jax.random.key(0), runs)
    return jax.device_get(
        jax.jit(jax.vmap(lambda *a: run(*a).replace(state=None), (axis, 0)))(problem, keys)
    )


def means(problem, points, replications):
    """On common random numbers that no search has seen."""
    request = jso.Request(points, jax.random.key(1), replications)
    return np.asarray(jax.jit(jso.simulate)(problem, request).objective)


def by_enumeration(problem):
    """Every point is simulated; the better ones are simulated more."""
    points = np.array(list(itertools.product(range(1, 11), repeat=4)))
    points = points[np.asarray(jax.vmap(problem.space.contains)(points))]
    for replications, kept in ((8, 300), (100, 20), (4000, 1)):
        points = points[np.argsort(means(problem, points, replications))[:kept]]
    return points


def table_2(out, sizes, runs):
    rows = []
    for (d, n), (column, variant) in itertools.product(
        sizes, enumerate(["regularised", "constrained"], 1)
    ):
        problem, cost = (
            jso.problems.staffing(shifts=d, servers=n, variant=variant),
            TABLE_2[d, n][0],
        )
        epsilon = n / 2
        settings = {"epsilon": epsilon, "delta": DELTA, "sigma": 50.0, "lipschitz": 100.0}
        settings |= {"multimodular": True, "early_stopping": True}
        settings |= {"patience": 1000 * d * -math.log(DELTA) / epsilon**2}
        answers = {
            "truncated": batch(SSGD.as_published(**settings), problem, cost, runs),
            "untruncated": batch(
                SSGD.as_published(**settings, truncation=np.inf), problem, cost, runs
            ),
            "default": batch(SSGD(multimodular=True), problem, cost / 10, runs),
        }
        for name, trace in answers.items():
            objective = means(problem, trace.x, 20_000).mean()
            rows.append((d, n, variant, name, trace.replications.mean(), objective))
        rows.append((d, n, variant, "paper", cost, TABLE_2[d, n][column]))
        if (d, n) == (4, 10):
            best = by_enumeration(problem)
            rows.append(
                (d, n, variant, f"enumerated {best[0]}", np.nan, means(problem, best, 20_000)[0])
            )
    table = pd.DataFrame(rows, columns=["d", "N", "variant", "solver", "cost", "objective"])
    save_table(table.round(1), out, "table_2")


def figure_1(out, sizes, runs, published=True):
    rows = []
    for d, n in sizes:
        epsilon = math.factorial(d) ** (1 / d) / 5
        theory = 0.87 * (d * n / epsilon) ** 2 * -math.log(DELTA)
        # Theorem 4's threshold and step, for the paper's reported iterations and without L.
        iterations = theory / (2 * d)
        threshold = 2 * math.log(8 * d * n * iterations / epsilon) ** 0.5
        settings = {"epsilon": epsilon, "delta": DELTA, "sigma": 1.0, "lipschitz": d * n}
        settings |= {"truncation": threshold, "step_size": n / threshold / iterations**0.5}
        trials = {
            "default": (SSGD(), theory / 3, 100 if published and (d, n) == (10, 30) else runs)
        }
        if published:
            trials["published"] = (
                SSGD.as_published(**settings, early_stopping=True),
                2 * theory,
                runs,
            )
        for name, (solver, budget, count) in trials.items():
            problems = [
                jso.problems.separable_convex(dimension=d, levels=n, instance=i)
                for i in range(count)
            ]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
            trace = batch(solver, stacked, budget, count, axis=0)
            gaps = (
                np.asarray(jax.vmap(lambda problem, x: problem.exact(x))(stacked, trace.x))
                / epsilon
            )
            rows.append(
                (
                    d,
                    n,
                    name,
                    count,
                    round(theory),
                    trace.replications.mean(),
                    gaps.mean(),
                    np.mean(gaps <= 1),
                )
            )
    columns = ["d", "N", "solver", "instances", "paper", "cost", "gap / epsilon", "epsilon-optimal"]
    table = pd.DataFrame(rows, columns=columns)
    save_table(table.round(3), out, "figure_1")
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    for ax, varied, fixed in zip(axes, ("d", "N"), ("N", "d"), strict=True):
        part = table[table[fixed] == table[fixed][0]]
        costs = part.pivot(index=varied, columns="solver", values="cost")
        costs["paper"] = part.groupby(varied)["paper"].first()
        costs.plot(ax=ax, marker="o", ylabel="replications", title=f"{fixed} = {table[fixed][0]}")
    save_figure(figure, out, "figure_1")


def cost_against_levels(out):
    """What the proofs need to find the optimum itself, with d = 4 and the other constants at 1."""
    settings = {"indifference_zone": 1.0, "delta": DELTA, "sigma": 1.0, "lipschitz": 1.0}
    solvers = {
        "Algorithm 2": SSGD.as_published(**settings),
        "Algorithm 4": AdaptiveSSGD.as_published(**settings),
    }
    table = pd.DataFrame({"N": 4 ** np.arange(1, 7)})
    problems = [jso.problems.separable_convex(dimension=4, levels=n + 1) for n in table["N"]]
    for name, solver in solvers.items():
        table[name] = [float(solver.required_budget(problem)) for problem in problems]
    save_table(table, out, "cost_against_levels")
    ax = table.plot(x="N", loglog=True, marker="o", ylabel="replications that the proof needs")
    save_figure(ax.figure, out, "cost_against_levels")


def failure_rates(out, runs):
    """With the proofs' settings, on a problem whose optimum leads by 1."""

    def mean(x):
        return jnp.abs(x[0] - 2) + jnp.abs(x[1] - 1)

    def cost(x, key):  # bounded noise, independent between points
        return mean(x) + jax.random.uniform(key, (3, 3), minval=-0.25, maxval=0.25)[x[0], x[1]]

    def biased(x, y, key):
        return 0.7 * (mean(y) - mean(x)) + cost(y, key) - mean(y)

    problem = jso.Problem(cost, jso.Lattice([0, 0], [2, 2]), x0=[0, 2])
    known = {"delta": 0.1, "sigma": 0.25, "lipschitz": 2.0}
    near, exact = known | {"epsilon": 0.99}, known | {"indifference_zone": 1.0}
    solvers = {
        "2, truncated": SSGD.as_published(**near),
        "2, untruncated": SSGD.as_published(**near, truncation=np.inf),
        "2, bounded": SSGD.as_published(**near, subgradient_bound=3.0),
        "4": AdaptiveSSGD.as_published(**exact),
        "3": SteepestDescent.as_published(**near),
        "5, biased": SteepestDescent.as_published(**exact, differences=biased, bias_ratio=0.3),
    }
    rows = []
    for name, solver in solvers.items():
        budget = solver.required_budget(problem)
        trace = batch(solver, problem, budget, runs)
        failed = np.mean(jax.vmap(mean)(trace.x) > 0)
        rows.append((name, runs, budget, trace.replications.mean(), failed, known["delta"]))
    columns = ["algorithm", "runs", "required budget", "mean cost", "failure rate", "delta"]
    save_table(pd.DataFrame(rows, columns=columns), out, "failure_rates")


def loose_constraints(out, runs):
    """Limits that do not bind at the optimum, on a wide lattice. The start's gap is 3.0."""
    problem, rows = jso.problems.separable_convex(dimension=10, levels=1000), []
    for name, solver, limits in (
        ("box", SSGD(), {}),
        ("sum(x) <= 10000", SSGD(), {"A": [[1] * 10], "b": [10_000]}),
        ("multimodular=True", SSGD(multimodular=True), {}),
    ):
        limited = problem.replace(space=jso.Lattice([1] * 10, 1000, **limits))
        gaps = jax.vmap(problem.exact)(batch(solver, limited, 200_000, runs).x)
        rows.append((name, runs, *np.quantile(gaps, [0.1, 0.5, 0.9])))
    table = pd.DataFrame(rows, columns=["space", "runs", "10%", "median gap", "90%"])
    save_table(table.round(2), out, "loose_constraints")


def gap_bounds(out, seeds):
    problem, rows = jso.problems.separable_convex(dimension=4), []
    for level in (5, 15, 25):
        x = np.full(4, level)
        bounds = [
            jso.convex.gap_bound(problem, x, replications=24_000, seed=s).bound
            for s in range(seeds)
        ]
        gap = float(problem.exact(x))
        rows.append((level, gap, np.mean(bounds), np.mean(np.array(bounds) >= gap)))
    table = pd.DataFrame(rows, columns=["every level", "true gap", "mean 95% bound", "covered"])
    save_table(table.round(3), out, "gap_bounds")


def main():
    arguments = options(__doc__, __file__, full="all of the paper's sizes; takes hours")
    out, full = arguments.out, arguments.full
    cost_against_levels(out)
    if arguments.quick:
        figure_1(out, [(2, 10)], 2, published=False)
        return
    every_size = [(10, n) for n in range(30, 151, 30)] + [(d, 30) for d in range(20, 51, 10)]
    figure_1(out, *((every_size, 100) if full else ([(10, 30), (10, 60), (20, 30)], 5)))
    loose_constraints(out, 40)
    gap_bounds(out, 100)
    failure_rates(out, 1000)
    table_2(out, *((TABLE_2, 10) if full else ([(4, 10), (4, 30)], 3)))


if __name__ == "__main__":
    main()
