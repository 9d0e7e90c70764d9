"""Sample-size and budget schedules: whole numbers as a function of the iteration k = 0, 1, ..."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsimopt.core.checks import in_range
from jaxsimopt.core.pytree import Node, static

_LARGEST = 2**30  # sizes saturate here, exactly in float32, instead of overflowing


class Schedule(Node):
    """The base of the schedules. Calling one gives its size at iteration k, rounded up.

    >>> isinstance(jso.schedules.Constant(5), jso.schedules.Schedule)
    True
    """

    def real_size(self, iteration: Array) -> Array:
        raise NotImplementedError

    def __call__(self, iteration: Any) -> Array:
        size = jnp.clip(self.real_size(jnp.asarray(iteration, float)), 1, _LARGEST)
        # Rounding error must not lift an exact size such as 10 * 1.1 to the next integer.
        nearest = jnp.round(size)
        exact = jnp.abs(size - nearest) <= 1e-6 * size
        return jnp.where(exact, nearest, jnp.ceil(size)).astype(jnp.int32)


class Constant(Schedule):
    """The same size at every iteration.

    >>> int(jso.schedules.Constant(5)(100))
    5
    """

    size: float

    def __post_init__(self) -> None:
        in_range("size", self.size, least=1)

    def real_size(self, iteration: Array) -> Array:
        return self.size + jnp.zeros_like(iteration)


class Geometric(Schedule):
    """`initial * growth ** k`.

    >>> jso.schedules.Geometric(10, 1.1)(jnp.arange(3)).tolist()
    [10, 11, 13]
    """

    initial: float
    growth: float

    def __post_init__(self) -> None:
        in_range("initial", self.initial, above=0)
        in_range("growth (a schedule may not decrease)", self.growth, least=1)

    def real_size(self, iteration: Array) -> Array:
        return self.initial * self.growth**iteration


class Polynomial(Schedule):
    """`initial * (k + 1) ** power`.

    >>> jso.schedules.Polynomial(2, 0.5)(jnp.array([0, 3, 8])).tolist()
    [2, 4, 6]
    """

    initial: float
    power: float

    def __post_init__(self) -> None:
        in_range("initial", self.initial, above=0)
        in_range("power (a schedule may not decrease)", self.power, least=0)

    def real_size(self, iteration: Array) -> Array:
        return self.initial * (iteration + 1) ** self.power


class Logarithmic(Schedule):
    """`scale * log(k + 1)`, and at least 1.

    >>> jso.schedules.Logarithmic(1)(jnp.array([0, 9, 99])).tolist()
    [1, 3, 5]
    """

    scale: float

    def __post_init__(self) -> None:
        in_range("scale", self.scale, above=0)

    def real_size(self, iteration: Array) -> Array:
        return self.scale * jnp.log1p(iteration)


class Custom(Schedule):
    """A user's JAX function of the iteration, which it receives as a float.

    >>> int(jso.schedules.Custom(lambda k: 3 + 2 * k)(4))
    11
    """

    function: Callable[[Array], Any] = static()

    def real_size(self, iteration: Array) -> Array:
        return jnp.asarray(self.function(iteration), float)


def as_schedule(schedule: Any) -> Schedule:
    """Accept a schedule, a function of the iteration, or a constant."""
    if isinstance(schedule, Schedule):
        return schedule
    return Custom(schedule) if callable(schedule) else Constant(schedule)
