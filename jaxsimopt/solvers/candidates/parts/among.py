"""What the ranking and selection procedures share."""

from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import is_traced
from jaxsimopt.core.problem import Problem, flat
from jaxsimopt.core.solver import Solver, State

MAX_CANDIDATES = 2000  # limit: Kim and Nelson's procedure keeps numbers for each pair


class AmongCandidates(Solver):
    """A solver that picks one row of `candidates`, and ignores the problem's `x0`.

    On a `Mixed` space the candidates are dicts, which `adapted_to` turns into rows.
    """

    candidates: Any

    def __post_init__(self) -> None:
        if is_traced(self.candidates) or self._by_name:
            return
        points = np.asarray(self.candidates, float)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not len(points):
            raise ValueError("candidates must be a non-empty list of points, one to a row.")
        if len(points) > MAX_CANDIDATES:
            raise ValueError(
                f"There are {len(points):,} candidates, above the limit of {MAX_CANDIDATES:,}; "
                "search the space with another solver first."
            )
        # Integers above 2^24 would not survive as float32.
        whole = np.all((points % 1 == 0) & (np.abs(points) < 2**31))
        self._set(candidates=points.astype(np.int32) if whole else points)

    @property
    def _by_name(self) -> bool:
        listed = self.candidates if isinstance(self.candidates, list | tuple) else ()
        return any(isinstance(point, Mapping) for point in listed)

    def adapted_to(self, problem: Problem) -> Self:
        layout = flat(problem)._layout
        if layout is None or is_traced(self.candidates):
            return self
        if not self._by_name and not layout.holds_values:
            raise ValueError("On a space with a Choice or log=True, give the candidates as dicts.")
        rows = [layout.checked(x, f"candidates[{i}]") for i, x in enumerate(self.candidates)]
        return self.replace(candidates=rows)

    def check(self, problem: Problem, budget: int) -> None:
        super().check(problem, budget)
        if self._by_name:
            raise ValueError(
                "The candidates are dicts, which need a Mixed space. Outside solve and sweep, run "
                "solver.adapted_to(problem)."
            )
        if not is_traced(self.candidates):
            for row, point in enumerate(np.asarray(self.candidates)):
                flat(problem).space.checked(point, f"candidates[{row}]")

    def _points(self, state: State) -> Array:
        return jnp.asarray(self.candidates).astype(state.x.dtype)
