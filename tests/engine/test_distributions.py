import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsimopt as jso
from jaxsimopt.engine.distributions import poisson_quantile
from jaxsimopt.engine.philox import PHILOX
from jaxsimopt.engine.streams import as_key

quantile = jax.jit(poisson_quantile)
KEY = as_key(jax.random.key(0))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("mean", [0.01, 1.0, 6.0, 23.9, 24.0, 50.0, 2e4])
def test_poisson_quantiles_agree_with_scipy(mean, shared):
    levels = np.linspace(1e-6, 1 - 1e-5, 50_001, dtype=np.float32)
    counts = np.asarray(quantile(levels, jnp.full(() if shared else levels.shape, mean)))
    law = stats.poisson(mean)
    assert np.all((law.cdf(counts - 1) - 2e-5 <= levels) & (levels <= law.cdf(counts) + 2e-5))


def test_poisson_draws_have_each_their_own_mean():
    means = np.array([0.0, 3.0, 300.0])
    draws = jax.jit(jax.vmap(lambda key: jso.random.poisson(key, means)))(
        jax.random.split(KEY, 4000)
    )
    assert np.all(np.abs(draws.mean(axis=0) - means) <= 4 * np.sqrt(means / 4000))


gamma = jax.jit(lambda a: jso.random.gamma(KEY, a, (20_000,)))


@pytest.mark.parametrize("a", [0.2, 1.0, 2.5, 1e4])
def test_gamma_agrees_with_scipy(a):
    assert stats.kstest(np.asarray(gamma(a), float), stats.gamma(a).cdf).pvalue > 1e-3


def test_gamma_has_the_gradient_of_its_mean_and_refuses_a_bad_shape():
    slopes = jax.jvp(gamma, (2.5,), (1.0,))[1]
    assert abs(slopes.mean() - 1) < 4 * slopes.std() / np.sqrt(len(slopes))
    assert np.isnan(gamma(-1.0)).all()


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="this JAX has no Philox to compare with")
def test_the_first_releases_generator_is_jaxs_philox():
    def draws(generator):
        key = jax.random.fold_in(jax.random.key(5, impl=generator), 9)
        return jax.vmap(lambda key: jax.random.normal(key, (2, 3)))(jax.random.split(key, 2))

    compiled = jax.jit(draws, static_argnums=0)
    np.testing.assert_array_equal(compiled(PHILOX), compiled("philox4x32"))
