"""The kinds of variable that a `Mixed` space is made of."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from jaxsimopt.base.checks import MAX_DIMENSION, is_traced, whole_number
from jaxsimopt.base.settings import flag
from jaxsimopt.core.spaces.box import Box
from jaxsimopt.core.spaces.lattice import Lattice

_MOST_VALUES = 1000  # a limit: a search keeps a column for each value of a Choice


@dataclasses.dataclass(frozen=True)
class Real:
    """A real variable, or a vector of `size` of them. Bounds may be lists, and may be infinite.

    With `log=True` it is searched by its logarithm, which suits a range that spans decades.

    >>> round(jso.Mixed({"rate": jso.Real(1e-4, 1, log=True)}).default_start()["rate"], 6)
    0.01
    """

    lower: Any
    upper: Any
    _: dataclasses.KW_ONLY
    log: bool = False
    size: int | None = None

    def __post_init__(self) -> None:
        flag("log", self.log)
        _settle_bounds(self, Box)
        if self.log and not (np.min(self.lower) > 0 and np.max(self.upper) < np.inf):
            raise ValueError(
                f"log=True needs finite bounds above 0, not {self.lower} and {self.upper}. Give "
                "the least and the largest value that matter, such as Real(1e-6, 10, log=True)."
            )


@dataclasses.dataclass(frozen=True)
class Integer:
    """A whole number, bounds included, or a vector of `size` of them. Bounds may be lists.

    >>> jso.Mixed({"stock": jso.Integer(0, 10, size=3)}).default_start()["stock"].tolist()
    [5, 5, 5]
    """

    lower: Any
    upper: Any
    _: dataclasses.KW_ONLY
    size: int | None = None

    def __post_init__(self) -> None:
        _settle_bounds(self, Lattice)


@dataclasses.dataclass(frozen=True)
class Choice:
    """One of `values`, which have no order; or a vector of `size` such choices.

    A JAX oracle gets the index into `values`, and everything else the value.

    >>> jso.Mixed({"rule": jso.Choice(["fifo", "edd"])}).default_start()
    {'rule': 'fifo'}
    """

    values: Any
    _: dataclasses.KW_ONLY
    size: int | None = None

    def __post_init__(self) -> None:
        given = self.values
        if isinstance(given, str | bytes | Set | Mapping) or not isinstance(given, Iterable):
            raise TypeError(f'Choice takes a list of values, as in Choice(["a", "b"]): {given!r}.')
        values = tuple(plain(value) for value in given)
        whole_number("The number of values of a Choice", len(values), most=_MOST_VALUES)
        vars(self).update(values=values, size=_checked_size(self.size))
        for position, value in enumerate(values):
            if position_in(values, value) != position:
                raise ValueError(f"The Choice lists {value!r} twice; list each value once.")


@dataclasses.dataclass(frozen=True)
class Shares:
    """A vector of `size` non-negative reals that sum to 1.

    >>> jso.Mixed({"split": jso.Shares(4)}).default_start()["split"].tolist()
    [0.25, 0.25, 0.25, 0.25]
    """

    size: int

    def __post_init__(self) -> None:
        vars(self).update(size=whole_number("The size of Shares", self.size, most=MAX_DIMENSION))


Variable = Real | Integer | Choice | Shares


def plain(value: Any) -> Any:
    """A NumPy or JAX scalar as a Python one."""
    return value.item() if getattr(value, "shape", None) == () else value


def position_in(values: tuple[Any, ...], value: Any) -> int | None:
    """Where `value` is in `values`. True is not 1 here, and an array equals only itself."""
    value = plain(value)
    for position, listed in enumerate(values):
        if listed is value:
            return position
        if isinstance(listed, bool) != isinstance(value, bool):
            continue
        if not any(hasattr(v, "shape") for v in (listed, value)) and listed == value:
            return position
    return None


def is_numeric(choice: Choice) -> bool:
    return all(isinstance(value, numbers.Real) for value in choice.values)


def _checked_size(size: Any) -> int | None:
    return None if size is None else whole_number("size", size, most=MAX_DIMENSION)


def _settle_bounds(variable: Real | Integer, kind: type[Box | Lattice]) -> None:
    """Check the bounds as a space would, and keep them as numbers or tuples."""
    name, size = type(variable).__name__, _checked_size(variable.size)
    given = {"lower": variable.lower, "upper": variable.upper}
    if is_traced(given):
        raise TypeError(f"The bounds of {name} must be numbers; build it outside jit and vmap.")
    try:
        bounds = {side: np.asarray(bound, float) for side, bound in given.items()}
        dimension = kind(**bounds).dimension
    except (TypeError, ValueError) as error:
        words = str(error).replace("Lattice", "Integer").replace("Box", "Real")
        raise ValueError(f"{name}({variable.lower!r}, {variable.upper!r}): {words}") from None
    if any(bound.ndim for bound in bounds.values()):
        if size not in (None, dimension):
            raise ValueError(f"{name} has size={size}, but its bounds have {dimension} entries.")
        size = dimension
    kept = {side: tuple(b.tolist()) if b.ndim else b.item() for side, b in bounds.items()}
    vars(variable).update(kept, size=size)
