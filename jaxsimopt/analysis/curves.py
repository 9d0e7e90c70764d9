"""A study's runs as arrays, and their progress on a common scale."""

import dataclasses
from typing import Any

import numpy as np

from jaxsimopt.analysis.bootstrap import resampling_weights
from jaxsimopt.base.checks import unknown_name
from jaxsimopt.storage.results import Results


@dataclasses.dataclass(eq=False)
class Cell:
    """One solver on one problem: arrays of shape (macroreplications, checkpoints)."""

    problem: str
    solver: str
    present: np.ndarray  # which macroreplications have finished
    replications: np.ndarray  # at each checkpoint
    objective: np.ndarray
    feasible: np.ndarray
    gap: np.ndarray  # to the best, positive when worse
    normalised: np.ndarray

    @property
    def runs(self) -> int:
        return int(self.present.sum())

    @property
    def fractions(self) -> np.ndarray:
        """The checkpoints as shares of the budget, the same for every problem."""
        return np.linspace(0, 1, len(self.replications))

    def solved(self, level: float) -> np.ndarray:
        """Whether each run has reached `level` by each checkpoint; it may have left it since."""
        return np.logical_or.accumulate(self.normalised <= level, axis=1)


class Curves:
    def __init__(self, study: Results) -> None:
        frame = study._frame(["replications", "objective", "feasible"])
        if frame.empty:
            raise ValueError("The study has no finished runs yet.")
        macroreps = np.unique(frame["macrorep"])
        self.weights = resampling_weights(len(macroreps))
        self.cells: list[Cell] = []
        for problem, rows in frame.groupby("problem", sort=False):
            self.cells += _cells(problem, rows, macroreps, study.manifest)

    def of(self, kind: str, name: str) -> list[Cell]:
        """The cells of one "problem" or "solver"."""
        if name not in self.names(kind):
            raise ValueError(unknown_name(kind, name, self.names(kind)))
        return [cell for cell in self.cells if getattr(cell, kind) == name]

    def names(self, kind: str) -> list[str]:
        return list(dict.fromkeys(getattr(cell, kind) for cell in self.cells))

    def pairs(self, first: str, second: str) -> list[tuple[Cell, Cell]]:
        """Two solvers' cells on each problem where they share a macroreplication."""
        others = {cell.problem: cell for cell in self.of("solver", second)}
        pairs = [(c, others[c.problem]) for c in self.of("solver", first) if c.problem in others]
        pairs = [(one, other) for one, other in pairs if (one.present & other.present).any()]
        if not pairs:
            raise ValueError(f"{first} and {second} have no problem in common.")
        return pairs


def curves_of(study: Results) -> Curves:
    """Kept on the study, since a report asks for them many times."""
    if not isinstance(study, Results):
        raise TypeError(f"Expected the Study that sweep or load returns, not {type(study)}.")
    if study._curves is None:
        study._curves = Curves(study)
    return study._curves


def _cells(problem: str, rows: Any, macroreps: np.ndarray, manifest: dict[str, Any]) -> list[Cell]:
    entry, width = manifest["problems"][problem], manifest["checkpoints"] + 1
    sign = -1 if entry["maximize"] else 1
    cost = sign * rows["objective"]
    if entry["optimum"] is None:
        best = cost[rows["feasible"] & (rows["checkpoint"] == width - 1)].min()
    else:
        best = sign * entry["optimum"]
    scale = abs(cost[rows["checkpoint"] == 0].mean() - best)
    if not scale > 0:  # the start is optimal, or fails: use the worst finite gap seen instead
        scale = np.nan_to_num((cost - best).abs().max()) or 1.0
    cells = []
    for solver, own in rows.groupby("solver", sort=False):
        present = np.isin(macroreps, own["macrorep"])
        objective, feasible = np.full((2, len(present), width), np.nan)
        objective[present] = own["objective"].to_numpy().reshape(-1, width)
        feasible[present] = own["feasible"].to_numpy().reshape(-1, width)
        gap = sign * objective - best
        # An infeasible recommendation is no progress, however good its objective looks.
        normalised = np.where(feasible == 1, gap / scale, np.fmax(gap / scale, 1))
        replications = own["replications"].to_numpy()[:width]
        normalised = np.nan_to_num(normalised, nan=1.0)
        cells.append(
            Cell(problem, solver, present, replications, objective, feasible, gap, normalised)
        )
    return cells
