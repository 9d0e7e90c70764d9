"""How a run ended."""

import enum


class Status(enum.IntEnum):
    """The codes held in `State.status` and `Trace.status`.

    >>> jso.Status(1).name, jso.Status(1).message
    ('BUDGET_SPENT', 'The budget is spent.')
    """

    RUNNING = 0
    BUDGET_SPENT = 1
    CONVERGED = 2
    BUDGET_TOO_SMALL = 3
    NO_FEASIBLE_POINT = 4
    ALL_FAILED = 5
    STALLED = 6
    TIME_LIMIT = 7
    STOPPED = 8
    INTERRUPTED = 9

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The run has not finished.",
    Status.BUDGET_SPENT: "The budget is spent.",
    Status.CONVERGED: "The solver met its stopping rule.",
    Status.BUDGET_TOO_SMALL: "The budget is too small for the solver's first step; raise it.",
    Status.NO_FEASIBLE_POINT: (
        "No feasible point was found; the answer is the least infeasible one seen. Check that the "
        "constraints can be met (feasible means a mean <= 0), or raise the budget."
    ),
    Status.ALL_FAILED: (
        "Every replication returned NaN or infinity. Check the oracle, or give an x0 where it is "
        "finite."
    ),
    Status.STALLED: "The solver found nothing more to simulate.",
    Status.TIME_LIMIT: "The time limit ended the search before the budget was spent.",
    Status.STOPPED: "The callback ended the search before the budget was spent.",
    Status.INTERRUPTED: "The run was interrupted; its answer has not been estimated afresh.",
}
