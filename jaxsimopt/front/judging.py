"""Estimating the answer of a run afresh, and checking it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsimopt.base.checks import MAX_REPLICATIONS
from jaxsimopt.base.precision import working_precision
from jaxsimopt.core.oracle import SimulationError
from jaxsimopt.core.problem import Problem, named
from jaxsimopt.core.run import Trace
from jaxsimopt.core.solver import Solver
from jaxsimopt.core.status import Status
from jaxsimopt.drivers.fault_search import faults_at, faults_in_search
from jaxsimopt.front import cautions
from jaxsimopt.front.estimate import (
    summarise,
    warn_of_failures,
)
from jaxsimopt.front.pilot import Events
from jaxsimopt.front.result import Result, status_text
from jaxsimopt.front.sampling import batch_sizes, sample_batches
from jaxsimopt.solvers.candidates.parts.among import AmongCandidates
from jaxsimopt.stats.summary import CONFIDENCE

POST_REPLICATIONS = 1000  # chosen
_LEAST_ON_HOST, _SHARE_ON_HOST = 30, 0.1  # chosen: replications, and their share of the budget
_EVENTS = 150  # derived: at the limit, that tell 1.5 times the limit from the limit itself
_MOST_FOR_EVENTS = 10  # limit: times the budget
_START_SHARE = 0.25  # fitted: of a `HostOracle`'s post-replications, for the check of the start


def usual_post_replications(problem: Problem, budget: int, events: Events | None) -> int:
    if problem.external:
        return min(max(int(_SHARE_ON_HOST * budget), _LEAST_ON_HOST), POST_REPLICATIONS)
    rarest = 1.0 if events is None else np.min(events.limits, initial=1, where=events.limits > 0)
    wanted = min(round(_EVENTS / rarest), _MOST_FOR_EVENTS * budget, MAX_REPLICATIONS // 2)
    return max(wanted, POST_REPLICATIONS)


def judged(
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
    cause = faults_at(problem, x, words, replications) if evaluation.failures else ""
    warn_of_failures(evaluation.failures, evaluation.replications, "at the answer", cause)

    status = Status(int(trace.status))
    automatic &= status < Status.TIME_LIMIT  # only a finished search vouches for its answer
    shown_feasible = problem.constraint_count and evaluation.feasibility > CONFIDENCE
    if status == Status.NO_FEASIBLE_POINT and shown_feasible and not evaluation.failures:
        status = Status.BUDGET_SPENT
    with working_precision(problem.external):
        details = solver.details(trace.state)
    found, spent = list(_nested(details, "warning")), 0
    if status == Status.NO_FEASIBLE_POINT:
        found.append(status_text(status, problem.constraint_count))
    else:
        found += cautions.about_constraints(evaluation, events, vouched=automatic)
    if failures := int(trace.state.failures):
        cause = faults_in_search(problem, trace.history.x)
        found += [f"{failures:,} replications of the search failed. {cause}"] * bool(cause)
    start = cautions.Comparison(0.0, False)
    if moved and at_start.any():
        with contextlib.suppress(SimulationError):  # then the start is no better
            start = cautions.compare(batches, sample_batches(problem, x0, words, at_start), events)
        found, spent = found + cautions.about_start(start), int(at_start.sum())
    if automatic and not (found or problem.external or events.limits.any()):
        searched = int(trace.state.replications)
        found, more = cautions.about_surroundings(problem, x, batches, words, -start.gain, searched)
        spent += more

    details.pop("warning", None)
    for name in ("gradients", "differences"):
        for text in list(_nested(details, name)):
            details[name] = text
    return Result(
        x=evaluation.x,
        objective=evaluation.objective,
        constraints=evaluation.constraints,
        feasibility=evaluation.feasibility,
        replications=int(trace.replications),
        post_replications=replications,
        failures=int(trace.state.failures),
        status=status,
        history=trace.history.replace(x=named(problem, trace.history.x)),
        solver=solver,
        details=_with_names(problem, details),
        warnings=tuple(found),
        check_replications=0 if problem.external else spent,
    )


def _with_names(problem: Problem, details: dict[str, Any]) -> dict[str, Any]:
    """Solvers report points under "x"."""

    def shown(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return _with_names(problem, value)
        is_point = name == "x" and np.shape(value)[-1:] == (problem.space.dimension,)
        return named(problem, value) if is_point else value

    return {name: shown(name, value) for name, value in details.items()}


def _nested(details: dict[str, Any], name: str) -> Iterator[str]:
    """The texts under `name`, in a solver's details and those of the solvers inside it."""
    for key, value in details.items():
        if isinstance(value, dict):
            yield from _nested(value, name)
        elif key == name and isinstance(value, str):
            yield value
