"""What the ranking and selection procedures share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import is_traced
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.solver import Solver, State

MAX_CANDIDATES = 2000  # limit: Kim and Nelson's procedure keeps numbers for each pair


class AmongCandidates(Solver):
    """A solver that picks one row of `candidates`, and ignores the problem's `x0`."""

    candidates: Any

    def __post_init__(self) -> None:
        if is_traced(self.candidates):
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

    def check(self, problem: Problem, budget: int) -> None:
        super().check(problem, budget)
        if not is_traced(self.candidates):
            for row, point in enumerate(np.asarray(self.candidates)):
                problem.space.checked(point, f"candidates[{row}]")

    def _points(self, state: State) -> Array:
        return jnp.asarray(self.candidates).astype(state.x.dtype)
