import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsimopt as jso
from jaxsimopt.solvers import SPSA

WEIGHTS = np.array([1.0, 2.0, 0.5])


def bowl(x, key):
    return (WEIGHTS * (x - 1) ** 2).sum()


PROBLEM = jso.Problem(bowl, jso.Box([-50] * 3, [50] * 3), x0=[3, -2, 4])


def test_published_steps_follow_spalls_recursion():
    solver = SPSA.as_published(step_size=0.8, stability=5.0)
    state, x = solver.init(PROBLEM, jax.random.key(0), 100), PROBLEM.x0
    for k in range(10):
        ahead, behind = np.asarray(state.request.points)
        signs, width = np.sign(ahead - behind), (k + 1) ** -0.25
        np.testing.assert_allclose(ahead, x + width * signs, atol=1e-4)
        rise = bowl(x + width * signs, None) - bowl(x - width * signs, None)
        x = x - 0.8 / (k + 6) * rise / (2 * width * signs)
        state = solver.step(PROBLEM, state)
        np.testing.assert_allclose(state.x, x, atol=1e-4)


def test_signs_are_fair_and_independent_past_one_word():
    problem, runs = jso.Problem(lambda x, key: x[0], jso.Box([-1] * 40, [1] * 40)), 4000
    keys = jax.random.split(jax.random.key(0), runs)
    signs = np.sign(jax.vmap(lambda key: SPSA().init(problem, key, 10).request.points[0])(keys))
    assert np.abs(signs.mean(axis=0)).max() < 4.5 / runs**0.5
    assert np.abs(signs.T @ signs / runs - np.eye(40)).max() < 5 / runs**0.5


def test_an_optax_optimiser_is_the_update():
    result = jso.solve(PROBLEM, SPSA(optimizer=optax.adam(0.05)), budget=3000)
    np.testing.assert_allclose(result.x, 1, atol=0.05)


def test_leaves_a_start_where_the_oracle_fails():
    def cost(x, key):
        return jnp.where(x[0] > 0, jnp.nan, jnp.sum((x + 3) ** 2))

    result = jso.solve(
        jso.Problem(cost, jso.Box([-9] * 2, [9] * 2), x0=[8, 8]), SPSA(), budget=2000
    )
    np.testing.assert_allclose(result.x, -3, atol=0.1)


def test_finds_the_optimum_on_a_slanted_face_between_unequal_axes():
    space = jso.Box([0, 0], [2, 200], A=[[100, 1]], b=[100])
    problem = jso.Problem(lambda x, key: (x[0] - 1) ** 2 + (x[1] / 100 - 0.6) ** 2, space)
    np.testing.assert_allclose(jso.solve(problem, SPSA(), budget=2000).x, [0.7, 30], rtol=0.1)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="not both"):
        SPSA(step_size=1.0, optimizer=optax.sgd(1.0))
    with pytest.raises(TypeError, match="optax"):
        SPSA(optimizer=optax.adam)
