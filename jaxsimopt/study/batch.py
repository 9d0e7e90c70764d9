"""Driving batches of runs from the host, in segments, on every core."""

import functools
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsimopt.core.problem import Problem
from jaxsimopt.core.run import Progress, Trace
from jaxsimopt.core.solver import Solver
from jaxsimopt.core.streams import as_key

_SEGMENT_SECONDS = 0.25  # between progress reports, and so the wait after Ctrl-C
_LEAST_FOR_A_THREAD = 4

Report = Callable[[float], Any]  # receives the replications of the budget used up since last time


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_many(
    solver: Solver,
    problem: Problem,
    key_words: np.ndarray,
    checkpoints: np.ndarray,
    report: Report,
) -> list[Trace]:
    """One run for each row of `key_words`, to the budget `checkpoints[-1]`, as NumPy traces."""
    runs = len(key_words)
    on_cpu = jax.default_backend() == "cpu"
    # One XLA call seldom keeps two cores busy, so each core gets a batch of its own.
    threads = max(1, min(core_count(), runs // _LEAST_FOR_A_THREAD)) if on_cpu else 1
    size = -(-runs // threads)
    batches = [key_words[first : first + size] for first in range(0, runs, size)]
    stop = threading.Event()

    def run(words: np.ndarray) -> list[Trace]:
        padded = np.resize(words, (size, 2))  # equal shapes share one compiled program
        share = len(words) / size
        batch = run_batch(solver, problem, padded, checkpoints, lambda n: report(share * n), stop)
        return [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(len(words))]

    if len(batches) == 1:
        return run(batches[0])
    with ThreadPoolExecutor(len(batches)) as pool:
        try:
            return [trace for traces in pool.map(run, batches) for trace in traces]
        finally:
            stop.set()


def run_batch(
    solver: Solver,
    problem: Problem,
    key_words: np.ndarray,
    checkpoints: np.ndarray,
    report: Report,
    stop: threading.Event,
) -> Trace:
    """One `vmap` of runs. Returns early, unfinished, once `stop` is set."""
    problem, budget = problem.blind(), int(checkpoints[-1])
    structure = solver._structure(problem, budget)
    with _COMPILING:
        progress = _begin(solver, problem, key_words, checkpoints, structure)
        progress, left = _advance(solver, problem, progress, np.uint32(0))
    steps, reported = 16, 0
    while not stop.is_set():
        began = time.perf_counter()
        progress, left = _advance(solver, problem, progress, np.uint32(steps))
        left = np.asarray(left, np.int64)
        done = budget * len(key_words) - int(left.sum())
        report(done - reported)
        reported = done
        if not left.any():
            break
        speed_up = _SEGMENT_SECONDS / (time.perf_counter() - began + 1e-9)
        steps = int(np.clip(steps * min(speed_up, 16), 1, 2**30))
    return to_host(progress).trace(np)


_COMPILING = threading.Lock()  # so that threads do not compile the same program side by side


def _over_runs(function: Callable[[Any], Any], batch: Any) -> Any:
    """`vmap`, except that a lone run keeps its real branches."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda v: v[0], batch)))


@functools.partial(jax.jit, static_argnames="structure")
def _begin(
    solver: Solver, problem: Problem, key_words: Array, checkpoints: Array, structure: Any
) -> Progress:
    def begin(words: Array) -> Progress:
        state = solver._init(problem.space, problem.x0, as_key(words), checkpoints[-1], structure)
        return Progress.begin(solver, state, checkpoints)

    return _over_runs(begin, key_words)


@jax.jit
def _advance(
    solver: Solver, problem: Problem, progress: Progress, steps: Array
) -> tuple[Progress, Array]:
    progress = _over_runs(lambda run: run.advance(solver, problem, steps), progress)
    return progress, progress.state.remaining * progress.state.running


def to_host(tree: Any) -> Any:
    """NumPy copies of all leaves; keys become their raw data."""

    def fetch(leaf: Any) -> np.ndarray:
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(leaf) if is_key else leaf)

    return jax.tree.map(fetch, tree)
