"""Users' functions other than oracles, such as proposals and laws, known by what they can reach."""

from typing import Any

import jax

from jaxsimopt.base.reach import Reach
from jaxsimopt.core.snapshot import as_pytree


class Dated:
    """A callable pytree that JAX traces again if a global, closure or attribute has changed."""

    __wrapped__: Any
    _date: "_Date"

    def __init__(self, function: Any, date: "_Date | None" = None) -> None:
        if date is None:
            function = as_pytree(function.__wrapped__ if isinstance(function, Dated) else function)
            date = _Date(Reach(jax.tree.map(lambda _: 0, function)))
        self.__wrapped__, self._date = function, date

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.__wrapped__(*arguments, **named)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __reduce__(self) -> tuple[Any, ...]:
        return Dated, (self.__wrapped__,)


class _Date:
    def __init__(self, reach: Reach) -> None:
        self.reach = reach  # keeps alive the objects whose ids are in its digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Date) and self.reach.digest == other.reach.digest

    def __hash__(self) -> int:
        return hash(self.reach.digest)


def _rebuilt(date: _Date, parts: Any) -> Dated:
    return Dated(parts[0], date)


jax.tree_util.register_pytree_node(
    Dated, lambda dated: ([dated.__wrapped__], dated._date), _rebuilt
)
