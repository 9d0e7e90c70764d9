"""Running one batch and turning it into rows of results."""

import threading
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from jaxsimopt.core.run import Trace
from jaxsimopt.core.status import Status
from jaxsimopt.drivers.batches import Batch, Report, run_batch
from jaxsimopt.drivers.host_loop import run_on_host
from jaxsimopt.drivers.lost_digits import warn_of_lost_digits
from jaxsimopt.drivers.scoring import score
from jaxsimopt.engine.streams import Purpose, seed_words
from jaxsimopt.storage.study_folder import SCHEMA
from jaxsimopt.sweeps.plan import Cell, Group, Task

_FLAT = 1e-3  # fitted: about ten thousand float32 roundings


def run_task(task: Task, report: Report, stop: threading.Event) -> pa.Table:
    group, (cell_indices, macroreps) = task.group, task.runs.T
    with jax.enable_x64(group.float64):
        outcome = _search(task, report, stop)
        tables = []
        for index in np.unique(cell_indices):
            if stop.is_set():
                raise InterruptedError
            rows = np.flatnonzero(cell_indices == index)
            mine = [column[rows] for column in outcome]
            tables.append(_rows(group, group.cells[index], macroreps[rows], *mine))
    return pa.concat_tables(tables)


def _search(task: Task, report: Report, stop: threading.Event) -> list[np.ndarray]:
    def summary(trace: Trace) -> list[Any]:
        return [trace.history.x, trace.replications, trace.status, trace.state.failures]

    group = task.group
    pairs = [(group.cells[i].solver, group.cells[i].problem) for i in task.runs[:, 0]]
    words = seed_words(group.seed, Purpose.SEARCH, task.runs[:, 1])
    if not pairs[0][1].external:
        batch = Batch.of(
            pairs,
            words,
            group.checkpoints,
            size=task.size,
            varying=group.varying,
            devices=task.devices,
        )
        return summary(run_batch(batch, report, stop))
    runs = [
        summary(run_on_host(*pair, row, group.checkpoints, report, stop))
        for pair, row in zip(pairs, words, strict=True)
    ]
    return [np.stack(column) for column in zip(*runs, strict=True)]


def _rows(
    group: Group,
    cell: Cell,
    macroreps: np.ndarray,
    history: np.ndarray,
    spent: np.ndarray,
    status: np.ndarray,
    failures: np.ndarray,
) -> pa.Table:
    problem, checkpoints = cell.problem, len(group.checkpoints)
    points = history.reshape(-1, history.shape[-1])
    # A stream for each macroreplication, shared by all solvers and checkpoints: comparisons are
    # paired, and the scoring error shows in the spread over macroreplications.
    words = seed_words(group.seed, Purpose.SCORING, macroreps).repeat(checkpoints, axis=0)
    mean, stderr = score(problem, points, words, group.post_replications)
    # Checking compiles, so it waits for a run whose scores all lie within the last digits.
    first, last = mean[:checkpoints, 0], checkpoints - 1
    if np.ptp(first) <= _FLAT * abs(first[last]):
        deviation = stderr[last, 0] * np.sqrt(group.post_replications)
        warn_of_lost_digits(problem, points[last], first[last], deviation)
    optimum = np.nan if problem.optimum is None else float(problem.optimum)
    columns = {
        "problem": pa.repeat(cell.problem_name, len(points)),
        "solver": pa.repeat(cell.solver_name, len(points)),
        "macrorep": macroreps.repeat(checkpoints),
        "checkpoint": np.tile(np.arange(checkpoints), len(macroreps)),
        "replications": np.tile(group.checkpoints, len(macroreps)),
        "x": _lists(points),
        "objective": mean[:, 0],
        "stderr": stderr[:, 0],
        "constraints": _lists(mean[:, 1:]),
        "feasible": np.all(mean[:, 1:] <= 0, axis=1) & np.isfinite(mean[:, 0]),
        "gap": (optimum - mean[:, 0]) if problem.maximize else (mean[:, 0] - optimum),
        "spent": spent.repeat(checkpoints),
        "failures": failures.repeat(checkpoints),
        "status": pa.array([code.name for code in Status]).take(status.repeat(checkpoints)),
    }
    return pa.table(columns, schema=SCHEMA)


def _lists(rows: np.ndarray) -> pa.Array:
    offsets = np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1]
    return pa.ListArray.from_arrays(offsets, pa.array(rows.astype(float).ravel()))
