import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsimopt.engine.chunking import OracleSize, chunk_width, measure


@pytest.mark.parametrize("single", [False, True])
def test_a_replication_of_each_row_nearly_fills_its_chunks(single):
    for rows in range(256, 3000):
        width = chunk_width(OracleSize(work=10**6, largest_array=100), rows, single, on_cpu=True)
        assert -rows % width < 0.25 * rows


def test_an_accelerator_gets_chunks_for_a_large_card_within_its_memory():
    assert chunk_width(OracleSize(10**4, 100), 1, False, on_cpu=False) >= 2**16
    assert chunk_width(OracleSize(10**4, 10), 10**5, False, on_cpu=False) == 2**20
    assert 10**5 * chunk_width(OracleSize(10**6, 10**5), 10**5, False, on_cpu=False) <= 2**26


def test_a_table_that_all_replications_share_does_not_narrow_the_chunks():
    def model(table, x):
        return jnp.sum(jnp.outer(table, table)) * x

    program = jax.make_jaxpr(model)(np.ones(1000, "f4"), np.ones(3, "f4"))
    assert measure(program, [False, True]).largest_array == 3
    assert measure(program, [True, True]).largest_array == 10**6
