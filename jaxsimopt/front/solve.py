"""One optimisation, with honest error bars on its answer."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxsimopt.base.checks import whole_number
from jaxsimopt.core.oracle import SimulationError
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.run import CHECKPOINTS, History, check_solver, checkpoint_budgets
from jaxsimopt.core.solver import Solver
from jaxsimopt.core.status import Status
from jaxsimopt.drivers.batches import run_many
from jaxsimopt.drivers.host_loop import restarting_on_discovery
from jaxsimopt.drivers.progress_bar import progress_bar
from jaxsimopt.engine.streams import Purpose, seed_words
from jaxsimopt.front.estimate import (
    check_problem,
    describe,
    evaluate,
    warn_of_failures,
)
from jaxsimopt.solvers.default import choose_solver
from jaxsimopt.stats.summary import Summary

POST_REPLICATIONS = 1000  # chosen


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

    def __repr__(self) -> str:
        lines = {
            "solver": self.solver.label,
            "replications": f"{self.replications:,}, and {self.post_replications:,} to estimate",
            "status": self.status.message,
        }
        if self.failures:
            lines["failures"] = f"{self.failures:,} replications gave NaN or infinity"
        lines |= {name: text for name, text in self.details.items() if isinstance(text, str)}
        return describe(self, lines)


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
        post_replications: For the final estimate, apart from the budget. The default is 1,000, or
            for a `HostOracle` a tenth of the budget, between 30 and 1,000. With 0, the
            estimates are NaN.
        progress: Whether to show a progress bar; by default, only on a terminal.

    Raises:
        ValueError: If the solver does not fit, the budget is too small for its first step, or
            every replication fails. A `RuntimeWarning` says if no feasible point was found.

    >>> problem = jso.Problem(lambda x, key: (x[0] - 3.0) ** 2, jso.Lattice([0], [20]))
    >>> jso.solve(problem, budget=1000).x
    array([3], dtype=int32)
    """
    (result,) = solve_repeatedly(problem, solver, budget, seed, 1, post_replications, progress)
    if result.status == Status.NO_FEASIBLE_POINT:
        warnings.warn(result.status.message, RuntimeWarning, stacklevel=2)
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
    if post_replications is None:
        few = min(max(budget // 10, 30), POST_REPLICATIONS)
        post_replications = few if problem.external else POST_REPLICATIONS
    post_replications = whole_number("post_replications", post_replications, least=0)
    solver = choose_solver(problem, budget) if solver is None else solver
    check_solver(solver)
    solver = solver.adapted_to(problem)
    solver.check(problem, budget)

    keys = seed_words(seed, Purpose.SEARCH, indices)
    with progress_bar(budget * len(indices), progress, solver.label) as report:
        traces = run_many(solver, problem, keys, checkpoint_budgets(budget, CHECKPOINTS), report)
    statuses = [Status(int(trace.status)) for trace in traces]
    for fatal in (Status.BUDGET_TOO_SMALL, Status.ALL_FAILED):
        if all(status == fatal for status in statuses):
            raise ValueError(f"{solver.label}, with a budget of {budget:,}: {fatal.message}")

    points = np.stack([trace.x for trace in traces])
    keys = seed_words(seed, Purpose.POST_REPLICATION, indices)
    try:
        evaluations = evaluate(problem, points, keys, post_replications)
    except SimulationError as error:
        error.trace, error.solver = traces[0], solver
        raise
    failures = sum(evaluation.failures for evaluation in evaluations)
    warn_of_failures(failures, post_replications * len(indices), "at the answer")
    return [
        Result(
            x=trace.x,
            objective=evaluation.objective,
            constraints=evaluation.constraints,
            feasibility=evaluation.feasibility,
            replications=int(trace.replications),
            post_replications=post_replications,
            failures=int(trace.state.failures),
            status=status,
            history=trace.history,
            solver=solver,
            details=solver.details(trace.state),
        )
        for trace, status, evaluation in zip(traces, statuses, evaluations, strict=True)
    ]
