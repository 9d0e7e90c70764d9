"""`solve` with no tuning against pycma and Optuna on COCO's bbob-noisy and bbob-mixint.

Each solver recommends one point for the first instance of each function. COCO's log gives its
noise-free gap, and the score is the share of the 51 targets from 100 down to 1e-8 that it reaches.
"""

import argparse
import contextlib
import functools
import tempfile
import warnings
from pathlib import Path

import cocoex
import numpy as np
import pandas as pd
from _kept import kept, rivals

import jaxsimopt as jso

TARGETS = 10 ** np.linspace(2, -8, 51)
SUITES, DIMENSIONS, CALLS = ("bbob-noisy", "bbob-mixint"), (5, 20), (100, 1000)
STRIDES = {(20, 100): 2, (20, 1000): 4}  # through the functions, by dimension and calls
TPE_TRIALS = 500  # its time grows as their square


def pycma(noisy):
    """With its noise handling, recommending its mean; or its integer handling, and restarts."""

    def run(search):
        import cma

        least = np.inf

        def objective(points):
            nonlocal least
            values = search.evaluate(points).objective
            if not noisy and values.min() < least:
                least = values.min()
                search.recommend(points[values.argmin()])
            return values.tolist()

        options = {
            "bounds": [search.lower.tolist(), search.upper.tolist()],
            "CMA_stds": search.upper - search.lower,
            "integer_variables": np.flatnonzero(search.integer).tolist(),
            "seed": search.seed,
            "verbose": -9,
        }
        search.recommend(search.x0)
        cma.fmin2(
            lambda x: objective([x])[0],
            search.x0.astype(float),
            0.2,
            options,
            parallel_objective=objective,
            noise_handler=cma.NoiseHandler(len(search.x0), maxevals=[1, 1, 30]) if noisy else None,
            restarts=0 if noisy else 9,
            callback=[lambda strategy: search.recommend(strategy.result.xfavorite)] * noisy,
        )

    return jso.HostSolver(run, name="pycma", spaces=jso.Mixed)


def as_problem(function):
    lower, upper, whole = (
        function.lower_bounds,
        function.upper_bounds,
        function.number_of_integer_variables,
    )
    space = jso.Box(lower, upper)
    if whole:
        kinds = [jso.Integer] * whole + [jso.Real] * (function.dimension - whole)
        space = jso.Mixed({f"x{i}": kind(lower[i], upper[i]) for i, kind in enumerate(kinds)})

    def calls(points, seeds):
        return np.array([function(x) for x in rows(points)])

    return jso.Problem(jso.HostOracle(calls, batched=True), space)


def rows(points):
    return (
        np.column_stack(list(points.values()))
        if isinstance(points, dict)
        else np.atleast_2d(points)
    )


def gap(suite, index, solver, budget):
    problem = as_problem(suite.get_problem(index))
    with warnings.catch_warnings(action="ignore"):
        x = rows(jso.solve(problem, solver, budget=budget, post_replications=0).x)[0]
    first, second = (logged_gap(suite.get_problem(index), x) for _ in range(2))
    if first != second:
        raise RuntimeError(f"COCO's log has noise in it: one point gave {first} and {second}.")
    return first


def logged_gap(function, x):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        function.observe_with(
            cocoex.Observer("bbob-noisy" if "noisy" in function.id else "bbob", "")
        )
        # The log of calls is free of noise. In coco-experiment 2.8, that of `recommend` is not.
        function(x)
        function.free()
        (log,) = Path(folder).rglob("*.dat")
        return float(log.read_text().splitlines()[-1].split()[2])


def compare(name, dimension, calls, options):
    suite = cocoex.Suite(name, "", f"dimensions:{dimension} instance_indices:1")
    budget = calls * dimension
    chosen = range(0, len(suite), 1 if options.full else STRIDES.get((dimension, calls), 1))
    gaps = {"jaxsimopt": {i: gap(suite, i, None, budget) for i in chosen}}
    peers = {"pycma": pycma("noisy" in name)}
    if calls == min(CALLS) and (options.full or budget <= TPE_TRIALS):
        peers["TPE"] = rivals.optuna_tpe()
    for label, solver in peers.items():
        gaps[label] = {
            i: kept(
                options.out / f"{name}-{dimension}-{budget}-{label}-{i}.json",
                functools.partial(gap, suite, i, solver, budget),
            )
            for i in chosen
        }
    table = pd.DataFrame(gaps)
    reached = table.map(lambda value: np.mean(value <= TARGETS)).mean()
    shares = ", ".join(f"{label} {share:.1%}" for label, share in reached.items())
    print(f"{name}, {dimension}-d, {budget:,} calls, {len(table)} functions: {shares}", flush=True)
    return table.assign(suite=name, dimension=dimension, budget=budget, function=table.index + 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="in 20-d, every function, and TPE")
    parser.add_argument("--out", type=Path, default=Path("results/coco"))
    options = parser.parse_args()
    options.out = options.out.resolve()
    cocoex.log_level("warning")
    cells = [(name, d, calls) for calls in CALLS[::-1] for d in DIMENSIONS for name in SUITES]
    pd.concat([compare(*cell, options) for cell in cells]).to_csv(
        options.out / "gaps.csv", index=False
    )


if __name__ == "__main__":
    main()
