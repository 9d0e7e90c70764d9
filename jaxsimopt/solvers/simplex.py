"""The simplex around a point of the lattice's convex hull.

It is R-SPLINE's interpolation simplex, and the chain of the Lovász extension.
"""

import jax.numpy as jnp
from jax import Array


def chain(base: Array, fractions: Array) -> Array:
    """The d + 1 corners from `base` to `base + 1`, adding unit vectors by falling fraction.

    Equal fractions go in order of index.
    """
    axes = jnp.arange(len(base))
    earlier = (fractions[None] > fractions[:, None]) | (
        (fractions[None] == fractions[:, None]) & (axes[None] < axes[:, None])
    )
    rank = jnp.sum(earlier, axis=1)
    return base[None] + (rank[None] < jnp.arange(len(base) + 1)[:, None]).astype(base.dtype)


def chain_gradient(corners: Array, values: Array) -> Array:
    """The gradient of the linear interpolant. A difference that is not finite counts as 0."""
    differences = jnp.diff(values)
    differences = jnp.where(jnp.isfinite(differences), differences, 0)
    return jnp.sum(differences[:, None] * jnp.diff(corners, axis=0), axis=0)
