"""`find_roots` claims only what it has earned."""

import runpy
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import optimize, stats

import jaxsimopt as jso

BUDGET = 100_000


def polynomial(coefficients, noise, x, key):
    return jnp.polyval(coefficients, x, unroll=4) + noise * jax.random.normal(key)


def cubic(coefficients, noise):
    return Partial(polynomial, jnp.array(coefficients, float), float(noise))


def quantile(level, x, key):
    return (jax.random.normal(key) <= x) - level


def quietly(oracle, space, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return jso.find_roots(oracle, space, budget=BUDGET, **settings)


def assert_roots(result, expected):
    assert result.roots.shape == (len(expected), 1)
    assert np.all(np.abs(result.roots[:, 0] - expected) < 5 * result.stderr[:, 0])
    assert result.replications <= BUDGET


@pytest.mark.parametrize(
    ("oracle", "bound", "expected"),
    [
        (cubic([0.5, 0, -0.5, 0], 1), 2, [-1, 0, 1]),
        (cubic(np.poly([-2, 0.8, 1.2]), 1), 3, [-2, 0.8, 1.2]),
        (cubic([1, 0, -1, 0], 0.1), 300, [-1, 0, 1]),
        (Partial(quantile, 0.99), 5, [stats.norm.ppf(0.99)]),
        (Partial(quantile, 0.9), 100, [stats.norm.ppf(0.9)]),
    ],
    ids=["shallow", "close", "small basin", "tail", "plateau"],
)
@pytest.mark.slow
def test_roots_that_a_small_sample_hides_are_found(oracle, bound, expected):
    for seed in range(3):
        assert_roots(quietly(oracle, jso.Box(-bound, bound), seed=seed), expected)


def test_an_easy_system_states_a_small_chance_of_a_miss():
    result = jso.find_roots(cubic([0, 1, 0, -4], 1), jso.Box(-5, 5), budget=BUDGET)
    assert_roots(result, [-2, 2])
    assert result.miss_probability < 0.01


def test_failed_restarts_are_no_evidence_and_the_budget_is_used():
    result = jso.find_roots(cubic([0, 1, 0, 3], 1), jso.Box(-5, 5), budget=BUDGET)
    assert not len(result.roots)
    assert result.miss_probability == 1
    assert result.replications > 0.75 * BUDGET


@pytest.mark.slow
@pytest.mark.parametrize("coefficients", [[0, 1, -2, 1], np.poly([1, 1, 1]), np.poly([1, 1, -1])])
def test_a_multiple_root_is_called_singular(coefficients):
    for seed in range(4):
        with pytest.warns(RuntimeWarning, match="singular near"):
            result = jso.find_roots(
                cubic(coefficients, 0.1), jso.Box(-2, 3), budget=BUDGET, seed=seed
            )
        assert np.abs(result.unresolved - 1).max() < 0.3  # the cube root of the noise is 0.12
        assert result.miss_probability >= 0.5
        assert "singular" in repr(result)


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.slow
def test_a_circle_of_roots_is_called_singular(noise):
    def ring(noise, x, key):
        return (x @ x - 1) * (x + 3) + noise * jax.random.normal(key, (2,))

    with pytest.warns(RuntimeWarning, match="singular near"):
        result = jso.find_roots(Partial(ring, noise), jso.Box([-2, -2], 2), budget=BUDGET)
    assert abs(np.median(np.linalg.norm(result.unresolved, axis=1)) - 1) < 0.1


@pytest.mark.slow
def test_jumps_among_smooth_terms_lead_to_differences():
    result = jso.find_roots(
        lambda x, key: quantile(0.7, x, key) + 0.01 * x, jso.Box(-5, 5), budget=BUDGET
    )
    assert_roots(result, [optimize.brentq(lambda x: stats.norm.cdf(x) - 0.7 + 0.01 * x, 0, 1)])


def test_a_host_oracle_is_called_inside_the_box_and_within_the_budget():
    calls = []

    def simulator(x, rng):
        calls.append(x)
        return 100 * x**2 - 0.25 + 0.1 * rng.normal()

    result = jso.find_roots(jso.HostOracle(simulator), jso.Box(-0.1, 0.1), budget=10_000)
    assert_roots(result, [-0.05, 0.05])
    assert len(calls) == result.replications <= 10_000
    assert all(x.dtype == np.float64 and abs(x[0]) <= 0.1 for x in calls)


@pytest.mark.parametrize("simulator", [lambda x, rng: 1 / 0, lambda x, rng: None])
def test_a_host_oracles_failure_names_the_point(simulator):
    with pytest.raises(jso.SimulationError, match="at x = ") as caught:
        jso.find_roots(jso.HostOracle(simulator), jso.Box(0, 1), budget=10_000)
    assert 0 <= caught.value.x[0] <= 1


def test_no_setting_is_ignored_or_misread():
    oracle, space = cubic([0, 1, 0, -4], 1), jso.Box(-5, 5)
    with pytest.raises(TypeError, match="refine must be True or False"):
        jso.find_roots(oracle, space, budget=BUDGET, refine="no")
    with pytest.warns(RuntimeWarning, match="difference_step has no effect"):
        jso.find_roots(oracle, space, budget=BUDGET, jacobian="autodiff", difference_step=0.1)
    with pytest.warns(RuntimeWarning, match="smallest_basin has no effect"):
        jso.find_roots(oracle, space, budget=BUDGET, restarts=20, smallest_basin=0.1)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_small_miss_probability_is_seldom_wrong(monkeypatch):
    folder = Path(__file__).parents[2] / "experiments"
    monkeypatch.syspath_prepend(folder)
    script = runpy.run_path(str(folder / "root_calibration.py"))
    names = "easy", "shallow", "very shallow", "close pair", "rare shock", "90% quantile, wide box"
    rows = [script["trial"](script["TUNED"][name], 25) for name in names]
    claims, wrong = (
        sum(row[key] for row in rows) for key in ("stated under 0.05", "of those, missed")
    )
    assert claims > 50
    assert stats.binomtest(wrong, claims, 0.05, "greater").pvalue > 0.01
