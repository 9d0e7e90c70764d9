"""What every space offers."""

from typing import Any

from jax import Array

from jaxsimopt.base.pytree import Node


class Space(Node):
    """The base of the spaces. Every method takes one point; use `jax.vmap` for more.

    >>> isinstance(jso.Box([0], [1]), jso.Space)
    True
    """

    @property
    def dimension(self) -> int:
        raise NotImplementedError

    @property
    def dtype(self) -> Any:
        """The dtype of a point."""
        raise NotImplementedError

    def default_start(self) -> Any:
        """The point where a search begins if the problem names none."""
        raise NotImplementedError

    def checked(self, x: Any, name: str = "x") -> Any:
        """Return a user's point as an array, or raise if it is not in the space."""
        raise NotImplementedError

    def contains(self, x: Array) -> Array:
        raise NotImplementedError

    def project(self, x: Array, inside: Array | None = None) -> Array:
        """A member near `x`. `inside` is a member to fall back on if none is found."""
        raise NotImplementedError

    def sample(self, key: Array, near: Array | None = None) -> Array:
        """A uniform member. Along an infinite axis, it comes from a window around `near`."""
        raise NotImplementedError
