"""Where finite differences are taken: a spacing that follows the function, not the box."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.core.spaces import Box

_FIRST = 0.1  # fitted: of the width, times m^(-1/3)
_FACTOR = 4  # fitted: the most by which a spacing changes at once
_ROUGH_ERRORS = 4.0  # fitted: standard errors of the root, on a path made of jumps
_SMOOTH_ERRORS = 0.5  # fitted: the same on a smooth path, where only bias matters
_WIDEST_ROUGH = 0.25  # a limit: of the width, unless the path is level over that
_FINEST = 1e-3  # a limit: of the width or of x; finer differences gain nothing but rounding error
_LEAST_UNITS = 64  # a limit: units in the last place of x
_RETREATS = (1, 1 / 4, 1 / 16, 1 / 64, 0)  # a limit: shares of a move tried under constraints


def first_spacing(scale: Array, sample_size: Array) -> Array:
    return _FIRST / jnp.cbrt(sample_size.astype(float)) * scale


def respaced(
    spacing: Array,
    x: Array,
    scale: Array,
    stderr: Array,
    jumps: Array,
    jacobian: Array,
    flat: Array,
    held: Array,
) -> tuple[Array, Array]:
    """Whether this spacing was too poor to rest a conclusion on; and the next.

    A `flat` path needs a wider one to show any slope. One with `jumps` needs enough of them inside,
    which a spacing that spans the root's confidence interval has. A smooth one needs none.
    """
    finest = _FINEST * jnp.minimum(scale, jnp.abs(x) + 1)
    finest = jnp.maximum(finest, _LEAST_UNITS * jnp.finfo(x.dtype).eps * jnp.abs(x))
    rough = jnp.minimum(_ROUGH_ERRORS * stderr, _WIDEST_ROUGH * scale)
    wanted = jnp.where(jumps, rough, jnp.minimum(_SMOOTH_ERRORS * stderr, spacing))
    wanted = jnp.maximum(wanted, finest)
    tuned = jnp.where(held, spacing, jnp.clip(wanted, spacing / _FACTOR, spacing * _FACTOR))
    blind = jnp.all(jacobian == 0, axis=0)
    wider = jnp.where(blind | ~blind.any(), jnp.minimum(_FACTOR * spacing, scale), spacing)
    poor = jnp.where(flat, wider > spacing, spacing > _FACTOR * wanted).any()
    return poor, jnp.where(flat, wider, tuned)


@jax.jit
def ends(space: Box, points: Array, spacings: Array) -> Array:
    """For each point, the values to which each coordinate is raised, and then lowered."""

    def of(x: Array, spacing: Array) -> Array:
        far = jnp.clip(jnp.stack([x + spacing, x - spacing]), space.lower[None], space.upper[None])
        if space.A is None:
            return far.ravel()
        tried = x[None, None] + jnp.array(_RETREATS)[:, None, None] * (far - x[None])[None]
        tried = tried.reshape(len(_RETREATS), -1)
        inside = jax.vmap(lambda row: jax.vmap(space.contains)(stencil(x, row)[:-1]))(tried)
        return jnp.take_along_axis(tried, jnp.argmax(inside.at[-1].set(True), 0)[None], 0)[0]

    return jax.vmap(of)(points, spacings)


def stencil(x: Array, ends: Array) -> Array:
    """The 2 d points at those ends, and then `x`."""
    axes = jnp.tile(jnp.eye(len(x), dtype=bool), (2, 1))
    return jnp.concatenate([jnp.where(axes, ends[:, None], x[None]), x[None]])
