"""Statistics of a run, with a warm-up left out."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxsimopt.events.clock import Time
from jaxsimopt.events.part import Part, condition


class Tally(Part):
    """The `count`, `total`, `mean` and `maximum` of what is observed from `warmup` on.

    >>> waits = jso.events.Tally(warmup=10).add(5.0, now=3).add(2.0, now=11).add(4.0, now=12)
    >>> float(waits.mean)
    3.0
    """

    count: Array
    maximum: Array
    _sum: Time  # for its digits
    _warmup: Any

    def __init__(self, warmup: Any = None) -> None:
        self._set(count=jnp.int32(0), maximum=jnp.asarray(-jnp.inf, float), _sum=Time())
        self._set(_warmup=None if warmup is None else jnp.asarray(warmup, float))

    def add(self, value: Any, now: Any = None, *, when: Any = True) -> Self:
        """`now` is what the warm-up is measured in: a `Time`, or else a customer's number."""
        when, value = condition(when), jnp.asarray(value, float)
        if self._warmup is not None:
            if now is None:
                raise TypeError("A tally with a warm-up needs the time: add(value, event.time).")
            when &= now >= self._warmup
        return self._with(
            count=self.count + when,
            maximum=jnp.where(when, jnp.maximum(self.maximum, value), self.maximum),
            _sum=self._sum + jnp.where(when, value, 0),
        )

    @property
    def total(self) -> Array:
        return self._sum.value

    @property
    def mean(self) -> Array:
        """NaN, which fails the replication, if nothing was observed."""
        return self.total / self.count

    def _shown(self) -> dict[str, Any]:
        return {"count": self.count, "mean": self.mean}


class TimeAverage(Part):
    """The mean over time, from `warmup` on, of a level such as a queue's length.

    >>> stock = jso.events.TimeAverage(level=4.0).update(0.0, now=1)
    >>> float(stock.mean(now=8))
    0.5
    """

    level: Array
    _area: Time  # for its digits
    _since: Time
    _warmup: Array

    def __init__(self, warmup: Any = 0.0, *, level: Any = 0.0) -> None:
        self._set(level=jnp.asarray(level, float), _area=Time(), _since=Time())
        self._set(_warmup=jnp.asarray(warmup, float))

    def update(self, level: Any, now: Any) -> Self:
        """The level is `level` from `now` on."""
        now = now if isinstance(now, Time) else Time(now)
        area = self._area + self._lately(now)
        return self._with(level=jnp.asarray(level, float), _area=area, _since=now)

    def mean(self, now: Any) -> Array:
        """Up to `now`, most often the last calendar's. NaN before the warm-up has ended."""
        span = now - self._warmup
        return (self._area.value + self._lately(now)) / jnp.where(span > 0, span, jnp.nan)

    def _lately(self, now: Any) -> Array:
        return self.level * jnp.maximum(jnp.minimum(now - self._since, now - self._warmup), 0)

    def _shown(self) -> dict[str, Any]:
        return {"level": self.level}
