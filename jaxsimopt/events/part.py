"""What the parts of a model share."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.base.checks import is_traced, whole_number
from jaxsimopt.base.pytree import Node

_MOST_SLOTS = 2**20  # a limit


class Part(Node):
    def _with(self, **changes: Any) -> Self:
        """`replace`, without the checks of a user's settings."""
        part = object.__new__(type(self))
        vars(part).update(vars(self), **changes)
        return part

    def _shaped_like(self, later: Self) -> Self:
        """This part with the shapes that it has after a step, which a loop must keep throughout."""
        return self

    def _faults(self) -> dict[str, Array]:
        """What may have gone wrong, as the end of a sentence about the part, and whether it has."""
        return {}

    def _shown(self) -> dict[str, Any]:
        """Its columns in a trace."""
        return {}


def checked_capacity(capacity: Any) -> int:
    if is_traced(capacity):
        raise TypeError(
            "A capacity is a shape, so it cannot depend on x or on a draw. Give the most that may "
            "be needed; to turn customers away at a limit, push with when=queue.length < limit."
        )
    return whole_number("capacity", capacity, most=_MOST_SLOTS)


def condition(when: Any) -> Array:
    when = jnp.asarray(when)
    if when.dtype != bool or when.ndim:
        raise TypeError(
            f"when must be one boolean, not {when.dtype}{list(when.shape)}. In Python, ~True is -2."
        )
    return when


def slots(like: Any, capacity: int) -> Any:
    """Room for `capacity` items of the form of `like`."""

    def room(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return jnp.zeros((capacity, *leaf.shape), leaf.dtype)

    return jax.tree.map(room, like)


def fitted(item: Any, stored: Any) -> Any:
    """`item` in the types of the slots `stored`."""
    forms: list[Any] = [jax.tree.structure(tree) for tree in (stored, item)]
    if forms[0] != forms[1]:
        raise TypeError(
            f"This holds items of the form {forms[0]}, but was given "
            f"{forms[1]}. Pass an example item as `like` when you make it."
        )

    def cast(leaf: Any, room: Array) -> Array:
        leaf = jnp.asarray(leaf)
        rank = {"b": 0, "i": 1, "u": 1, "f": 2}
        narrower = rank[leaf.dtype.kind] > rank[room.dtype.kind]
        if narrower or leaf.shape != room.shape[1:]:
            raise TypeError(
                f"A {leaf.dtype}{list(leaf.shape)} does not fit where `like` has a "
                f"{room.dtype}{list(room.shape[1:])}. For a float, write 0.0 in `like`."
            )
        return leaf.astype(room.dtype)

    return jax.tree.map(cast, item, stored)


def where_slots(chosen: Array, new: Any, stored: Any) -> Any:
    """`stored`, with `new` in the chosen slots. `new` is one item, or one for each slot."""

    def put(leaf: Array, room: Array) -> Array:
        flags = chosen.reshape(-1, *[1] * (room.ndim - 1))
        return jnp.where(flags, jnp.broadcast_to(leaf, room.shape), room)

    return jax.tree.map(put, new, stored)


def named_parts(tree: Any) -> list[tuple[str, Any]]:
    """The parts and plain arrays in a state, each with its path, such as `['queue'][0]`."""
    found = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, Part))
    return [(jax.tree_util.keystr(path), part) for path, part in found]
