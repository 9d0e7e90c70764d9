import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsimopt as jso
from jaxsimopt.engine import threefry
from jaxsimopt.engine.distributions import normal_quantile
from jaxsimopt.engine.streams import Purpose, as_key, seed_words, successors

# Random123's known answers for 13 rounds: counter, key, block.
KNOWN = [
    ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
    ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0xFD36D048, 0x2D17272C)),
    ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
]
SIZE = 20_000


@pytest.mark.parametrize(("counter", "key", "block"), KNOWN)
def test_the_generator_gives_its_authors_blocks(counter, key, block):
    assert [int(word) for word in threefry.encrypt(np.uint32(key), np.uint32(counter))] == [*block]


def test_the_normal_quantile_keeps_its_digits_into_the_tails():
    levels = ((np.unique(np.geomspace(1, 2**23, 9000).astype(int)) - 0.5) * 2.0**-23).astype("f4")
    expected = special.ndtri(levels.astype(float))
    np.testing.assert_allclose(normal_quantile(levels), expected, rtol=2e-5, atol=1e-6)


def replications(key, count=SIZE):
    problem = jso.Problem(lambda x, key: jax.random.uniform(key), jso.Box([0], [1]))
    request = jso.Request(np.zeros((count, 1)), key, 1, np.arange(count), single=True)
    return np.asarray(jso.simulate(problem, request).mean[:, 0], float)


def streams():
    """Uniform draws from every way in which the library makes one stream beside another."""
    first, second = as_key(seed_words(0, Purpose.SEARCH, [0, 1]))
    others = as_key(seed_words(0, Purpose.SCORING)[0]), as_key(seed_words(1, Purpose.SEARCH)[0])
    for key in (first, second, *others, *successors(first, 3), *jax.random.split(first)):
        yield replications(key)
    yield from jax.random.uniform(first, (2, SIZE))
    yield jax.vmap(jax.random.uniform)(jax.random.split(first, SIZE))
    yield jax.vmap(jax.random.uniform)(as_key(seed_words(7, Purpose.SEARCH, range(SIZE))))
    walk = jax.lax.scan(lambda key, _: (successors(key, 3)[2], key), second, length=SIZE)[1]
    yield jax.vmap(jax.random.uniform)(walk)


def test_runs_points_and_replications_are_independent():
    draws = np.array(list(streams()))
    lagged = np.vstack([draws[:, 1:], draws[:, :-1]])
    cells = (8 * lagged).astype(int)
    chances = [
        stats.chisquare(np.bincount(8 * cells[i] + cells[j], minlength=64)).pvalue
        for i in range(len(cells))
        for j in range(i)
    ]
    assert min(chances) > 1e-3 / len(chances)
    correlations = np.corrcoef(lagged)[np.triu_indices(len(lagged), 1)] * np.sqrt(SIZE)
    assert np.abs(correlations).max() < stats.norm.isf(1e-3 / len(correlations))
    assert min(stats.kstest(row, "uniform").pvalue for row in draws) > 1e-3 / len(draws)


def test_a_chain_of_splits_gives_independent_draws():
    def chained(x, key):
        def step(key, _):
            key, own = jax.random.split(key)
            return key, jax.random.normal(own)

        return jnp.sum(jax.lax.scan(step, key, length=100)[1]) ** 2 / 100

    square = jso.estimate(jso.Problem(chained, jso.Box([0], [1])), [0], replications=SIZE).objective
    assert abs(square.mean - 1) < 4 * square.stderr
