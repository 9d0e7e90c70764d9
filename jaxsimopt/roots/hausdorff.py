"""The distance between two finite sets of points."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def hausdorff_distance(first: Any, second: Any) -> Array:
    """How far a point of either set can be from the nearest point of the other.

    Each set has a row for each point. Rows of NaN, which pad the output of `search`, are ignored.
    The distance between an empty set and any other is infinite.

    >>> float(jso.roots.hausdorff_distance([[0, 0], [3, 4]], [[0, 0]]))
    5.0
    """
    first, second = jnp.asarray(first, float), jnp.asarray(second, float)
    if first.ndim != 2 or second.ndim != 2 or first.shape[1] != second.shape[1]:
        raise ValueError(
            f"The sets have shapes {first.shape} and {second.shape}; each needs a row for each "
            "point, and both the same number of columns."
        )
    distances = jnp.linalg.norm(first[:, None] - second[None], axis=-1)
    distances = jnp.where(jnp.isnan(distances), jnp.inf, distances)

    def farthest(points: Array, axis: int) -> Array:
        nearest = jnp.min(distances, axis=axis, initial=jnp.inf)
        return jnp.max(nearest, where=~jnp.isnan(points).any(axis=1), initial=0)

    return jnp.maximum(farthest(first, 1), farthest(second, 0))
