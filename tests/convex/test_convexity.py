import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxsimopt as jso
from jaxsimopt import convex
from jaxsimopt.engine.streams import hash_point


def noisy(coupling, x, key):
    """L-natural convex for a coupling in [-2, 0], and multimodular for one in [0, 2]."""
    shock = jax.random.normal(jax.random.fold_in(key, hash_point(x)))
    return (x[0] - 2.0) ** 2 + (x[1] - 2.0) ** 2 + coupling * (x[0] - 2) * (x[1] - 2) + shock


def slope(x, key):
    return x[0] + noisy(0.0, x, key) - (x[0] - 2.0) ** 2 - (x[1] - 2.0) ** 2


@pytest.mark.slow
def test_the_gap_bound_covers_at_its_stated_rate_where_it_is_tight():
    """On a slope every plane is exact, so only the margin for noise protects the bound."""
    problem, runs = jso.Problem(slope, jso.Lattice([0, 0], [5, 0])), 200
    bounds = [
        convex.gap_bound(problem, [5, 0], replications=800, confidence=0.8, seed=seed)
        for seed in range(runs)
    ]
    covered = sum(bound.bound >= 5 for bound in bounds)
    assert stats.binomtest(covered, runs, 0.8, "less").pvalue > 1e-3
    assert np.mean([bound.estimate >= 5 for bound in bounds]) < 0.65
    assert np.mean([bound.bound for bound in bounds]) < 5.5


@pytest.mark.parametrize(("x", "gap"), [([2, 1], 0.0), ([1, 1], 2.0), ([0, 0], 11.0)])
@pytest.mark.slow
def test_the_gap_bound_is_close_under_a_capacity_limit(x, gap):
    space = jso.Lattice([0, 0], [4, 4], A=[[1, 1]], b=[3])
    bound = convex.gap_bound(jso.Problem(Partial(noisy, 1.0), space), x, replications=30_000)
    assert gap <= bound.bound < gap + 0.4


@pytest.mark.parametrize("seed", range(4))
def test_the_exact_check_agrees_with_trying_every_pair(seed):
    grid = np.array(list(itertools.product(range(5), repeat=2)))
    table = (grid**2).sum(1) - grid.prod(1) + np.random.default_rng(seed).normal(0, 0.07 * seed, 25)
    table, total = table.reshape(5, 5), grid[:, None] + grid[None]
    values = table[*grid.T]
    excess = table[*(total // 2).T] + table[*(-(-total // 2)).T] - values[:, None] - values[None]
    check = convex.check_convexity(lambda x: jnp.asarray(table)[x[0], x[1]], jso.Lattice([0, 0], 4))
    assert check.violated == (excess.max() > 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("multimodular", [False, True])
def test_the_checks_tell_the_two_kinds_of_convexity_apart(multimodular):
    space = jso.Lattice([0, 0], [4, 4])
    exact = convex.check_convexity(lambda x: x @ x + x[0] * x[1], space, multimodular=multimodular)
    sampled = convex.check_oracle_convexity(
        jso.Problem(Partial(noisy, 1.0), space), replications=50_000, multimodular=multimodular
    )
    assert exact.violated == sampled.violated == (not multimodular)


def test_the_statistical_check_keeps_its_level_on_the_boundary_of_convexity():
    problem, runs = jso.Problem(slope, jso.Lattice([0, 0], [9, 9])), 100
    settings = {"replications": 1280, "pairs": 10, "significance": 0.2}
    rejected = sum(
        convex.check_oracle_convexity(problem, **settings, seed=s).violated for s in range(runs)
    )
    assert stats.binomtest(rejected, runs, 0.2, "greater").pvalue > 1e-3
    assert rejected > 0


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="limited to 20,000 points"):
        convex.check_convexity(jnp.sum, jso.Lattice([0] * 9, 9))
    with pytest.raises(ValueError, match="at least 800"):
        convex.gap_bound(jso.Problem(slope, jso.Lattice([0, 0], 5)), [0, 0], replications=10)
