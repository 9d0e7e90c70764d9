"""One call of `sweep`: what is still to run, and what became of it."""

import collections
import contextlib
import dataclasses
import functools
import importlib.metadata
import itertools
import platform
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from jaxsimopt._version import RESULTS_REVISION, __version__
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.solver import Solver
from jaxsimopt.core.status import Status
from jaxsimopt.drivers.fault_search import faults_in_search
from jaxsimopt.drivers.host_loop import restarting_on_discovery
from jaxsimopt.drivers.progress_bar import progress_bar
from jaxsimopt.drivers.scoring import simulated_means
from jaxsimopt.engine.streams import FIRST_GENERATOR, GENERATOR
from jaxsimopt.solvers.wrappers.rescaled import rescaled_where_needed
from jaxsimopt.storage.named_points import described
from jaxsimopt.storage.study_folder import FolderStore, MemoryStore
from jaxsimopt.sweeps import identity, plan
from jaxsimopt.sweeps.dispatch import Dispatcher
from jaxsimopt.sweeps.plan import Cell, Group, Task
from jaxsimopt.sweeps.study import Study

_TROUBLE = (Status.BUDGET_TOO_SMALL, Status.ALL_FAILED)
_WARNED_OF = 5


@dataclasses.dataclass
class Campaign:
    problems: dict[str, Problem]
    solvers: dict[str, Solver]
    budgets: dict[str, int]
    macroreps: int
    seed: int
    checkpoints: int
    post_replications: int
    out: Path | None
    skipped: dict[tuple[str, str], str] = dataclasses.field(default_factory=dict)
    failed: dict[tuple[str, str], Exception] = dataclasses.field(default_factory=dict)

    def run(
        self, executor: Any, batch_size: int | None, memory_limit: float, progress: bool | None
    ) -> Study:
        dispatcher = Dispatcher(executor)
        manifest = self._manifest()
        cells = list(self._cells(manifest))
        if not cells:
            self._raise_for_nothing()
        store, on_disk = self._open(manifest | self._outcomes())
        if on_disk.get("revision", 1) != RESULTS_REVISION:
            return Study(on_disk | {"macroreps": self.macroreps}, store)
        groups = plan.group_cells(
            cells, self.seed, self.checkpoints, self.post_replications, batch_size, memory_limit
        )
        done = _finished(store)
        work = [(group, self._missing(group, done)) for group in groups]

        def tasks() -> Iterator[Task]:
            for group, runs in work:
                with self._failing(cell.names for cell in group.cells):
                    if len(runs):
                        yield from plan.batches(group, runs, dispatcher.machine, dispatcher.workers)

        total = sum(len(runs) * group.cells[0].budget for group, runs in work)
        with (
            progress_bar(total, progress, "sweep") as report,
            contextlib.closing(dispatcher.run(tasks(), report)) as results,
        ):
            for task, outcome in results:
                if isinstance(outcome, Exception):
                    for index in np.unique(task.runs[:, 0]):
                        self.failed[task.group.cells[index].names] = outcome
                else:
                    store.add(outcome)
        if isinstance(store, FolderStore):
            store.write_manifest(on_disk | self._outcomes())
        if not any(store.tables(["macrorep"])):
            self._raise_for_nothing()
        self._warn(store)
        return Study(manifest | self._outcomes(), store)

    @contextlib.contextmanager
    def _failing(self, names: Any) -> Iterator[None]:
        """Put an error down to these cells, and go on."""
        try:
            yield
        except Exception as error:
            self.failed.update(dict.fromkeys(names, error))

    def _manifest(self) -> dict[str, Any]:
        libraries = ("jax", "jaxlib", "numpy", "optax", "pyarrow")
        versions = {name: _installed_version(name) for name in libraries}
        return {
            "seed": self.seed,
            "revision": RESULTS_REVISION,
            "generator": GENERATOR,
            "macroreps": self.macroreps,
            "precision": np.dtype(jax.dtypes.canonicalize_dtype(float)).name,
            "checkpoints": self.checkpoints,
            "post_replications": self.post_replications,
            "versions": [
                {"jaxsimopt": __version__, "python": platform.python_version(), **versions}
            ],
            "problems": {
                name: {
                    "budget": self.budgets[name],
                    "maximize": problem.maximize,
                    "optimum": None if problem.optimum is None else float(problem.optimum),
                    "exact": problem.exact is not None,
                    "integer": np.dtype(problem.space.dtype).kind == "i",
                }
                | ({} if problem._layout is None else {"variables": described(problem._layout)})
                for name, problem in self.problems.items()
            },
            "solvers": {name: identity.describe(solver) for name, solver in self.solvers.items()},
        }

    def _cells(self, manifest: dict[str, Any]) -> Iterator[Cell]:
        """The pairs that fit. Fills in what `manifest` can only learn by calling the oracles."""
        generator = self._stored_generator()
        for name, problem in self.problems.items():
            entry, budget = manifest["problems"][name], self.budgets[name]
            with self._failing((name, solver_name) for solver_name in self.solvers):
                entry["constraints"] = _constraint_count(problem)
                if self.out is not None:
                    entry.update(identity.fingerprint(problem, generator))
            for solver_name, solver in self.solvers.items():
                if (name, solver_name) in self.failed:
                    continue
                try:
                    adapted = solver.adapted_to(problem)
                    adapted.check(problem, budget)
                except ValueError as error:
                    self.skipped[name, solver_name] = str(error)
                else:
                    running = rescaled_where_needed(adapted, problem.space)
                    yield Cell(name, solver_name, problem, running, budget)

    def _stored_generator(self) -> str:
        """That of the folder's results, on whose streams an oracle must be probed to be known."""
        store = None if self.out is None or not self.out.is_dir() else FolderStore(self.out)
        stored = store and store.read_manifest()
        if store and stored and "generator" not in stored and store.has_results():
            return FIRST_GENERATOR
        return GENERATOR

    def _open(self, manifest: dict[str, Any]) -> tuple[MemoryStore | FolderStore, dict[str, Any]]:
        """The store, and the manifest that it now holds."""
        if self.out is None:
            return MemoryStore(), manifest
        store = FolderStore(self.out)
        if (stored := store.read_manifest()) is not None:
            store.set_aside_damaged()
            with_results = {problem for problem, _ in _finished(store)}
            # A problem that never ran may have been mended since; one that now fails is kept.
            for name in stored["problems"].keys() & manifest["problems"].keys():
                if name not in with_results:
                    stored["problems"][name] = manifest["problems"][name]
                elif "probes" not in manifest["problems"][name]:
                    manifest["problems"][name] = stored["problems"][name]
            if reason := identity.difference(stored, manifest):
                raise ValueError(
                    f"{self.out} holds a different study: {reason}. Nothing was changed; use "
                    "another folder, or delete that one."
                )
            if with_results and stored.get("revision", 1) != RESULTS_REVISION:
                self._refuse_to_mix(store, stored)
                return store, stored
            known = stored["versions"]
            manifest = manifest | {
                "macroreps": max(stored["macroreps"], self.macroreps),
                "versions": known + [entry for entry in manifest["versions"] if entry not in known],
            }
        store.write_manifest(manifest)
        return store, manifest

    def _refuse_to_mix(self, store: FolderStore, stored: dict[str, Any]) -> None:
        """Another release's study may be read by running it again, but not added to."""
        done, wanted = _finished(store), set(range(self.macroreps))
        pairs = set(itertools.product(self.problems, self.solvers)) - self.skipped.keys()
        if any(wanted - set(done[names]) for names in pairs):
            release = stored["versions"][-1]["jaxsimopt"]
            raise ValueError(
                f"{self.out} holds runs of jaxsimopt {release}, whose generator or solvers give "
                f"other numbers for a seed than those of {__version__}, so new runs cannot join "
                "them. Nothing was changed, and load still reads it. Finish it with that release, "
                "or use another folder."
            )

    def _missing(self, group: Group, done: dict[tuple[str, str], list[int]]) -> np.ndarray:
        parts = []
        for index, cell in enumerate(group.cells):
            macroreps = np.setdiff1d(np.arange(self.macroreps), done.get(cell.names, []))
            parts.append(np.column_stack([np.full_like(macroreps, index), macroreps]))
        return np.concatenate(parts)

    def _outcomes(self) -> dict[str, list[dict[str, str]]]:
        failed = {names: f"{type(error).__name__}: {error}" for names, error in self.failed.items()}
        return {
            kind: [{"problem": p, "solver": s, "reason": why} for (p, s), why in cells.items()]
            for kind, cells in (("skipped", self.skipped), ("failed", failed))
        }

    def _raise_for_nothing(self) -> None:
        if self.failed:
            raise next(iter(self.failed.values()))
        raise ValueError(f"No solver fits any problem. {next(iter(self.skipped.values()))}")

    def _faults(self, store: MemoryStore | FolderStore) -> Iterator[str]:
        """For each problem whose replications failed for a reason that its model can name."""
        failing = {
            row["problem"]
            for table in store.tables(["problem", "failures"])
            for row in _distinct(table)
            if row["failures"]
        }
        for name in sorted(failing):
            problem = self.problems[name].blind()
            if cause := faults_in_search(problem, np.asarray(problem.x0)[None]):
                yield f"Replications of {name} failed. {cause}"

    def _warn(self, store: MemoryStore | FolderStore) -> None:
        lines = [
            "{} {solver} on {problem}: {reason}".format(kind.capitalize(), **cell)
            for kind, cells in self._outcomes().items()
            for cell in cells
        ]
        troubled = {
            (row["problem"], row["solver"], Status[row["status"]])
            for table in store.tables(["problem", "solver", "status"])
            for row in _distinct(table)
            if Status[row["status"]] in _TROUBLE
        }
        lines += [f"Runs of {s} on {p}: {status.message}" for p, s, status in sorted(troubled)]
        lines[:0] = self._faults(store)
        if len(lines) > _WARNED_OF:
            lines[_WARNED_OF:] = ["See the study's `skipped`, `failed` and `status` for the rest."]
        if lines:
            warnings.warn("\n".join(lines), RuntimeWarning, stacklevel=4)


@restarting_on_discovery
def _constraint_count(problem: Problem) -> int:
    if problem.external and not problem.oracle._settled:
        x0 = np.asarray(problem.x0, problem.space.dtype)
        simulated_means(problem, x0[None], np.zeros((1, 2), np.uint32), 1)
    return problem.constraint_count


def _distinct(table: pa.Table) -> list[dict[str, Any]]:
    return table.group_by(table.column_names, use_threads=False).aggregate([]).to_pylist()


def _finished(store: MemoryStore | FolderStore) -> dict[tuple[str, str], list[int]]:
    done = collections.defaultdict(list)
    for table in store.tables(["problem", "solver", "macrorep"]):
        for row in _distinct(table):
            done[row["problem"], row["solver"]].append(row["macrorep"])
    return done


@functools.cache  # reading the metadata would be a large part of a small sweep's time
def _installed_version(library: str) -> str:
    return importlib.metadata.version(library)
