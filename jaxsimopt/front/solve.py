"""One optimisation, with honest error bars on its answer."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxsimopt.base.checks import whole_number
from jaxsimopt.core.oracle import SimulationError
from jaxsimopt.core.problem import Problem, flat, named
from jaxsimopt.core.run import Trace, check_solver
from jaxsimopt.core.solver import Solver
from jaxsimopt.core.status import Status
from jaxsimopt.drivers.host_loop import restarting_on_discovery
from jaxsimopt.engine.streams import Purpose, seed_words
from jaxsimopt.front.estimate import check_problem
from jaxsimopt.front.judging import judged, usual_post_replications
from jaxsimopt.front.pilot import HOST_PILOT, find_events
from jaxsimopt.front.result import Result, table_of_calls
from jaxsimopt.front.resuming import kept_in
from jaxsimopt.front.stages import Plan, Search, run_stages, solvers_for
from jaxsimopt.front.watching import Controls
from jaxsimopt.interop import ledger
from jaxsimopt.solvers.auto import Auto

_ROOM_FOR_A_PILOT = 10  # fitted: times its size


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    budget: int,
    seed: int = 0,
    post_replications: int | None = None,
    progress: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
    callback: Callable[[Any], Any] | None = None,
) -> Result:
    """Search with at most `budget` replications, then estimate the answer afresh.

    Args:
        solver: By default, `Auto()`.
        post_replications: For the final estimate, apart from the budget. The default is 1,000, and
            more for a chance constraint on a rare event; or for a `HostOracle` a tenth of the
            budget, between 30 and 1,000. With 0, the estimates are NaN and nothing is checked.
        progress: Whether to show a progress bar; by default, only on a terminal.
        out: A folder in which each call of a `HostOracle` is recorded as it finishes. The same
            `solve` then carries on after an interruption, a larger budget extends the run, and
            another model, space, solver or seed is refused.
        time_limit: Seconds, after which the search ends with `Status.TIME_LIMIT`. A call under way
            here is not cut short. The default `post_replications` shrink to fit.
        callback: Called after each step with an object that has the recommended `x`, its sample
            mean `objective` (NaN if it has none), `replications`, `budget` and `seconds`. A true
            answer ends the search with `Status.STOPPED`.

    Raises:
        KeyboardInterrupt: On Ctrl-C, with the `result` so far as an attribute once there is one.
        ValueError: If the solver does not fit, the budget is too small for its first step, or
            every replication fails. A `RuntimeWarning` says if the answer breaks a constraint, is
            worse than the start, or is otherwise in doubt.

    >>> problem = jso.Problem(lambda x, key: (x[0] - 3.0) ** 2, jso.Lattice([0], [20]))
    >>> jso.solve(problem, budget=1000).x
    array([3], dtype=int32)
    """
    controls = Controls(out, time_limit, callback)
    (result,) = solve_repeatedly(
        problem, solver, budget, seed, 1, post_replications, progress, controls
    )
    for words in result.warnings:
        warnings.warn(words, RuntimeWarning, stacklevel=2)
    return result


def solve_repeatedly(
    problem: Problem,
    solver: Solver | None,
    budget: int,
    seed: int,
    macroreps: int,
    post_replications: int | None = None,
    progress: bool | None = None,
    controls: Controls | None = None,
) -> list[Result]:
    """Independent runs in one batch. The first is the run that `solve` makes with this seed."""
    check_problem(problem)
    problem = flat(problem)
    solver = Auto() if solver is None else solver
    check_solver(solver)
    budget, controls = whole_number("budget", budget), controls or Controls()
    seed = whole_number("seed", seed, least=0, most=2**64 - 1)
    macroreps = whole_number("macroreps", macroreps, most=100_000)
    if post_replications is not None:
        post_replications = whole_number("post_replications", post_replications, least=0)
    if macroreps > 1 and controls.any():
        raise ValueError("A folder or a time limit is for one run. For many, use sweep.")
    book = ledger.Ledger()
    with contextlib.ExitStack() as stack:
        budgets, workers = [budget], (problem.external and problem.oracle.workers) or 1
        if controls.out is not None:
            folder = Path(controls.out)
            budgets, workers = stack.enter_context(
                kept_in(folder, problem, solver, budget, seed, book)
            )
        stack.enter_context(ledger.in_force(book if macroreps == 1 else None))
        plan = Plan(problem, solver, budgets, seed, macroreps, post_replications, progress, workers)
        return _solved(plan, controls, book)


@restarting_on_discovery
def _solved(plan: Plan, controls: Controls, book: ledger.Ledger) -> list[Result]:
    problem, budget = plan.problem, plan.budgets[-1]
    automatic = isinstance(plan.solver, Auto)
    affordable = automatic and plan.budgets[0] >= _ROOM_FOR_A_PILOT * HOST_PILOT
    events, pilot = None, 0
    if problem.constraint_count and (affordable or not problem.external):
        events, pilot = find_events(problem)
    charged = pilot if problem.external else 0
    search = Search(*solvers_for(problem, plan, events))
    search.solver.check(problem, plan.budgets[0])

    def result(trace: Trace, run: int, replications: int) -> Result:
        words = seed_words(plan.seed, Purpose.POST_REPLICATION, [run])[0]
        found = judged(problem, search.running, trace, words, replications, events, automatic)
        recorded = problem.external and plan.macroreps == 1 and book.entries()
        return dataclasses.replace(
            found,
            solver=search.solver,
            # The calls of a step that was cut short were made too.
            replications=book.count(ledger.SEARCH) if recorded else found.replications + charged,
            check_replications=found.check_replications + pilot - charged,
            _evaluations=functools.partial(table_of_calls, recorded, problem) if recorded else None,
        )

    try:
        book.deadline = controls.search_deadline(
            problem.external and plan.post_replications is None
        )
        run_stages(plan, search, events, charged, controls, book.deadline)
        book.deadline, book.purpose = np.inf, ledger.ESTIMATE
        replications = plan.post_replications
        if replications is None:
            replications = controls.affordable(
                usual_post_replications(problem, budget, events), book
            )
        return [result(trace, run, replications) for run, trace in enumerate(search.traces)]
    except SimulationError as error:
        if error.trace is None and search.traces:
            error.trace, error.solver = search.traces[0], search.running
        if (trace := error.trace) is not None and isinstance(trace.x, np.ndarray):
            history = trace.history.replace(x=named(problem, trace.history.x))
            error.trace = trace.replace(x=named(problem, trace.x), history=history)
        raise
    except KeyboardInterrupt as interrupt:
        if search.traces and plan.macroreps == 1:
            so_far = result(search.traces[0].replace(status=Status.INTERRUPTED), 0, 0)
            interrupt.result = so_far  # type: ignore[attr-defined]
            interrupt.add_note(f"The best so far is this exception's `result`:\n{so_far}")
        raise
