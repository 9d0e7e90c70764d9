"""Bringing a point back onto a space's equalities and curved faces, so that a search can slide."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.precision import full_products

_MOST_SWEEPS = 24  # a limit: far from a quadratic face, each of Newton's steps halves the distance
_INNER_SWEEPS, _INNER_TOLERANCE = 100, 1e-4  # fitted: the next sweep mends what one leaves
_MARGIN = 16  # fitted: roundings inside a curved face, so that any way of computing it agrees
_SWEEPS_FOR_MARGIN = 3  # fitted: after them a member will do, as where a bound leaves no room
_WHOLE_EVERY = 4  # fitted: sweeps, between which the reals alone try to mend the point
_NEGLIGIBLE = 1e-3  # fitted: of one step of an integer


@jax.jit
@full_products
def restored(space: Any, x: Array, lengths: Array) -> Array:
    """A point near `x`, each axis measured in its `lengths`; a member, if one is found.

    Each sweep of Newton's method goes to the nearest point that meets the bounds, the linear
    constraints, and `where` linearised. A Choice stays as it is.
    """
    whole, ordered = space._whole, space._levels == 0
    lower = jnp.maximum(space.lower, -space.limit).astype(float)
    upper = jnp.minimum(space.upper, space.limit).astype(float)
    x = jnp.clip(x.astype(float), -space.limit, space.limit)
    eps = jnp.finfo(x.dtype).eps

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, y, _ = carry
        normals, rooms, clear = [], [], jnp.array(True)
        if space.A is not None:
            normals.append(jnp.asarray(space.A, float))
            rooms.append(space._room(y))
        if space.where is not None:
            excess, slopes = _linearised(space, y)
            margin = _MARGIN * eps * jnp.abs(slopes) @ (jnp.abs(y) + jnp.minimum(lengths, 1))
            margin *= jnp.any((slopes != 0) & ~whole[None], axis=1)  # integers may bind exactly
            clear = jnp.all(excess <= -margin / 2) | (count >= _SWEEPS_FOR_MARGIN)
            normals.append(slopes)
            rooms.append(jnp.where(jnp.isfinite(excess), -excess - margin, 0))
        pull = jnp.where((count == 0) & ~whole, x - y, 0)
        done = space.contains(y) & clear & jnp.all(pull == 0)

        free = ordered & (~whole | whole.all() | (count % _WHOLE_EVERY == 0))
        faces = jnp.concatenate(normals) * (free * lengths)[None]
        norms = jnp.linalg.norm(faces, axis=1)
        room = jnp.where(norms > 0, jnp.concatenate(rooms), 0)
        local = space.replace(
            lower=jnp.where(free, (lower - y) / lengths, 0),
            upper=jnp.where(free, (upper - y) / lengths, 0),
            A=faces,
            b=room,
        )
        distance = jnp.max(jnp.maximum(-room, 0) / jnp.where(norms > 0, norms, 1))
        tolerance = _INNER_TOLERANCE * jnp.maximum(distance, jnp.max(jnp.abs(pull / lengths)))
        step = lengths * local._nearest_real_point(pull / lengths, tolerance, _INNER_SWEEPS)
        step = jnp.where(jnp.isfinite(step), step, 0)
        # Rounding to the nearest comes first; if that was not enough, round away.
        away = jnp.sign(step) * jnp.ceil(jnp.abs(step) - _NEGLIGIBLE)
        step = jnp.where(whole, jnp.where(count == 0, jnp.round(step), away), step)
        moved = jnp.where(done, y, jnp.clip(y + step, lower, upper))
        return count + 1, moved, done

    start = jnp.clip(jnp.where(whole, jnp.round(x), x), lower, upper)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_SWEEPS) & ~carry[2],
        sweep,
        (jnp.zeros((), jnp.int32), start, jnp.array(False)),
    )[1]


def _linearised(space: Any, y: Array) -> tuple[Array, Array]:
    """`where` and its slopes: derivatives along the reals, and differences along the integers."""

    def excess(point: Array) -> Array:
        return space.where(point.astype(space.dtype))

    here, whole = excess(y), space._whole
    slopes = jnp.zeros((len(here), len(y))) if whole.all() else jax.jacfwd(excess)(y)
    if (axes := np.flatnonzero(whole & (space._levels == 0))).size:
        # One-sided at a bound, beyond which `where` may mean nothing.
        signs = jnp.where(y >= space.upper, -1, 1)[axes]
        ends = y[None] + signs[:, None] * (axes[:, None] == np.arange(len(y))[None])
        rises = (jax.vmap(excess)(ends) - here[None]) * signs[:, None]
        slopes = slopes.at[:, axes].set(rises.T)
    return here, jnp.where(jnp.isfinite(slopes), slopes, 0)
