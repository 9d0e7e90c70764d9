"""Estimating a point's performance on fresh replications."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from jaxsimopt.base.checks import whole_number
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.request import Estimates, Request
from jaxsimopt.core.simulate import simulate
from jaxsimopt.core.status import Status
from jaxsimopt.drivers.host_loop import restarting_on_discovery
from jaxsimopt.engine.streams import Purpose, seed_words
from jaxsimopt.stats.summary import Summary, feasibility, pool_rows

_BATCHES = 256  # fitted: enough rows for the widest chunks; their means also show any correlation


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """What `estimate` returns.

    Attributes:
        feasibility: The probability that every constraint's true mean is <= 0.
        failures: Replications left out because they gave NaN or infinity.

    >>> problem = jso.Problem(lambda x, key: (x[0], x[0] - 5), jso.Box([0], [9]))
    >>> jso.estimate(problem, [2], replications=10).feasibility
    1.0
    """

    x: np.ndarray
    objective: Summary
    constraints: Summary
    feasibility: float
    replications: int
    failures: int

    def __repr__(self) -> str:
        return describe(self, {"replications": f"{self.replications:,}"})


@restarting_on_discovery
def estimate(problem: Problem, x: Any, *, replications: int, seed: int = 0) -> Evaluation:
    """Estimate the objective and constraints at `x`.

    Calls with one seed share their random numbers, which sharpens comparisons between points.

    >>> problem = jso.Problem(lambda x, key: x[0] + jax.random.normal(key), jso.Box([0], [9]))
    >>> round(jso.estimate(problem, [2], replications=10_000).objective.mean, 1)
    2.0
    """
    check_problem(problem)
    replications = whole_number("replications", replications, least=2)
    x = np.asarray(problem.space.checked(x), problem.space.dtype)
    (evaluation,) = evaluate(problem, x[None], seed_words(seed, Purpose.ESTIMATE), replications)
    if evaluation.failures == replications:
        raise ValueError(f"At x = {x}: {Status.ALL_FAILED.message}")
    warn_of_failures(evaluation.failures, replications, "at this point")
    return evaluation


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        hint = " Call it to build one." if callable(problem) else ""
        raise TypeError(f"Expected a Problem(oracle, space), not {problem!r}.{hint}")


def evaluate(
    problem: Problem, points: np.ndarray, key_words: np.ndarray, replications: int
) -> list[Evaluation]:
    """Evaluate each point on the stream in the same row of `key_words`."""
    offsets = replications * np.arange(_BATCHES + 1, dtype=np.int64) // _BATCHES
    sample = _sample if problem.external else _compiled_sample
    evaluations = []
    for x, words in zip(points, key_words, strict=True):
        batches = jax.device_get(sample(problem.blind(), x, words, offsets.astype(np.int32)))
        mean, stderr, count = pool_rows(batches)
        sign = -1 if problem.maximize else 1
        evaluations.append(
            Evaluation(
                x=x,
                objective=Summary.of(sign * mean[0] + 0.0, stderr[0], count),
                constraints=Summary.of(mean[1:], stderr[1:], count),
                feasibility=feasibility(batches),
                replications=replications,
                failures=replications - count,
            )
        )
    return evaluations


def _sample(problem: Problem, x: Any, key_words: Any, offsets: Any) -> Estimates:
    points = x[None].repeat(_BATCHES, axis=0)
    return simulate(problem, Request(points, key_words, offsets[1:] - offsets[:-1], offsets[:-1]))


_compiled_sample = jax.jit(_sample)


def warn_of_failures(failures: int, replications: int, where: str) -> None:
    if failures:
        warnings.warn(
            f"{failures:,} of {replications:,} replications {where} returned NaN or infinity. "
            "The estimates leave them out, and so may be biased.",
            RuntimeWarning,
            stacklevel=3,
        )


def describe(outcome: Any, extra: dict[str, str]) -> str:
    """A table of a point, its estimates and any further lines."""
    lines = {"x": np.array2string(outcome.x, precision=6), "objective": repr(outcome.objective)}
    if np.size(outcome.constraints.mean):
        lines["constraints"] = repr(outcome.constraints)
        lines["feasibility"] = f"{outcome.feasibility:.3f}"
    body = "".join(f"\n  {name:<13}{text}" for name, text in (lines | extra).items())
    return type(outcome).__name__ + body
