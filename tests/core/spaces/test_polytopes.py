import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxsimopt as jso

A, B = np.array([[1.0, 2, 1], [-1, 1, 0]]), np.array([6.0, 1])
KEYS = 3000
project = jax.jit(lambda space, x: (y := space.project(x), space.contains(y)))
points = st.lists(st.integers(-200, 200), min_size=3, max_size=3).map(lambda v: np.array(v) / 10)


def samples(space):
    return np.asarray(jax.jit(jax.vmap(space.sample))(jax.random.split(jax.random.key(0), KEYS)))


@given(points)
def test_box_projection_agrees_with_a_qp_solver(x):
    ours, inside = project(jso.Box([0] * 3, [4] * 3, A=A, b=B), x)
    reference = optimize.minimize(
        lambda y: np.sum((y - x) ** 2) / 100,
        np.zeros(3),
        bounds=[(0, 4)] * 3,
        constraints={"type": "ineq", "fun": lambda y: B - A @ y},
        tol=1e-13,
    )
    assert inside
    np.testing.assert_allclose(ours, reference.x, atol=2e-3)


@given(points)
def test_lattice_projection_is_a_member(x):
    y = np.asarray(project(jso.Lattice([0] * 3, [4] * 3, A=A, b=B), x)[0])
    assert np.all(A @ y <= B)
    assert np.all((y >= 0) & (y <= 4))


def test_box_samples_are_uniform_on_a_triangle():
    x = samples(jso.Box([0, 0], [1, 1], A=[[1, 1]], b=[1]))
    assert stats.kstest(x[:, 0], stats.beta(1, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("constraints", [{}, {"A": [[1, 1, 1], [-1, -1, -1]], "b": [3, -3]}])
def test_lattice_samples_are_uniform(constraints):
    drawn, counts = np.unique(
        samples(jso.Lattice([0] * 3, [2] * 3, **constraints)), axis=0, return_counts=True
    )
    assert len(drawn) == (7 if constraints else 27)
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("axis", lambda move: np.abs(move).sum() == 1),
        ("exchange", lambda move: np.abs(move).sum() == 1 or sorted(move) == [-1, 0, 0, 1]),
        ("cube", any),
    ],
)
def test_neighbourhoods_match_enumeration(name, rule):
    found, valid = jso.Lattice([-1] * 4, [1] * 4).neighbours(jnp.zeros(4, int), name)
    expected = [move for move in itertools.product([-1, 0, 1], repeat=4) if rule(move)]
    assert valid.all()
    assert sorted(map(tuple, found.tolist())) == expected


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jso.Box([1], [0]), r"lower\[0\] = 1 is above upper"),
        (lambda: jso.Box([0, 0], [1, 1, 1]), "2 entries and upper has 3"),
        (lambda: jso.Box([np.nan], [1]), "NaN"),
        (lambda: jso.Box([0] * 10_001, 1), "limit of 10,000"),
        (lambda: jso.Lattice([0.5], [3]), "whole numbers.*Box"),
        (lambda: jso.Lattice([0], [1e10]), "limit"),
        (lambda: jso.Box([0], [1], A=[[1]]), "both A and b"),
        (lambda: jso.Lattice([0], [1], A=[[2], [-2]], b=[1, -1]), "empty"),
        (lambda: jso.Problem(max, jso.Box([0], [1]), x0=[2]), "x0 is outside the space"),
        (lambda: jso.Problem(max, jso.Lattice([0], [3]), x0=[1.5]), "integers"),
        (lambda: jso.Problem(max, jso.Box([0], [9], A=[[1]], b=[1]), x0=[2]), "row 0"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
