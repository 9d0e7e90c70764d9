"""An oracle and the space that it is optimised over."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxsimopt.base.checks import in_range
from jaxsimopt.base.precision import working_precision
from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.oracle import ExternalOracle, as_it_is_now, output_count
from jaxsimopt.core.spaces import Space


class Problem(Node):
    """Minimise, or maximise, the mean of `oracle(x, key)` over `space`.

    Args:
        oracle: One replication, as a pure JAX function. It returns the objective, or
            `(objective, constraints)`; a point is feasible when each constraint's mean is <= 0.
            Parameters bound with `jax.tree_util.Partial` are leaves, so changing them does not
            recompile. Globals, closures and attributes are read when the problem is built.
        space: A `Box`, `Lattice` or `Permutations`.
        x0: Where searches start; by default, the middle of the space.
        maximize: Whether larger objectives are better.
        name: A label for results.
        exact: The true means as a function of `x`, in the oracle's shape. Solvers never see it.
        optimum: The true optimal value. Solvers never see it.

    >>> def cost(x, key):
    ...     return (x[0] - 1) ** 2 + jax.random.normal(key)
    >>> jso.Problem(cost, jso.Box([0.0], [4.0])).x0
    array([2.])
    """

    oracle: Any
    space: Space
    x0: Any
    exact: Any
    optimum: Any
    maximize: bool = static()
    name: str | None = static()
    # A leaf, so that maximising and minimising are one program and round alike.
    _sign: float = dataclasses.field(repr=False)

    def __init__(
        self,
        oracle: Callable[..., Any] | ExternalOracle,
        space: Space,
        *,
        x0: Any = None,
        maximize: bool = False,
        name: str | None = None,
        exact: Callable[..., Any] | None = None,
        optimum: Any = None,
    ) -> None:
        self._set(oracle=oracle, space=space, x0=x0, exact=exact, optimum=optimum)
        self._set(maximize=maximize, name=name)
        self.__post_init__()

    def __post_init__(self) -> None:
        if not (callable(self.oracle) or isinstance(self.oracle, ExternalOracle)):
            raise TypeError(f"oracle must be a function of (x, key), not {self.oracle!r}.")
        if not isinstance(self.space, Space):
            raise TypeError(
                f"space must be a Box, Lattice or Permutations, such as Box([0], [1]), "
                f"not {self.space!r}."
            )
        if not isinstance(self.maximize, bool | np.bool_):
            raise TypeError(f"maximize must be True or False, not {self.maximize!r}.")
        if self.exact is not None and not callable(self.exact):
            raise TypeError("exact must be a function of x; the optimal value goes in optimum.")
        in_range("optimum", self.optimum)
        if self.exact is not None:
            with working_precision(self.external):
                self._set(exact=as_it_is_now(self.exact, self.space, keyed=False))
        self._set(
            oracle=as_it_is_now(self.oracle, self.space),
            x0=self.space.default_start() if self.x0 is None else self.space.checked(self.x0, "x0"),
            maximize=bool(self.maximize),
            _sign=-1.0 if self.maximize else 1.0,
        )

    @property
    def constraint_count(self) -> int:
        """The number of stochastic constraints."""
        point = jax.ShapeDtypeStruct((self.space.dimension,), self.space.dtype)
        return output_count(self.oracle, point) - 1

    @property
    def external(self) -> bool:
        """Whether the oracle runs outside JAX."""
        return isinstance(self.oracle, ExternalOracle)

    def blind(self) -> Self:
        """The problem without its name and answers: all that a compiled search may depend on."""
        problem = object.__new__(type(self))
        vars(problem).update(vars(self), exact=None, optimum=None, name=None)
        return problem
