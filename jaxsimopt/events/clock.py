"""Times that keep short intervals late in a long run."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsimopt.events.part import Part


class Time(Part):
    """A moment, held as the sum of two floats, which doubles its digits.

    A time plus a duration is a time, and a time less a time is a plain duration. It compares with
    times and numbers, and `value` is the nearest float.

    >>> late = jso.events.Time(1e8)
    >>> float((late + 0.25) - late)
    0.25
    """

    value: Array
    _rest: Array

    __array_priority__ = 1000  # so that `duration + time` comes here

    def __init__(self, value: Any = 0.0) -> None:
        value = jnp.asarray(value, float)
        self._set(value=value, _rest=jnp.zeros_like(value))

    def __add__(self, duration: Any) -> "Time":
        if isinstance(duration, Time):
            raise TypeError("Two times cannot be added; subtract them for a duration.")
        # Knuth's two-sum finds what the addition rounds away.
        duration = jnp.asarray(duration, float)
        total = self.value + duration
        taken = total - self.value
        rest = self._rest + ((self.value - (total - taken)) + (duration - taken))
        value = total + rest
        return self._with(value=value, _rest=rest - (value - total))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Array:
        if not isinstance(other, Time):
            return (self.value - other) + self._rest
        return (self.value - other.value) + (self._rest - other._rest)

    def __rsub__(self, other: Any) -> Array:
        return -(self - other)

    def __lt__(self, other: Any) -> Array:
        return self - other < 0

    def __le__(self, other: Any) -> Array:
        return self - other <= 0

    def __gt__(self, other: Any) -> Array:
        return self - other > 0

    def __ge__(self, other: Any) -> Array:
        return self - other >= 0

    def _shown(self) -> dict[str, Any]:
        return {"": self}
