"""One optimisation, with honest error bars on its answer."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsimopt.base.checks import MAX_REPLICATIONS, whole_number
from jaxsimopt.core.oracle import SimulationError
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.run import CHECKPOINTS, History, Trace, check_solver, checkpoint_budgets
from jaxsimopt.core.solver import Solver
from jaxsimopt.core.status import Status
from jaxsimopt.drivers.batches import run_many
from jaxsimopt.drivers.host_loop import restarting_on_discovery
from jaxsimopt.drivers.progress_bar import progress_bar
from jaxsimopt.engine.streams import Purpose, seed_words
from jaxsimopt.front import cautions
from jaxsimopt.front.estimate import (
    check_problem,
    describe,
    summarise,
    warn_of_failures,
)
from jaxsimopt.front.pilot import HOST_PILOT, Events, find_events
from jaxsimopt.front.sampling import batch_sizes, prepare_sampling, sample_batches
from jaxsimopt.solvers.candidates.parts.among import AmongCandidates
from jaxsimopt.solvers.default import choose_solver
from jaxsimopt.solvers.wrappers.rescaled import rescaled_where_needed
from jaxsimopt.stats.summary import CONFIDENCE, Summary

POST_REPLICATIONS = 1000  # chosen
_LEAST_ON_HOST, _SHARE_ON_HOST = 30, 0.1  # chosen: replications, and their share of the budget
_EVENTS = 150  # derived: at the limit, that tell 1.5 times the limit from the limit itself
_MOST_FOR_EVENTS = 10  # limit: times the budget
_START_SHARE = 0.25  # fitted: of a `HostOracle`'s post-replications, for the check of the start
_ROOM_FOR_A_PILOT = 10  # fitted: times its size
_MOSTLY_FAILING = (
    "At every point tried, over a tenth of the replications returned NaN or infinity. Mend the "
    "oracle, or have it return a finite penalty where it fails."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """What `solve` returns, in the user's sign.

    Attributes:
        objective: At `x`, from fresh replications that the search never saw.
        constraints: Likewise, one entry for each stochastic constraint.
        feasibility: The probability, on those replications, that every constraint holds.
        replications: Spent by the search; never more than the budget.
        post_replications: Spent afterwards, on `objective` and `constraints`.
        failures: Replications of the search that gave NaN or infinity.
        solver: The one that ran, which says what `solve` picked if it was given none.
        details: Whatever else that solver reports.
        warnings: What the checks of the answer found wrong, and what to try. `solve` issues each
            as a `RuntimeWarning`.
        check_replications: Spent on those checks, besides. It is 0 for a `HostOracle`, whose
            checks come out of `post_replications`.

    >>> problem = jso.Problem(lambda x, key: (x[0] - 3.0) ** 2, jso.Lattice([0], [20]))
    >>> result = jso.solve(problem, jso.solvers.RSPLINE(), budget=100)
    >>> result.objective.interval, result.status.name
    ((0.0, 0.0), 'BUDGET_SPENT')
    """

    x: np.ndarray
    objective: Summary
    constraints: Summary
    feasibility: float
    replications: int
    post_replications: int
    failures: int
    status: Status
    history: History
    solver: Solver
    details: dict[str, Any]
    warnings: tuple[str, ...] = ()
    check_replications: int = 0

    def __repr__(self) -> str:
        lines = {
            "solver": self.solver.label,
            "replications": f"{self.replications:,}, and {self.post_replications:,} to estimate",
            "status": status_text(self.status, np.size(self.constraints.mean)),
        }
        if self.failures:
            lines["failures"] = f"{self.failures:,} replications gave NaN or infinity"
        lines |= {name: text for name, text in self.details.items() if isinstance(text, str)}
        return describe(self, lines) + "".join(f"\n  WARNING      {w}" for w in self.warnings)


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    budget: int,
    seed: int = 0,
    post_replications: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Search with at most `budget` replications, then estimate the answer afresh.

    Args:
        solver: By default, one that fits the problem and the budget.
        post_replications: For the final estimate, apart from the budget. The default is 1,000, and
            more for a chance constraint on a rare event; or for a `HostOracle` a tenth of the
            budget, between 30 and 1,000. With 0, the estimates are NaN and nothing is checked.
        progress: Whether to show a progress bar; by default, only on a terminal.

    Raises:
        ValueError: If the solver does not fit, the budget is too small for its first step, or
            every replication fails. A `RuntimeWarning` says if the answer breaks a constraint, is
            worse than the start, or is otherwise in doubt.

    >>> problem = jso.Problem(lambda x, key: (x[0] - 3.0) ** 2, jso.Lattice([0], [20]))
    >>> jso.solve(problem, budget=1000).x
    array([3], dtype=int32)
    """
    (result,) = solve_repeatedly(problem, solver, budget, seed, 1, post_replications, progress)
    for words in result.warnings:
        warnings.warn(words, RuntimeWarning, stacklevel=2)
    return result


@restarting_on_discovery
def solve_repeatedly(
    problem: Problem,
    solver: Solver | None,
    budget: int,
    seed: int,
    macroreps: int,
    post_replications: int | None = None,
    progress: bool | None = None,
) -> list[Result]:
    """Independent runs in one batch. The first is the run that `solve` makes with this seed."""
    check_problem(problem)
    budget = whole_number("budget", budget)
    indices = range(whole_number("macroreps", macroreps, most=100_000))
    keys, automatic = seed_words(seed, Purpose.SEARCH, indices), solver is None
    if post_replications is not None:
        post_replications = whole_number("post_replications", post_replications, least=0)
    affordable = automatic and budget >= _ROOM_FOR_A_PILOT * HOST_PILOT
    events, pilot = None, 0
    if problem.constraint_count and (affordable or not problem.external):
        events, pilot = find_events(problem)
    charged = pilot if problem.external else 0
    if solver is None:
        solver = running = choose_solver(problem, budget - charged, events)
    else:
        check_solver(solver)
        solver = solver.adapted_to(problem)
        running = rescaled_where_needed(solver, problem.space)
    solver.check(problem, budget)

    checkpoints = checkpoint_budgets(budget, CHECKPOINTS)
    with progress_bar(budget * len(indices), progress, solver.label) as report:
        own, meanwhile = np.maximum(checkpoints - charged, 0), lambda: prepare_sampling(problem)
        traces = run_many(running, problem, keys, own, report, meanwhile)
    for fatal in (Status.BUDGET_TOO_SMALL, Status.ALL_FAILED):
        if all(trace.status == fatal for trace in traces):
            raise ValueError(f"{solver.label}, with a budget of {budget:,}: {fatal.message}")

    if post_replications is None:
        post_replications = _usual_post_replications(problem, budget, events)
    results = []
    for trace, words in zip(
        traces, seed_words(seed, Purpose.POST_REPLICATION, indices), strict=True
    ):
        try:
            result = _judged(problem, running, trace, words, post_replications, events, automatic)
        except SimulationError as error:
            error.trace, error.solver = trace, running
            raise
        results.append(
            dataclasses.replace(
                result,
                solver=solver,
                replications=result.replications + charged,
                check_replications=result.check_replications + pilot - charged,
                history=trace.history.replace(replications=checkpoints),
            )
        )
    return results


def _usual_post_replications(problem: Problem, budget: int, events: Events | None) -> int:
    if problem.external:
        return min(max(int(_SHARE_ON_HOST * budget), _LEAST_ON_HOST), POST_REPLICATIONS)
    rarest = 1.0 if events is None else np.min(events.limits, initial=1, where=events.limits > 0)
    wanted = min(round(_EVENTS / rarest), _MOST_FOR_EVENTS * budget, MAX_REPLICATIONS // 2)
    return max(wanted, POST_REPLICATIONS)


def _judged(
    problem: Problem,
    solver: Solver,
    trace: Trace,
    words: np.ndarray,
    replications: int,
    events: Events | None,
    automatic: bool,
) -> Result:
    """Estimate a run's answer afresh, and check it."""
    x, x0 = trace.x, np.asarray(problem.x0, trace.x.dtype)
    moved = np.any(x != x0) and not isinstance(solver, AmongCandidates)
    sizes = at_start = batch_sizes(replications)
    if moved and problem.external:
        # The start gets the answer's first batches, and the two together keep to the number.
        for_start = int(_START_SHARE * replications) * (replications >= 2 / _START_SHARE)
        sizes = batch_sizes(replications - for_start)
        at_start = np.diff(np.minimum(np.cumsum(sizes), for_start), prepend=0)
    batches = sample_batches(problem, x, words, sizes)
    evaluation, events = summarise(problem, x, batches, events)
    warn_of_failures(evaluation.failures, evaluation.replications, "at the answer")

    status = Status(int(trace.status))
    shown_feasible = problem.constraint_count and evaluation.feasibility > CONFIDENCE
    if status == Status.NO_FEASIBLE_POINT and shown_feasible and not evaluation.failures:
        status = Status.BUDGET_SPENT
    details = solver.details(trace.state)
    found, spent = list(_nested(details, "warning")), 0
    if status == Status.NO_FEASIBLE_POINT:
        found.append(status_text(status, problem.constraint_count))
    else:
        found += cautions.about_constraints(evaluation, events, vouched=automatic)
    start = cautions.Comparison(0.0, False)
    if moved and at_start.any():
        with contextlib.suppress(SimulationError):  # then the start is no better
            start = cautions.compare(batches, sample_batches(problem, x0, words, at_start), events)
        found, spent = found + cautions.about_start(start), int(at_start.sum())
    if automatic and not (found or problem.external or events.limits.any()):
        found, more = cautions.about_surroundings(problem, x, batches, words, -start.gain)
        spent += more

    details.pop("warning", None)
    for name in ("gradients", "differences"):
        for text in list(_nested(details, name)):
            details[name] = text
    return Result(
        x=x,
        objective=evaluation.objective,
        constraints=evaluation.constraints,
        feasibility=evaluation.feasibility,
        replications=int(trace.replications),
        post_replications=replications,
        failures=int(trace.state.failures),
        status=status,
        history=trace.history,
        solver=solver,
        details=details,
        warnings=tuple(found),
        check_replications=0 if problem.external else spent,
    )


def _nested(details: dict[str, Any], name: str) -> Iterator[str]:
    """The texts under `name`, in a solver's details and those of the solvers inside it."""
    for key, value in details.items():
        if isinstance(value, dict):
            yield from _nested(value, name)
        elif key == name and isinstance(value, str):
            yield value


def status_text(status: Status, constraints: int) -> str:
    """With no constraints, only failures can make a point infeasible."""
    failing = status == Status.NO_FEASIBLE_POINT and not constraints
    return _MOSTLY_FAILING if failing else status.message
