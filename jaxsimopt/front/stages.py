"""The search of a `solve`: one stage, and one more for each extension of its budget."""

import dataclasses
import functools
import threading
from typing import NamedTuple

import numpy as np

from jaxsimopt.core.problem import Problem
from jaxsimopt.core.run import CHECKPOINTS, Trace, checkpoint_budgets
from jaxsimopt.core.solver import Solver
from jaxsimopt.core.status import Status
from jaxsimopt.drivers.batches import run_many
from jaxsimopt.drivers.fault_search import faults_in_search
from jaxsimopt.drivers.host_loop import run_on_host
from jaxsimopt.drivers.progress_bar import progress_bar
from jaxsimopt.engine.streams import Purpose, seed_words
from jaxsimopt.front.pilot import Events, knowing_events
from jaxsimopt.front.sampling import prepare_sampling
from jaxsimopt.front.watching import Controls, Watcher
from jaxsimopt.solvers.auto import Auto
from jaxsimopt.solvers.wrappers.rescaled import rescaled_where_needed

_EXTENSIONS = 2**31  # derived: the streams of a run's extensions lie past any macroreplication's


class Plan(NamedTuple):
    """An extended run has several budgets. Each stage starts from the last one's answer."""

    problem: Problem
    solver: Solver
    budgets: list[int]
    seed: int
    macroreps: int
    post_replications: int | None
    progress: bool | None
    workers: int  # that the default solver is to keep busy


@dataclasses.dataclass
class Search:
    """How far the runs have come."""

    solver: Solver  # as the user knows it
    running: Solver
    traces: list[Trace] = dataclasses.field(default_factory=list)


def solvers_for(problem: Problem, plan: Plan, events: Events | None) -> tuple[Solver, Solver]:
    solver = plan.solver.adapted_to(problem)
    if isinstance(solver, Auto):
        solver = knowing_events(solver, events)._knowing(workers=plan.workers)
    return solver, rescaled_where_needed(solver, problem.space)


def run_stages(
    plan: Plan,
    search: Search,
    events: Events | None,
    charged: int,
    controls: Controls,
    deadline: float,
) -> None:
    """Leaves its traces in `search`, even if it is interrupted."""
    problem, budget, done = plan.problem, plan.budgets[-1], charged
    checkpoints = checkpoint_budgets(budget, CHECKPOINTS)
    with progress_bar(budget * plan.macroreps, plan.progress, search.solver.label) as bar:
        for stage, end in enumerate(plan.budgets):
            indices = [_EXTENSIONS + stage] if stage else range(plan.macroreps)
            keys, earlier = seed_words(plan.seed, Purpose.SEARCH, indices), search.traces
            solvers = search.solver, search.running
            if stage:
                problem = plan.problem.replace(x0=earlier[0].x)
                solvers = solvers_for(problem, plan, events)
            own = np.clip(checkpoints - done, 0, end - done).astype(np.int32)
            try:
                if plan.macroreps == 1 and (problem.external or controls.any()):
                    watch = Watcher(problem, controls, deadline, bar, done, budget)
                    stop = threading.Event()
                    traces = [run_on_host(solvers[1], problem, keys[0], own, bar, stop, watch)]
                else:
                    meanwhile = functools.partial(prepare_sampling, problem)
                    traces = run_many(solvers[1], problem, keys, own, bar, meanwhile)
            except KeyboardInterrupt as interrupt:
                if plan.macroreps == 1 and (trace := getattr(interrupt, "trace", None)):
                    search.solver, search.running = solvers
                    search.traces = [_joined(earlier, trace, checkpoints, done)]
                raise
            if stage and traces[0].status == Status.BUDGET_TOO_SMALL:
                continue  # what is left over goes to the next extension
            _raise_if_fruitless(problem, solvers[0], end - done + charged * (not stage), traces)
            search.solver, search.running = solvers
            search.traces = [_joined(earlier, trace, checkpoints, done) for trace in traces]
            if traces[0].status >= Status.TIME_LIMIT:
                return
            done = end


def _joined(earlier: list[Trace], trace: Trace, checkpoints: np.ndarray, done: int) -> Trace:
    """The trace of a stage, as that of the whole run."""
    history = trace.history.replace(replications=checkpoints)
    if not earlier:
        return trace.replace(history=history)
    x = np.where((checkpoints <= done)[:, None], earlier[0].history.x, history.x)
    state = trace.state.replace(failures=trace.state.failures + earlier[0].state.failures)
    spent = trace.replications + earlier[0].replications
    return Trace(trace.x, spent, trace.status, state, history.replace(x=x))


def _raise_if_fruitless(problem: Problem, solver: Solver, budget: int, traces: list[Trace]) -> None:
    for fatal in (Status.BUDGET_TOO_SMALL, Status.ALL_FAILED):
        if all(trace.status == fatal for trace in traces):
            cause = fatal == Status.ALL_FAILED and faults_in_search(problem, traces[0].history.x)
            raise ValueError(
                f"{solver.label}, with a budget of {budget:,}: {cause or fatal.message}"
            )
