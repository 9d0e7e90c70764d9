"""Stopping rules, huge values, and settings that cannot act."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxsimopt as jso
from jaxsimopt.engine.streams import hash_point
from jaxsimopt.solvers import Annealing
from jaxsimopt.variable_sample import Anova, TTest


def batch(solver, problem, budget, runs):
    keys = jax.random.split(jax.random.key(0), runs)
    return jax.vmap(lambda key: jso.run(solver, problem, key, budget, checkpoints=1))(keys)


def ring(cities):
    """The shortest tour of points on a circle goes round it."""
    angles = 2 * np.pi * np.random.default_rng(0).permutation(cities) / cities
    problem = jso.problems.travelling_salesman(locations=np.c_[np.cos(angles), np.sin(angles)])
    return problem, 2 * cities * np.sin(np.pi / cities)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [TTest, Anova])
def test_a_rule_does_not_stop_a_hot_chain(rule):
    """Its estimates are level in the long run, so a test of them alone would stop it."""
    problem = jso.Problem(lambda x, key: x[0] + 9 * jax.random.normal(key), jso.Lattice([0], [5]))
    solver = Annealing(stopping=rule(), temperature=9.0, cooling_rate=1.0, keep_best=False)
    assert jso.run(solver, problem, jax.random.key(0), 8000).status == jso.Status.BUDGET_SPENT


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"stopping": TTest()},
        {"stopping": Anova()},
        {"stopping": TTest(), "temperature": 0.0},
    ],
)
def test_a_rule_does_not_stop_a_tour_that_is_still_improving(settings):
    problem, shortest = ring(30)
    excess = jax.vmap(problem.exact)(batch(Annealing(**settings), problem, 100_000, 5).x) / shortest
    assert np.mean(excess - 1) < 0.02 + 3 * stats.sem(excess) < 0.2


def walled(height, x, key):
    shock = jax.random.normal(jax.random.fold_in(key, hash_point(x)))
    cost = jnp.sum(jnp.abs(x - jnp.array([40.0, 70, 25]))) + shock
    return jnp.where(x[0] > x[1] - 20, height * (2 + 0.1 * shock), cost)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("height", "upper", "x0"),
    [
        (1e12, 200, [10, 190, 150]),
        (1e25, 200, [10, 190, 150]),
        (1e12, 200, [100, 110, 150]),
        (1e12, 10**9, [10, 190, 150]),
    ],
)
@pytest.mark.slow
def test_a_huge_value_or_bound_does_not_freeze_the_search(height, upper, x0):
    problem = jso.Problem(Partial(walled, height), jso.Lattice([0] * 3, upper), x0=x0)
    points = batch(Annealing(), problem, 30_000, 10).x
    assert np.abs(points - np.array([[40, 70, 25]])).sum(axis=1).max() <= 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"proposal": lambda x, key, k: x, "neighbourhood": "axis"}, "neighbourhood has no effect"),
        ({"stopping": TTest(), "sample_sizes": 1}, "stopping needs a variance"),
    ],
)
def test_a_setting_that_cannot_act_is_named(settings, message):
    with pytest.warns(RuntimeWarning, match=message):
        Annealing(**settings)
