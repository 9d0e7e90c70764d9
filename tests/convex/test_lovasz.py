import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxsimopt as jso
from jaxsimopt import convex
from jaxsimopt.engine.streams import hash_point

D = 4
RISES = (np.eye(D) - np.eye(D, k=-1))[1:]
FACES = np.vstack([RISES, -RISES])
seeds = st.integers(0, 10**6)


def random_chain(seed):
    """A set like Example 2, often with equalities; and its members, by enumeration."""
    generator = np.random.default_rng(seed)
    member = generator.integers(-2, 3, D)
    lower, upper = member - generator.integers(0, 4, D), member + generator.integers(0, 4, D)
    b = FACES @ member + generator.integers(0, 3, len(FACES))
    box = np.array(list(itertools.product(*map(range, lower, upper + 1))))
    members = box[(box @ FACES.T <= b).all(axis=1)]
    return jso.Lattice(lower, upper, A=FACES, b=b), members, generator


def natural_convex(weights, x):
    """Convex functions of coordinates and of their differences."""
    gaps = jnp.abs(x[:, None] - x[None] - 1.0) ** 1.5
    return jnp.sum(weights[:D] * gaps) + jnp.sum((x - 4 * weights[D] + 2) ** 2)


@jax.jit
def extension(space, weights, points):
    """At each point: the extension, a subgradient, and the same of a probe of membership."""

    def at(x):
        def function(y):
            return jnp.where(space.contains(y), natural_convex(weights, y), jnp.nan)

        return convex.lovasz_extension(function, x, space), convex.lovasz_subgradient(
            function, x, space
        )

    return jax.vmap(at)(points)


@given(seeds, st.booleans())
def test_the_extension_interpolates_is_convex_and_is_supported(seed, box):
    space, members, generator = random_chain(seed)
    if box:
        space = jso.Lattice(space.lower, space.upper)
    weights = generator.random((D + 1, D))
    corners = members[generator.integers(len(members), size=(3, 16))].astype(float)
    first = 0.3 * corners[0] + 0.7 * corners[1]  # many of these lie on faces
    second = np.einsum("pk,kpd->pd", generator.dirichlet([1] * 3, 16), corners)
    points = np.concatenate([corners[0], first, second, (first + second) / 2])
    values, slopes = map(np.asarray, extension(space, weights, points))

    assert np.isfinite(values).all(), "a chain left the set"
    gaps = np.abs(corners[0][:, :, None] - corners[0][:, None] - 1) ** 1.5
    truth = np.sum(weights[:D] * gaps, (1, 2)) + np.sum((corners[0] - 4 * weights[D] + 2) ** 2, 1)
    np.testing.assert_allclose(values[:16], truth, rtol=1e-4, atol=1e-3)
    assert np.all(values[48:] <= (values[16:32] + values[32:48]) / 2 + 1e-3)
    planes = values[:, None] + np.einsum("pd,pqd->pq", slopes, points[None] - points[:, None])
    assert np.all(planes <= values[None] + 2e-3)


@given(seeds)
def test_the_projection_agrees_with_a_quadratic_programme(seed):
    space, _, generator = random_chain(seed)
    target = generator.normal(0, 5, D)
    # Lawson and Hanson's reduction of a least-distance programme to non-negative least squares.
    faces = np.vstack([FACES, np.eye(D), -np.eye(D)])
    excess = faces @ target - np.concatenate([space.b, space.upper, -space.lower])
    matrix, unit = np.vstack([-faces.T, excess]), np.eye(D + 1)[-1]
    residual = matrix @ optimize.lsq_linear(matrix, unit, (0, np.inf), "bvls", 1e-14).x - unit
    np.testing.assert_allclose(
        convex.project(target, space), target - residual[:D] / residual[D], atol=1e-4
    )


def test_the_extension_on_the_cube_is_the_mean_over_level_sets():
    cut, x = jso.problems.submodular_cut(nodes=5).exact, np.array([0.2, 0.9, 0.5, 0.5, 0.0])
    levels = (x[None] > (np.arange(10)[:, None] + 0.5) / 10).astype(int)
    assert convex.lovasz_extension(cut, x) == pytest.approx(
        float(jax.vmap(cut)(levels).mean()), abs=1e-6
    )


@pytest.mark.parametrize(("estimator", "correlation"), [("shared", -0.5), ("independent", 0)])
def test_estimators_are_unbiased_with_the_expected_correlation(estimator, correlation):
    def cost(x, key):
        return jnp.sum(x**2) + jax.random.normal(jax.random.fold_in(key, hash_point(x)))

    problem, runs = jso.Problem(cost, jso.Lattice([0, 0], [5, 5]), maximize=True), 4000

    def estimate(key):
        return convex.estimate_subgradient(problem, [1.2, 3.7], key, estimator=estimator)

    draws = np.asarray(jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(0), runs)))
    assert np.all(np.abs(draws.mean(axis=0) - [3, 7]) < 4 * stats.sem(draws))
    assert abs(np.corrcoef(draws.T)[0, 1] - correlation) < 4 / np.sqrt(runs)


def test_running_totals_keep_the_values_and_the_members():
    space = jso.Lattice([1, 1, 1], [3, 3, 3], A=[[1, 1, 1]], b=[6])
    problem = jso.Problem(lambda x, key: x @ jnp.array([1.0, 10, 100]), space)
    summed = convex.in_running_totals(problem)
    grid = np.array(list(itertools.product(range(10), repeat=3)))
    members = [grid[np.asarray(jax.vmap(s.contains)(grid))] for s in (space, summed.space)]
    np.testing.assert_array_equal(np.cumsum(members[0], axis=1), members[1])
    assert summed.oracle(np.array([2, 3, 6]), jax.random.key(0)) == 312


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="outside the convex hull"):
        convex.lovasz_extension(jnp.sum, [0.5, 1.5])
    with pytest.raises(ValueError, match="differences"):
        convex.project([0, 0], jso.Lattice([0, 0], [5, 5], A=[[1, 2]], b=[4]))
    with pytest.raises(ValueError, match="limited to a width"):
        convex.project([0], jso.Lattice([0], [10**8]))
