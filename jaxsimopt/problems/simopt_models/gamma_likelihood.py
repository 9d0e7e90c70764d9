"""SimOpt's PARAMESTI-1."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsimopt.base.checks import all_positive
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Box
from jaxsimopt.engine import distributions


def gamma_likelihood(*, first_shape: float = 2.0, second_shape: float = 5.0) -> Problem:
    """Maximise the log-likelihood of a two-stage gamma model; the optimum is its true shapes."""
    all_positive(first_shape=first_shape, second_shape=second_shape)
    oracle = Partial(_log_likelihood, first_shape, second_shape)
    return Problem(oracle, Box([0.1, 0.1], 10), x0=[1, 1], maximize=True, name="PARAMESTI-1")


def _log_likelihood(first_shape: float, second_shape: float, x: Array, key: Array) -> Array:
    first_key, second_key = jax.random.split(key)
    second = distributions.gamma(second_key, second_shape)
    first = jnp.maximum(
        distributions.gamma(first_key, first_shape * second), jnp.finfo(x.dtype).tiny
    )
    return _log_density(first, x[0] * second) + _log_density(second, x[1])


def _log_density(value: Array, shape: Array) -> Array:
    return (shape - 1) * jnp.log(value) - value - jax.lax.lgamma(shape)
