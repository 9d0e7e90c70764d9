"""`gap_bound` covers the gap, or says that it saw too few events."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxsimopt as jso


def accident(slope, loss, rate, top, noise, x, key):
    """The mean falls by `loss * rate - slope` with each step, to its least at `top`."""
    chance, shock = jax.random.uniform(key, (2,), minval=1e-7)
    hit = chance < rate * (top - x[0])
    return slope * x[0] + loss * hit + noise * jax.scipy.special.ndtri(shock)


def bounds(problem, x, runs):
    for seed in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = jso.convex.gap_bound(problem, x, replications=6000, seed=seed)
        assert found.replications <= 6000
        yield found.bound, any("too few" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("slope", "loss", "rate", "top", "noise"),
    [
        (0.1, 1000, 2e-4, 10, 0),
        (0.1, 1000, 2e-4, 10, 3),  # under other noise
        (0.1, 1e5, 2e-6, 10, 0),  # mostly not seen at all
        (0.1, 1000, 2e-4, 1000, 3),  # common, but seldom different between neighbours
        (0.9, 1000, 1e-3, 10, 0),  # seen a few times
    ],
)
@pytest.mark.slow
@pytest.mark.optimised
def test_rare_events_are_covered_or_named(slope, loss, rate, top, noise):
    oracle = Partial(accident, *map(float, (slope, loss, rate, top, noise)))
    gap, runs = (loss * rate - slope) * top, 40
    outcomes = list(bounds(jso.Problem(oracle, jso.Lattice([0], [top])), [0], runs))
    silent = sum(bound < gap and not warned for bound, warned in outcomes)
    assert stats.binomtest(silent, runs, 0.05, "greater").pvalue > 0.01


def newsvendor(x, key):
    demand = 20 * jax.random.exponential(key)
    return 3.0 * x[0] - 5 * jnp.minimum(x[0], demand)


@pytest.mark.slow
@pytest.mark.parametrize("oracle", [newsvendor, lambda x, key: (x[0] - 10.0) ** 2])
def test_ordinary_models_draw_no_warning(oracle):
    outcomes = np.array(list(bounds(jso.Problem(oracle, jso.Lattice([0], [60])), [10], 10)))
    assert not outcomes[:, 1].any()


def test_multimodular_must_be_a_boolean():
    problem = jso.Problem(newsvendor, jso.Lattice([0], [60]))
    with pytest.raises(TypeError, match="multimodular must be"):
        jso.convex.gap_bound(problem, [0], replications=6000, multimodular="false")
