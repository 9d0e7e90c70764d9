import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsimopt as jso
from jaxsimopt.engine.philox import PHILOX
from jaxsimopt.stats.pool import Pool
from jaxsimopt.stats.summary import feasibility


@jax.jit
def race(problem, key, budget):
    pool = Pool.empty(3, jnp.array([0]), problem.constraint_count, key)
    for candidate in range(3):
        pool = pool.add(jnp.array([candidate]))

    def left(pool):
        return pool.next_counts(budget - pool.estimates.count.sum())

    pool = jax.lax.while_loop(
        lambda pool: left(pool).any(),
        lambda pool: pool.absorb(jso.simulate(problem, pool.request(left(pool)))),
        pool,
    )
    return pool.points[pool.leader(), 0], pool.estimates.count


def rare_event(chances, x, key):
    return x[0], (jax.random.uniform(key) < chances[x[0]]) - 0.05


@pytest.mark.parametrize(("chances", "best"), [([0.1, 0.05, 0.0], 1), ([0.3, 0.08, 0.01], 2)])
@pytest.mark.slow
def test_a_race_keeps_a_binding_candidate_and_finds_out_a_rare_violation(chances, best):
    problem = jso.Problem(jax.tree_util.Partial(rare_event, jnp.array(chances)), jso.Lattice(0, 2))
    keys = jax.random.split(jax.random.key(0, impl=PHILOX), 100)
    winners, counts = jax.vmap(race, (None, 0, None))(problem, keys, 5000)
    assert counts.sum(axis=1).max() <= 5000
    assert stats.binomtest(int((winners == best).sum()), 100, 0.98, "less").pvalue > 1e-3


def rare_cost(x, key):
    """Means 5, 1 and 2; the first is usually 0."""
    rare = 100.0 * (jax.random.uniform(key) < 0.05)
    return jnp.where(x[0] == 0, rare, x[0] + 0.5 * jax.random.normal(key))


def test_a_candidate_does_not_win_by_missing_a_rare_cost():
    keys = jax.random.split(jax.random.key(0, impl=PHILOX), 100)
    winners, _ = jax.vmap(race, (None, 0, None))(
        jso.Problem(rare_cost, jso.Lattice(0, 2)), keys, 5000
    )
    assert stats.binomtest(int((winners == 1).sum()), 100, 0.98, "less").pvalue > 1e-3


def test_feasibility_allows_for_correlated_constraints():
    noise = np.random.default_rng(0).normal(size=(64, 50))
    noise -= noise.mean()

    def chance(second):
        return feasibility(
            jso.Estimates.from_samples(np.stack([0 * noise, noise, second], axis=-1))
        )

    assert chance(2 * noise) == pytest.approx(0.5, abs=0.01)
    assert chance(-noise) == pytest.approx(0, abs=0.01)
    assert chance(noise - 9) == pytest.approx(0.5)


def test_geometric_sizes_saturate_instead_of_overflowing():
    sizes = np.asarray(jso.schedules.Geometric(2, 2)(jnp.arange(200)))
    assert sizes.tolist() == [min(2 ** (k + 1), 2**30) for k in range(200)]
