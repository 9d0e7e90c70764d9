"""What may end a `solve` early, and what it shows on the way."""

import dataclasses
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsimopt.base.checks import in_range
from jaxsimopt.core.problem import Problem, named, shown
from jaxsimopt.core.status import Status
from jaxsimopt.drivers.host_loop import Step
from jaxsimopt.drivers.progress_bar import Bar
from jaxsimopt.interop.ledger import Ledger

_SEARCH_SHARE = 0.9  # chosen: of a time limit, as the final estimate gets a tenth of a budget
_LEAST_ESTIMATE = 2  # derived: replications for an interval
_CAPTION_SECONDS = 0.2  # fitted: between updates of the bar's best so far
_POINTS_KEPT = 4096  # a limit: whose sample means are remembered


@dataclasses.dataclass(frozen=True)
class Controls:
    """The clock starts when these are made."""

    out: str | os.PathLike[str] | None = None
    time_limit: float | None = None
    callback: Callable[[Any], Any] | None = None
    began: float = dataclasses.field(default_factory=lambda: time.monotonic())

    def __post_init__(self) -> None:
        if self.time_limit != np.inf:
            in_range("time_limit", self.time_limit, above=0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one argument, not {self.callback!r}.")

    def any(self) -> bool:
        return any(part is not None for part in (self.out, self.time_limit, self.callback))

    def search_deadline(self, leaving_room: bool) -> float:
        return self.began + (self.time_limit or np.inf) * (_SEARCH_SHARE if leaving_room else 1)

    def affordable(self, wanted: int, ledger: Ledger) -> int:
        """The replications that fit in the time that is left."""
        if not ledger.made:
            return wanted
        left = self.search_deadline(False) - time.monotonic()
        return int(np.clip(left * ledger.made / (ledger.seconds + 1e-9), _LEAST_ESTIMATE, wanted))


class Standing(NamedTuple):
    """What a callback is given."""

    x: Any
    objective: float
    replications: int
    budget: int
    seconds: float


@dataclasses.dataclass
class Watcher:
    problem: Problem
    controls: Controls
    deadline: float
    bar: Bar
    earlier: int  # replications before this stage
    budget: int
    _sums: dict[bytes, Any] = dataclasses.field(default_factory=dict)
    _captioned: float = -np.inf

    def __call__(self, step: Step) -> Status | None:
        callback, now = self.controls.callback, time.monotonic()
        if callback or self.bar.shown:
            self._remember(step)
        if self.bar.shown and now > self._captioned + _CAPTION_SECONDS:
            self._captioned = now
            self.bar.caption(_caption(self._standing(step)))
        if callback and callback(self._standing(step)):
            return Status.STOPPED
        # A `HostOracle` looks at the clock itself, and only before a call that is not on record.
        return Status.TIME_LIMIT if now >= self.deadline and not self.problem.external else None

    def _remember(self, step: Step) -> None:
        counts, means = step.estimates.successes, step.estimates.mean[:, 0]
        for row in np.flatnonzero(counts):
            name = _name(step.points[row])
            self._sums[name] = self._sums.pop(name, 0) + counts[row] * np.array([1, means[row]])
        for name in list(self._sums)[:-_POINTS_KEPT]:
            del self._sums[name]

    def _standing(self, step: Step) -> Standing:
        x = step.x()
        count, total = self._sums.get(_name(x), (1, np.nan))
        objective = float(total / count) * (-1 if self.problem.maximize else 1)
        seconds = time.monotonic() - self.controls.began
        return Standing(
            named(self.problem, x),
            objective,
            self.earlier + step.replications,
            self.budget,
            seconds,
        )


def _name(x: np.ndarray) -> bytes:
    return np.asarray(x, np.float32 if x.dtype.kind == "f" else int).tobytes()


def _caption(standing: Standing) -> str:
    point = shown(standing.x, 4, max_line_width=10**6, threshold=6)
    value = "" if np.isnan(standing.objective) else f"{standing.objective:.5g} at "
    return f"best {value}{point}"
