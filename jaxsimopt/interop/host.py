"""Simulators written in ordinary Python."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsimopt.base.checks import whole_number
from jaxsimopt.core.oracle import ConstraintsDiscovered, ExternalOracle, SimulationError, as_vector
from jaxsimopt.core.request import Estimates, Request

_TASKS = 64  # a limit: tasks for one round on an executor
_ROUND = 2**16  # a limit: replications held in memory at once, for each row

Call = tuple[np.ndarray, list[int]]  # a point, and the seed of one replication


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
        self._settled = constraints is not None
        self.constraint_count = whole_number("constraints", constraints or 0, least=0)

    def __repr__(self) -> str:
        return f"HostOracle({getattr(self.fn, '__name__', self.fn)})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"executor": None}  # a sweep's worker runs its replications itself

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
            total = latest if total is None else total.merge(latest)
        assert total is not None
        return total

    def _replicate(self, calls: list[Call]) -> np.ndarray:
        outputs: list[np.ndarray] = []
        if calls and not self._settled:
            outputs, calls = _run_calls(self.fn, calls[:1]), calls[1:]
            self._settle(len(outputs[0]) - 1)
        if self.executor is None or len(calls) < 2:
            outputs += _run_calls(self.fn, calls)
        else:
            size = -(-len(calls) // _TASKS)
            parts = (calls[first : first + size] for first in range(0, len(calls), size))
            futures = [self.executor.submit(_run_calls, self.fn, part) for part in parts]
            try:
                outputs += [output for future in futures for output in future.result()]
            except BaseException:
                for future in futures:
                    future.cancel()
                raise
        if wrong := {len(output) - 1 for output in outputs} - {self.constraint_count}:
            raise ValueError(
                f"The simulator returned {min(wrong)} constraints where {self.constraint_count} "
                "were expected; it must return the same number every time."
            )
        return np.array(outputs).reshape(-1, 1 + self.constraint_count)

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


def _run_calls(fn: Callable[..., Any], calls: list[Call]) -> list[np.ndarray]:
    outputs = []
    for x, seed in calls:
        try:
            output = fn(x.copy(), np.random.default_rng(seed))
        except Exception as cause:
            error = SimulationError(
                f"The simulator raised {cause!r} at x = {x.tolist()}. To repeat the call, pass it "
                f"rng = np.random.default_rng({seed})."
            )
            error.x, error.seed = x, seed
            raise error from cause
        outputs.append(as_vector(output, np))
    return outputs
