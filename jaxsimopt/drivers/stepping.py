"""One run, with the solver and the oracle compiled apart.

The solver's program depends only on shapes, so it outlives an edit to the model, and the two
compile side by side. The price is two dispatches a step, which a long run escapes by going on in
the fused program.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.request import Estimates, Request
from jaxsimopt.core.run import Progress
from jaxsimopt.core.simulate import simulate
from jaxsimopt.core.solver import Solver
from jaxsimopt.drivers.programs import BOOKKEEPING, RUNS_ONCE, prepare
from jaxsimopt.engine.streams import as_key, wrap_words

# Counted in steps, not seconds: the two programs may round differently, and a seed must not.
_MOST_STEPS = 10_000  # fitted: about as long as the fused program takes to compile
_STEPS_AT_ONCE = 8  # fitted: between looks at the run, each of which waits for it


class Packed(Node):
    """A pytree in one buffer for each dtype, since a dispatch costs time for every array."""

    buffers: list[Array]
    tree: Any = static()
    layout: tuple[tuple[str, tuple[int, ...], bool], ...] = static()

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        keys = [jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key) for leaf in leaves]
        pairs = zip(leaves, keys, strict=True)
        arrays = [jax.random.key_data(leaf) if key else jnp.asarray(leaf) for leaf, key in pairs]
        # Without the barrier, XLA would fuse the whole step into each buffer.
        arrays = jax.lax.optimization_barrier(arrays)
        layout = tuple((a.dtype.name, a.shape, key) for a, key in zip(arrays, keys, strict=True))
        buffers = [
            jnp.concatenate([array.ravel() for array in arrays if array.dtype.name == dtype])
            for dtype in sorted({entry[0] for entry in layout})
        ]
        return cls(buffers, structure, layout)

    def opened(self, as_keys: Callable[[Any], Any] = wrap_words) -> Any:
        """The pytree, with `as_keys` applied to the raw data of each key."""
        buffers = {buffer.dtype.name: buffer for buffer in self.buffers}
        used, leaves = dict.fromkeys(buffers, 0), []
        for dtype, shape, key in self.layout:
            first, used[dtype] = used[dtype], used[dtype] + math.prod(shape)
            leaf = buffers[dtype][first : used[dtype]].reshape(shape)
            leaves.append(as_keys(leaf) if key else leaf)
        return self.tree.unflatten(leaves)


class _Start(Node):
    solver: Solver
    space: Any
    x0: Any
    key_words: Any
    checkpoints: Any
    structure: tuple[int, int, bool] = static()


def _handed_on(solver: Solver, progress: Progress) -> tuple[Array, Packed, Packed]:
    """The budget still to be spent, the next request, and the run."""
    state = progress.state
    return state.remaining * state.running, Packed.of(solver.ask(state)), Packed.of(progress)


def _first_step(start: _Start) -> tuple[Array, Packed, Packed, Packed]:
    solver, key, budget = start.solver, as_key(start.key_words), start.checkpoints[-1]
    state = solver._init(start.space, start.x0, key, budget, start.structure)
    return *_handed_on(solver, Progress.begin(solver, state, start.checkpoints)), Packed.of(solver)


def _oracle_step(problem: Problem, request: Packed) -> Packed:
    opened: Request = request.opened()
    return Packed.of(simulate(problem, opened))


def _solver_step(settings: Packed, run: Packed, answer: Packed) -> tuple[Array, Packed, Packed]:
    solver, progress = settings.opened(), run.opened()
    estimates: Estimates = answer.opened()
    return _handed_on(solver, progress.record(solver, solver.tell(progress.state, estimates)))


def run_apart(
    solver: Solver,
    problem: Problem,
    key_words: np.ndarray,
    checkpoints: np.ndarray,
    report: Callable[[float], Any],
    meanwhile: Callable[[], Any],
) -> Packed:
    """The run's `Progress`: finished, unless it has many steps to go.

    `meanwhile` is called while the programs compile.
    """
    structure = solver._structure(problem, int(checkpoints[-1]))
    start = _Start(solver, problem.space, problem.x0, key_words, checkpoints, structure)
    problem = problem.blind()
    first = prepare(_first_step, start, options=RUNS_ONCE)
    _, request, run, settings = first.outputs
    oracle = prepare(_oracle_step, problem, request)
    step = prepare(_solver_step, settings, run, oracle.outputs, options=BOOKKEEPING)
    meanwhile()

    left, request, run, settings = first(start)
    model = jax.device_put(jax.tree.leaves(problem))
    ask, tell = oracle.on_leaves, step.on_leaves
    asked, held, size = request.buffers, run.buffers, len(request.buffers)
    outstanding, steps = int(checkpoints[-1]), 0
    while True:
        before, outstanding = outstanding, int(left)
        report(before - outstanding)
        if not outstanding or (steps >= _MOST_STEPS and 2 * outstanding > checkpoints[-1]):
            return run.replace(buffers=held)
        for _ in range(_STEPS_AT_ONCE):
            left, *buffers = tell(*settings.buffers, *held, *ask(*model, *asked))
            asked, held = buffers[:size], buffers[size:]
        steps += _STEPS_AT_ONCE
