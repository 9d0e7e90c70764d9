"""Simulators written in ordinary Python."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsimopt.base.checks import whole_number
from jaxsimopt.core.oracle import ConstraintsDiscovered, ExternalOracle, SimulationError, as_vector
from jaxsimopt.core.request import Estimates, Request
from jaxsimopt.core.snapshot import global_generators
from jaxsimopt.interop.frozen_draws import WATCHED, Use, Watch

_TASKS = 64  # a limit: tasks for one round on an executor
_ROUND = 2**16  # a limit: replications held in memory at once, for each row
_INTEGER_SEED = (
    " Its second argument is a NumPy Generator; if it needs an integer seed, use "
    "int(rng.integers(2**32))."
)

Call = tuple[np.ndarray, list[int]]  # a point, and the seed of one replication
Outcome = tuple[np.ndarray, Use | None]


class _WrongOutput(SimulationError, TypeError, ValueError):
    """The simulator returned something other than its numbers."""


class HostOracle(ExternalOracle):
    """Wraps `fn(x: np.ndarray, rng: np.random.Generator)`, to stand where an oracle stands.

    `fn` returns what an oracle returns. If it draws all its random numbers from `rng`, points are
    compared on common random numbers and runs can be repeated.

    Args:
        constraints: How many stochastic constraints `fn` returns. The front doors find out if it
            is not given, at the cost of one call that is not counted.
        executor: A `concurrent.futures` executor or a Dask client, to run the replications of each
            step in parallel. The results do not depend on it.

    >>> def simulator(x, rng):
    ...     return (x[0] - 3) ** 2 + rng.normal()
    >>> problem = jso.Problem(jso.HostOracle(simulator), jso.Lattice([0], [20]))
    >>> jso.solve(problem, jso.solvers.RSPLINE(), budget=200).x
    array([3], dtype=int32)
    """

    def __init__(
        self,
        fn: Callable[[np.ndarray, np.random.Generator], Any],
        *,
        constraints: int | None = None,
        executor: Any = None,
    ) -> None:
        _check_function(fn)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be an Executor or a Dask client, not {executor!r}.")
        self.fn, self.executor = fn, executor
        self._settled, self._watch = constraints is not None, Watch()
        self.constraint_count = whole_number("constraints", constraints or 0, least=0)

    def __repr__(self) -> str:
        return f"HostOracle({getattr(self.fn, '__name__', self.fn)})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"executor": None, "_watch": Watch()}  # a worker runs its replications

    def simulate(self, request: Request, maximize: bool) -> Estimates:
        if request.gradients:
            raise ValueError(
                "The solver asks for gradients, which a HostOracle does not have. Use finite "
                "differences, or step `solver.adapted_to(problem)`."
            )
        points, words = np.asarray(request.points), np.asarray(jax.random.key_data(request.keys))
        points = points.astype(np.float64 if points.dtype.kind == "f" else np.int64)
        counts, offsets = np.asarray(request.counts), np.asarray(request.offsets)
        total = None
        for done in range(0, max(1, int(counts.max())), _ROUND):
            sizes = np.clip(counts - done, 0, _ROUND)
            calls = [
                (points[row], [*words[row].tolist(), int(offsets[row]) + done + j])
                for row in np.flatnonzero(sizes)
                for j in range(sizes[row])
            ]
            values = self._replicate(calls)
            values[:, 0] *= -1 if maximize else 1
            latest = Estimates.from_samples(np.split(values, np.cumsum(sizes)[:-1]))
            with jax.enable_x64(True):
                total = latest if total is None else jax.device_get(total.merge(latest))
        assert total is not None
        return total

    def _replicate(self, calls: list[Call]) -> np.ndarray:
        outcomes: list[Outcome] = []
        watched, rest = self._watch.wanted, calls
        if calls and not self._settled:
            outcomes, rest = _run_calls(self.fn, calls[:1], watched), calls[1:]
            self._note(calls, outcomes)
            self._settle(len(outcomes[0][0]) - 1)
        if self.executor is None or len(rest) < 2:
            outcomes += _run_calls(self.fn, rest, watched)
        else:
            size = -(-len(rest) // _TASKS)
            futures = [
                self.executor.submit(_run_calls, self.fn, rest[i : i + size], watched - i)
                for i in range(0, len(rest), size)
            ]
            try:
                outcomes += [outcome for future in futures for outcome in future.result()]
            except BaseException:
                for future in futures:
                    future.cancel()
                raise
        for call, (output, _) in zip(calls, outcomes, strict=True):
            if len(output) - 1 != self.constraint_count:
                raise _failure(
                    _WrongOutput,
                    f"The simulator returned {len(output) - 1} constraints where "
                    f"{self.constraint_count} were expected (it must return the same number every "
                    "time)",
                    call,
                )
        values = np.array([output for output, _ in outcomes]).reshape(-1, 1 + self.constraint_count)
        self._note(calls, outcomes)
        self._watch.review(self.fn, calls, values)
        return values

    def _note(self, calls: list[Call], outcomes: list[Outcome]) -> None:
        for (_, seed), (_, use) in zip(calls[: WATCHED + 1], outcomes, strict=False):
            if use is not None:
                self._watch.uses.setdefault(tuple(seed), use)

    def _settle(self, constraints: int) -> None:
        self.constraint_count, self._settled = constraints, True
        if constraints:
            raise ConstraintsDiscovered(
                f"The simulator returns {constraints} constraints. To step a solver by hand, say "
                f"so first: HostOracle(fn, constraints={constraints})."
            )


def _check_function(fn: Any) -> None:
    try:
        inspect.signature(fn).bind("x", "rng")
    except TypeError:
        raise TypeError(
            "HostOracle needs a function fn(x, rng), where rng is a NumPy Generator; bind other "
            "arguments with functools.partial."
        ) from None
    except ValueError:
        return  # built-ins have no signature


def _run_calls(fn: Callable[..., Any], calls: list[Call], watched: int) -> list[Outcome]:
    outcomes = []
    for index, call in enumerate(calls):
        rng, use = np.random.default_rng(call[1]), None
        if index < watched:
            unused, before = rng.bit_generator.state, global_generators()
        try:
            output = fn(call[0].copy(), rng)
        except Exception as cause:
            hint = _INTEGER_SEED if _wants_a_seed(fn, cause) else ""
            raise _failure(
                SimulationError, f"The simulator raised {cause!r}", call, hint
            ) from cause
        if index < watched:
            spawned = getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0) > 0
            use = Use(spawned or rng.bit_generator.state != unused, before, global_generators())
        try:
            outcomes.append((as_vector(output, np), use))
        except (TypeError, ValueError) as cause:
            hint = f" {cause} For a replication that failed, return NaN."
            raise _failure(_WrongOutput, "The simulator's output is unusable", call, hint) from None
    return outcomes


def _wants_a_seed(fn: Any, cause: Exception) -> bool:
    if not isinstance(cause, TypeError | ValueError):
        return False
    text = str(cause)
    with contextlib.suppress(ValueError, IndexError):
        text += list(inspect.signature(fn).parameters)[1]
    return any(word in text for word in ("Generator", "seed", "Seed", "from dtype('O')"))


def _failure(kind: type[SimulationError], what: str, call: Call, hint: str = "") -> SimulationError:
    x, seed = call
    error = kind(
        f"{what} at x = {x.tolist()}.{hint} To repeat the call, pass it "
        f"rng = np.random.default_rng({seed})."
    )
    error.x, error.seed = x, seed
    return error
