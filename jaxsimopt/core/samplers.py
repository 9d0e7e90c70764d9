"""Samplers that need no rejection loop.

Each is a monotone function of its uniforms, which is what common random numbers need.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxsimopt.core.batching import in_any_run

_SMALL_POISSON = 24.0  # below this mean, the distribution function is summed term by term


def open_uniform(key: Array, shape: Sequence[int] = ()) -> Array:
    """Uniform draws strictly between 0 and 1, safe to take the logarithm or normal quantile of."""
    kept = min(32, jnp.finfo(jnp.result_type(float)).nmant)
    words = jax.random.bits(key, shape, jnp.uint32)
    return ((words >> (32 - kept)).astype(float) + 0.5) * 2.0**-kept


def poisson(key: Array, mean: Any, shape: Sequence[int] | None = None) -> Array:
    """Poisson counts by inversion; the mean may be traced, and an array.

    Means of 24 and more use the asymptotic quantile of Giles (2016, ACM TOMS Algorithm 955), whose
    distribution function is within 2e-5 of the true one.

    >>> int(jso.random.poisson(jax.random.key(0), 0.0))
    0
    """
    mean = jnp.asarray(mean, float)
    shape = mean.shape if shape is None else tuple(shape)
    return poisson_quantile(open_uniform(key, shape), jnp.broadcast_to(mean, shape))


def poisson_quantile(level: Array, mean: Array) -> Array:
    small = mean < _SMALL_POISSON
    z, root = ndtri(level), jnp.sqrt(jnp.maximum(mean, _SMALL_POISSON))
    square = z * z
    offset = (
        root * z
        + (1 / 3 + square / 6)
        - z * (1 / 36 + square / 72) / root
        + (-8 / 405 + square * (7 / 810 + square / 270)) / root**2
    )
    # The whole part of the mean is added last, so that float32 keeps the offset's digits.
    whole = jnp.floor(mean)
    large = whole.astype(jnp.int32) + jnp.floor(mean - whole + offset).astype(jnp.int32)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, _, term, below = carry
        return in_any_run(jnp.any(small & (below < level) & (term > 1e-12)))

    def add_terms(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        index, count, term, below = carry
        for _ in range(4):
            # Rounding can leave the sum just short of 1, so vanishing terms end the count.
            count += (below < level) & (term > 1e-12)
            index += 1
            term *= mean / index
            below += term
        return index, count, term, below

    first = jnp.exp(-jnp.where(small, mean, 0))
    start: tuple[Array, ...] = (jnp.zeros(()), jnp.zeros(level.shape, jnp.int32), first, first)
    count = jax.lax.while_loop(unfinished, add_terms, start)[1]
    return jnp.where(small, count, jnp.maximum(large, 0))
