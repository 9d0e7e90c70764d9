import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimopt as jso
from jaxsimopt.engine import short_draws
from jaxsimopt.engine.chunking import OracleSize, chunk_width

WEIGHTS = np.array([1.0, 2.0, 3.0])


def mixed(x, key):
    """Short draws beside a loop, a constant, a repeated operand and an unused output."""
    first, second, third = jax.random.split(key, 3)
    normals = jax.random.normal(first, (5, 3))
    waits = x * jax.random.exponential(second, (3,))
    total, _ = jax.lax.scan(lambda total, row: (total + row @ waits, row), 0.0, normals)
    return total * total + jnp.log(WEIGHTS) @ jnp.log(x) + jso.random.gamma(third, x[0])


@pytest.mark.parametrize("function", [mixed, jax.grad(mixed)], ids=["value", "gradient"])
def test_draws_laid_end_to_end_give_what_the_oracle_gives_alone(function):
    points = 1 + np.random.default_rng(0).random((7, 3), np.float32)
    keys = jax.random.split(jax.random.key(0), 7)
    traced = jax.make_jaxpr(function)(points[0], keys[0])

    def batch(always):
        return jax.vmap(
            lambda *inputs: short_draws.evaluate(traced.jaxpr, traced.consts, inputs, always)[0]
        )(points, keys)

    alone = jax.jit(function)
    expected = [alone(x, key) for x, key in zip(points, keys, strict=True)]
    np.testing.assert_allclose(jax.jit(batch)(True), expected, rtol=1e-4, atol=1e-4)
    assert "[105]" in str(jax.make_jaxpr(batch)(True))  # the 7 x 5 x 3 normals, in one row


@pytest.mark.parametrize("single", [False, True])
def test_a_replication_of_each_row_nearly_fills_its_chunks(single):
    for rows in range(256, 3000):
        width = chunk_width(OracleSize(work=10**6, largest_array=100), rows, single)
        assert -rows % width < 0.25 * rows
