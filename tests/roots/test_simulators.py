"""`find_roots` calls a `HostOracle` as `solve` does."""

import os
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimopt as jso

LINE = jso.Box([-5], [5])


def equation(x, rng):
    return x**2 - 4 + 0.1 * rng.normal()


def found(fn, **options):
    return jso.find_roots(jso.HostOracle(fn, **options), LINE, budget=3000)


@pytest.mark.parametrize("shaped", [np.ravel, np.asarray], ids=["flat", "rows"])
def test_a_batched_simulator(shaped):
    sizes = []

    def many(points, seeds):
        sizes.append(len(seeds))
        return shaped(list(map(equation, points, map(np.random.default_rng, seeds))))

    result = found(many, batched=True)
    np.testing.assert_allclose(np.sort(result.roots[:, 0]), [-2, 2], atol=0.02)
    assert 10 * len(sizes) < sum(sizes) == result.replications


@pytest.mark.slow
def test_workers_and_an_executor_make_the_calls_and_change_nothing(tmp_path):
    def noting(x, rng):
        (tmp_path / str(os.getpid())).touch()
        return x**2 - 4 + 0.1 * rng.normal()

    alone = found(equation).roots
    np.testing.assert_array_equal(found(noting, workers=2).roots, alone)
    assert len(set(os.listdir(tmp_path)) - {str(os.getpid())}) == 2
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(found(equation, executor=pool).roots, alone)


@pytest.mark.filterwarnings("ignore:The (budget cut|system is singular)")
def test_a_simulator_that_ignores_rng_is_warned_of():
    generator = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="for the same x and seed"):
        found(lambda x, rng: equation(x, generator))


def test_no_batch_of_matrices_is_factorised_at_once():
    def search(key):
        system = lambda x, key: x**2 - jnp.roll(x, 1) + jax.random.normal(key)  # noqa: E731
        return jso.roots.search(system, jso.Box([-5] * 3, 5), key, 5000).roots

    text = jax.jit(jax.vmap(search)).lower(jax.random.split(jax.random.key(0))).as_text()
    shapes = re.findall(r"custom_call @lapack.*: \(tensor<([\dx]*)x", text)
    assert set(shapes) == {"3x3"}
