import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsimopt as jso


def by_list_surgery(x, neighbourhood):
    for i, j in itertools.permutations(range(len(x)), 2):
        y = list(x)
        if neighbourhood == "insert":
            y.insert(j, y.pop(i))
        elif i > j:
            continue
        elif neighbourhood == "swap":
            y[i], y[j] = y[j], y[i]
        else:
            y[i : j + 1] = reversed(y[i : j + 1])
        yield y


@pytest.mark.parametrize("neighbourhood", ["swap", "2-opt", "insert"])
@pytest.mark.parametrize("x", [[0], [1, 0], [3, 0, 4, 1, 2], [2, 5, 0, 3, 1, 4]])
def test_neighbours_match_list_surgery(x, neighbourhood):
    space = jso.Permutations(len(x))
    points, valid = jax.jit(lambda x: space.neighbours(x, neighbourhood))(jnp.array(x))
    assert np.all(valid)
    assert sorted(points.tolist()) == sorted(by_list_surgery(x, neighbourhood))


def test_samples_are_uniform():
    draws = jax.vmap(jso.Permutations(4).sample)(jax.random.split(jax.random.key(0), 4800))
    _, counts = np.unique(draws, axis=0, return_counts=True)
    assert len(counts) == 24
    assert stats.chisquare(counts).pvalue > 1e-3


def test_projection_is_the_nearest_member():
    space, x = jso.Permutations(4), np.array([2.2, -7.0, 2.3, 0.4])
    nearest = min(itertools.permutations(range(4)), key=lambda y: np.sum((y - x) ** 2))
    assert tuple(space.project(x).tolist()) == nearest
    assert space.contains(jnp.array(nearest))
    assert not space.contains(jnp.array([0, 1, 1, 3]))


@pytest.mark.parametrize("x0", [[0, 1], [1, 2, 3], [0, 0, 1], [0, 1.5, 2]])
def test_a_start_must_be_a_permutation(x0):
    with pytest.raises(ValueError, match="exactly once"):
        jso.Problem(lambda x, key: x[0], jso.Permutations(3), x0=x0)
