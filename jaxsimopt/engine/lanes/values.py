"""The values that differ from one replication to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimopt.engine.streams import is_our_key, wrap_words


class Lanes(NamedTuple):
    """A value for each replication, along the last axis."""

    data: Array


class LaneKeys(NamedTuple):
    """Likewise for the library's keys, whose two words are held apart."""

    low: Array
    high: Array


def varies(value: Any) -> bool:
    return isinstance(value, Lanes | LaneKeys)


def spread(value: Any, shape: tuple[int, ...], width: int) -> Array:
    """The array of shape `(*shape, width)`, to which `value` broadcasts."""
    if not isinstance(value, Lanes):
        return lax.broadcast_in_dim(value, (*shape, width), range(jnp.ndim(value)))
    if value.data.shape[:-1] == shape:
        return value.data
    axes = (*range(value.data.ndim - 1), len(shape))
    return lax.broadcast_in_dim(value.data, (*shape, width), axes)


def lifted(value: Any, width: int) -> Lanes | LaneKeys:
    if varies(value):
        return value
    if is_our_key(value):
        return LaneKeys(*(spread(word(value, i), value.shape, width) for i in range(2)))
    return Lanes(spread(value, jnp.shape(value), width))


def word(value: Any, index: int) -> Any:
    """One word of a key, as a value of its own; anything else is left as it is."""
    if isinstance(value, LaneKeys):
        return Lanes(value[index])
    return jax.random.key_data(value)[..., index] if is_our_key(value) else value


def as_array(value: Lanes | LaneKeys) -> Array:
    return value.data if isinstance(value, Lanes) else wrap_words(jnp.stack(value, axis=-1))


def from_array(array: Array) -> Lanes | LaneKeys:
    return LaneKeys(word(array, 0), word(array, 1)) if is_our_key(array) else Lanes(array)
