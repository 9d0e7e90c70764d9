"""Taking over a run that a release with other solvers recorded.

Its steps cannot be taken again, so it is known by its calls alone: what it spent, and its best
point. A new search then goes on from that point.
"""

from typing import Any

import numpy as np

from jaxsimopt.core.problem import Problem
from jaxsimopt.engine.streams import Purpose, seed_words
from jaxsimopt.interop.ledger import ESTIMATE, SEARCH
from jaxsimopt.storage.run_folder import Line

# Derived: a search of 0.2.0 that ended by itself left at most its selection's share unspent, 0.3.
_SPENT_IF_FINISHED = 0.7


def summary(stored: dict[str, Any], lines: list[Line], problem: Problem) -> dict[str, Any]:
    """What `run.json` keeps under "earlier". `lines` all have their purposes."""
    searching = [line for line in lines if line.purpose == SEARCH]
    spent, budget = sum(len(line.points) for line in searching), stored["budgets"][-1]
    answer = _estimated_point(lines, problem, stored["settings"]["seed"])
    # Format 1 does not say whether a run was finished, or ended by a time limit or a callback.
    seems_finished = answer is not None and spent >= _SPENT_IF_FINISHED * budget
    if "answer" in stored:
        answer = np.array(stored["answer"])
    elif answer is None:
        answer = _best_point(searching, problem)
    return {
        "release": stored["release"],
        "lines": len(lines),
        "spent": spent,
        "x": answer.tolist(),
        "finished": budget if stored.get("finished", seems_finished) else 0,
    }


def with_purpose(line: Line, seed: int) -> Line:
    """In format 1, the calls of the final estimate are known by their stream."""
    return line._replace(purpose=line.purpose or (ESTIMATE if _estimates(line, seed) else SEARCH))


def _estimates(line: Line, seed: int) -> bool:
    return bool((line.streams[:, :2] == seed_words(seed, Purpose.POST_REPLICATION)).all())


def _estimated_point(lines: list[Line], problem: Problem, seed: int) -> np.ndarray | None:
    """The run's own answer, if its last calls estimate one. They also visit the start."""
    x0, at_start = np.asarray(problem.x0), None
    for line in reversed(lines):
        if line.purpose == SEARCH:
            break
        for x in line.points if _estimates(line, seed) else ():
            if (x != x0).any():
                return x
            at_start = x
    return at_start


def _best_point(lines: list[Line], problem: Problem) -> np.ndarray:
    """The least infeasible point, and among those the best by its mean plus a standard error."""
    rows = [np.hstack([line.points, line.values]) for line in lines]
    size = problem.space.dimension
    calls = np.vstack([np.zeros((0, size + 1 + problem.constraint_count)), *rows])
    calls = calls[np.isfinite(calls).all(axis=1)]
    if not len(calls):
        return np.asarray(problem.x0)
    points, owner, counts = np.unique(calls[:, :size], False, True, True, axis=0)
    owner, values = owner.ravel(), calls[:, size:]
    means = np.column_stack([np.bincount(owner, column) / counts for column in values.T])
    # The noise is pooled, since most points have too few calls to show their own.
    variance = np.sum((values - means[owner])[:, 0] ** 2) / max(len(calls) - len(points), 1)
    bounds = problem._sign * means[:, 0] + np.sqrt(variance / counts)
    return points[np.lexsort((bounds, np.maximum(means[:, 1:], 0).sum(axis=1)))[0]]
