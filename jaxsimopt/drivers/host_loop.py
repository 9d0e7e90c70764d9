"""Runs whose oracle is outside JAX: a Python loop over the compiled `tell`."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsimopt.core.oracle import ConstraintsDiscovered, SimulationError
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.run import History, Trace
from jaxsimopt.core.simulate import simulate
from jaxsimopt.core.solver import Solver, State
from jaxsimopt.core.spaces.float64 import inside
from jaxsimopt.core.status import Status

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


def restarting_on_discovery(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """A `HostOracle` is taken to have no constraints until its first call shows otherwise."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
        with contextlib.suppress(ConstraintsDiscovered):
            return function(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapped


def run_on_host(
    solver: Solver,
    problem: Problem,
    key_words: np.ndarray,
    checkpoints: np.ndarray,
    report: Callable[[float], Any],
    stop: threading.Event,
) -> Trace:
    """One run, whose solver works in float64 as the simulator does.

    A `SimulationError` leaves with the run so far attached.
    """
    budget = int(checkpoints[-1])
    with jax.enable_x64(True):
        state = solver.init(problem, key_words, budget)  # type: ignore[arg-type]
        on_device = jax.device_put(solver)
        x = np.asarray(solver.recommend(state))
    history, spent = History(checkpoints, np.tile(x, (len(checkpoints), 1))), 0

    def trace(state: State) -> Trace:
        points = inside(problem.space, history.x)
        return Trace(points[-1], spent, int(state.status), state, history.replace(x=points))

    while int(state.status) == Status.RUNNING:
        if stop.is_set():
            raise InterruptedError
        try:
            estimates = simulate(problem, solver.ask(state))
        except SimulationError as error:
            error.trace, error.solver = trace(state), solver
            error.add_note(
                f"The run so far is in this error's `trace`: after {spent:,} replications it "
                f"recommended x = {history.x[-1].tolist()}."
            )
            raise
        with jax.enable_x64(True):
            state = on_device.tell(state, estimates)
            before, spent = spent, int(state.replications)
            history.x[checkpoints >= spent] = np.asarray(solver.recommend(state))
        report(spent - before)
    report(budget - spent)
    return trace(state)
