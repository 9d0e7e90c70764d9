"""A simulator that is not a function of `(x, rng)` is noticed."""

import functools
import itertools
import random
import sys

import numpy as np
import pytest

import jaxsimopt as jso
from tests.sweeps.models import Walk, scan

BOX = jso.Box([0], [9])


def appending():
    waits = []

    def simulator(x, rng):
        waits.append((x[0] - 3) ** 2 + rng.normal())
        return np.mean(waits)

    return simulator


def counting():
    days = itertools.count()
    return lambda x, rng: x[0] + rng.normal() + 1e-3 * next(days)


def own_generator():
    generator = np.random.default_rng(1)
    return lambda x, rng: x[0] + generator.normal()


def estimated(oracle):
    return jso.estimate(jso.Problem(oracle, BOX), [1], replications=20)


def solved(oracle):
    return jso.solve(jso.Problem(oracle, BOX), Walk(), budget=100)


def swept(oracle):
    return jso.sweep(jso.Problem(oracle, BOX), scan(), budget=8, macroreps=1, checkpoints=1)


@pytest.mark.filterwarnings("ignore:The answer is worse")
@pytest.mark.parametrize("use", [estimated, solved, swept])
@pytest.mark.parametrize(
    ("make", "words"),
    [
        (appending, "depends on earlier calls.*afresh"),
        (counting, "depends on earlier calls"),
        (own_generator, r"ignores rng.*int\(rng.integers"),
        (lambda: lambda x, rng: rng.normal() + random.random(), "not from rng"),
    ],
)
def test_it_is_told_what_to_change(use, make, words):
    with pytest.warns(RuntimeWarning, match=f"for the same x and seed.*{words}"):
        use(jso.HostOracle(make()))


def test_a_batch_that_shares_one_generator():
    def together(points, seeds):
        return np.random.default_rng(seeds[0]).normal(size=len(seeds))

    with pytest.warns(RuntimeWarning, match="the rest of its batch"):
        estimated(jso.HostOracle(together, batched=True))


def test_rounding_that_depends_on_the_size_of_a_batch_is_no_fault():
    def rounded(points, seeds):
        return seeds * (1 + 1e-7 * len(seeds))

    assert estimated(jso.HostOracle(rounded, batched=True)).check_replications == 2


def test_the_repeats_are_counted():
    calls = itertools.count()
    found = estimated(jso.HostOracle(lambda x, rng: (next(calls) * 0 + rng.normal(), [-1.0])))
    assert (found.replications, found.check_replications, next(calls)) == (20, 2, 22)


def leaving(x, rng):
    sys.exit(3)


def test_a_simulator_that_exits_is_an_error():
    with pytest.raises(jso.SimulationError, match=r"SystemExit\(3\) at x"):
        estimated(jso.HostOracle(leaving))
    with pytest.raises(jso.SimulationError, match="SystemExit"):
        swept(jso.HostOracle(leaving))
    solver = jso.HostSolver(lambda search: sys.exit(3))
    with pytest.raises(RuntimeError, match=r"sys.exit\(3\)"):
        jso.sweep(jso.Problem(jso.HostOracle(lambda x, rng: 0), BOX), solver, budget=8, macroreps=1)


@pytest.mark.slow
def test_on_workers():
    on_workers = functools.partial(jso.HostOracle, workers=2)
    with pytest.warns(RuntimeWarning, match="ignores rng"):
        estimated(on_workers(own_generator()))
    with pytest.raises(jso.SimulationError, match=r"SystemExit\(3\)"):
        estimated(on_workers(lambda x, rng: sys.exit(3)))
