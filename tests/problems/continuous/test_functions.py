import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxsimopt as jso

# The paper's minimisers and minima.
PRINTED = {
    "beale": ([3, 0.5], 1),
    "powell": (0, 1),
    "asymmetric": (4.529, 29.139),
    "goldstein_price": ([0, -1], 3),
    "griewank": (0, 0),
    "styblinski_tang": (-2.9035, 1),
    "rastrigin": (0, 0),
    "schwefel": (203.814, 0),
    "rosenbrock": (1, 1),
    "trigonometric": (0.9, 0),
}


@pytest.mark.parametrize("name", PRINTED)
def test_minimum_is_the_papers_and_nothing_is_lower(name):
    problem, (point, value) = getattr(jso.problems, name)(), PRINTED[name]
    space = problem.space
    others = np.random.default_rng(0).uniform(space.lower, space.upper, (5000, space.dimension))
    points = np.vstack([np.broadcast_to(point, space.dimension), problem.x0, others])
    at_minimiser, at_start, *elsewhere = np.asarray(jax.jit(jax.vmap(problem.exact))(points))
    assert problem.optimum == pytest.approx(value, abs=1e-3)
    assert at_minimiser == pytest.approx(problem.optimum, abs=1e-3)
    assert min(elsewhere) > problem.optimum
    assert at_start > problem.optimum + 0.5


def test_rosenbrock_is_scipys():
    x = np.random.default_rng(0).normal(size=6)
    assert jso.problems.rosenbrock(dimension=6).exact(x) == pytest.approx(optimize.rosen(x) + 1)


def test_goldstein_price_has_its_known_local_minima():
    exact = jso.problems.goldstein_price().exact
    values = [exact(x) for x in ([-0.6, -0.4], [1.8, 0.2], [1.2, 0.8])]
    np.testing.assert_allclose(values, [30, 84, 840], rtol=1e-4)


def test_noise_is_truncated_normal_and_independent_between_points():
    problem = jso.problems.rastrigin(dimension=2, noise=2.0)
    keys = jax.random.split(jax.random.key(0), 20_000)
    noise = jax.jit(jax.vmap(lambda x, key: problem.oracle(x, key) - problem.exact(x), (None, 0)))
    here, nearby = (np.asarray(noise(np.array(x), keys)) for x in ([0.5, 1.0], [0.5, 1.000001]))
    assert stats.kstest(here, stats.truncnorm(-3, 3, scale=2).cdf).pvalue > 1e-3
    assert np.abs(here).max() <= 6.001
    assert abs(np.corrcoef(here, nearby)[0, 1]) < 4 / len(keys) ** 0.5


def test_bad_dimensions_are_named():
    with pytest.raises(ValueError, match="multiple of 4"):
        jso.problems.powell(dimension=6)
    with pytest.raises(ValueError, match="at least 2"):
        jso.problems.rosenbrock(dimension=1)
