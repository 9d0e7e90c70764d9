"""The schedule of a subgradient run: from the paper's proofs, or from the budget alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimopt.solvers.convex.parts.region import MAX_DIAMETER

MOST_EPOCHS = MAX_DIAMETER.bit_length()
ROUNDING_SHARE = 0.05  # of a budget that no proof divides
_COARSEST_CELLS = 4  # at least this many strides span the region in the first epoch
_REACH = 8  # strides; the distance to which an epoch's steps are scaled


class Epochs(NamedTuple):
    """Each field has an entry for every epoch. Those past the last have no iterations.

    Attributes:
        stride: The spacing of the lattice on which differences are taken.
        step: For a proof, the step size times the root of the iterations. Otherwise, a distance.
        threshold: At which each component of a subgradient is truncated.
    """

    iterations: Array
    stride: Array
    step: Array
    threshold: Array


def coarse_to_fine(diameter: Array, iterations: Array) -> Epochs:
    """Strides that halve down to 1, in epochs of equal length but for a last one twice as long.

    An L-natural convex function is so on every coarser lattice too, where its differences stand
    higher above the noise.
    """
    epoch = jnp.arange(MOST_EPOCHS)
    last = jnp.maximum(jnp.frexp(diameter / _COARSEST_CELLS)[1] - 1, 0)
    last = jnp.minimum(last, jnp.maximum(iterations - 2, 0))
    stride = jnp.ldexp(1.0, jnp.maximum(last - epoch, 0))
    length = iterations // (last + 2)
    lengths = jnp.where(epoch == last, iterations - last * length, length * (epoch < last))
    return Epochs(lengths, stride, _REACH * stride, jnp.full(MOST_EPOCHS, jnp.inf))


def proven(
    dimension: int,
    diameter: Array,
    epsilon: Array,
    delta: Any,
    sigma: Any,
    lipschitz: Any,
    truncated: Any,
    bound: Any,
) -> Epochs:
    """Epochs whose average is within epsilon / 2 of optimal with probability 1 - delta / 2.

    `diameter` and `epsilon` have an entry for each. With a `bound` on a subgradient's 1-norm this
    is Theorem EC.2; otherwise it is Theorem 4.
    """
    ratio, ones = diameter / epsilon, jnp.ones_like(diameter)
    if bound is not None:
        spread = bound + jnp.minimum(2 * lipschitz, bound)
        factor = jnp.maximum(32 * spread**2 * jnp.log(2 / delta), 16 * dimension * bound**2)
        step = diameter * dimension**0.5 / bound
        return Epochs(jnp.ceil(factor * ratio**2), ones, step, jnp.inf * ones)
    # An untruncated run spends half of its risk on never reaching the threshold, in which case it
    # is the truncated run.
    risk = jnp.where(truncated, delta, delta / 2)
    least = 3584 * dimension * (sigma * ratio) ** 2 * jnp.log(2 / risk)
    iterations = least = jnp.maximum(least, diameter * jnp.maximum(2 * epsilon / sigma, 4))
    rarity = 8 * dimension * jnp.maximum(sigma * ratio, jnp.where(truncated, 0, 1 / delta))
    for _ in range(8):  # the threshold grows only as the root of the iterations' logarithm
        tail = jnp.maximum(jnp.log(rarity) + jnp.log(1.01 * iterations), 1)
        threshold = lipschitz + 2 * sigma * jnp.sqrt(tail)
        iterations = jnp.maximum(least, 64 * (dimension * ratio * threshold) ** 2)
    step = diameter / threshold
    return Epochs(jnp.ceil(iterations), ones, step, jnp.where(truncated, threshold, jnp.inf))


def rounding_sample(dimension: int, epsilon: Any, delta: Any, sigma: Any) -> Array:
    """Replications at each corner, for Algorithm 1."""
    return jnp.ceil(32 * (sigma / epsilon) ** 2 * jnp.log(8 * dimension / delta))
