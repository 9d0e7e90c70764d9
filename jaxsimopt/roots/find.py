"""All roots of a noisy system, and all stationary points of a noisy objective."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsimopt.base.checks import whole_number
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Box
from jaxsimopt.engine.streams import Purpose, seed_words
from jaxsimopt.front.estimate import check_problem, evaluate, warn_of_failures
from jaxsimopt.front.solve import POST_REPLICATIONS
from jaxsimopt.roots.restarts import RootSet, search
from jaxsimopt.stats.summary import CONFIDENCE, Summary

_CLEAR = 3.0  # fitted: standard errors by which a curvature must differ from 0 to have a sign
_ROUNDING = 100  # a limit: units in the last place by which a scaled curvature may be out
_MANY_UNFINISHED = 0.25  # a limit: the share of restarts cut short that earns a warning
_SHOWN = 20  # a limit: rows of a repr


@dataclasses.dataclass(frozen=True, eq=False)
class Roots:
    """What `find_roots` returns. The arrays have a row for each root, in lexicographic order.

    Attributes:
        stderr: Of each coordinate, by the delta method.
        interval: Their 95% intervals, `(low, high)`.
        hits: The restarts that reached each root.
        miss_probability: The estimated chance that one more restart would find a new root.
        restarts: Those made. `failed_restarts` of them reached no root, and the budget cut
            `unfinished_restarts` short.
        sample_size: That of the sample which all restarts shared.
        replications: Oracle calls in all; never more than the budget.

    >>> result = jso.find_roots(lambda x, key: x**2 + 1, jso.Box([-3], [3]), budget=2000)
    >>> result.roots.shape, int(result.hits.sum())
    ((0, 1), 0)
    """

    roots: np.ndarray
    stderr: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]
    hits: np.ndarray
    miss_probability: float
    restarts: int
    failed_restarts: int
    unfinished_restarts: int
    sample_size: int
    replications: int

    def _note(self, row: int) -> str:
        return ""

    def __repr__(self) -> str:
        count = len(self.roots)
        lines = [
            f"{np.array2string(self.roots[row], precision=6)} +- "
            f"[{' '.join(f'{error:.2g}' for error in self.stderr[row])}], hits {self.hits[row]}"
            + self._note(row)
            for row in range(min(count, _SHOWN))
        ]
        lines += ["..."] * (count > _SHOWN)
        lines += [
            f"{self.restarts:,} restarts ({self.failed_restarts:,} failed, "
            f"{self.unfinished_restarts:,} unfinished), {self.replications:,} replications",
            f"chance that one more finds a new root: {self.miss_probability:.2g}",
        ]
        return "\n  ".join([f"{type(self).__name__}: {count} found", *lines])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StationaryPoints(Roots):
    """What `find_stationary_points` returns: the `Roots` of the gradient, classified.

    Attributes:
        kinds: "minimum", "maximum" or "saddle"; or "unclear" if a curvature that would decide it
            is lost in the noise.
        objective: At each point, from fresh replications that are counted apart from the budget.
        best: The row of the lowest minimum, or of the highest maximum if the problem maximises;
            `None` if there is none. A point on the boundary may be better still.

    >>> problem = jso.Problem(lambda x, key: x[0] ** 2, jso.Box([-1], [2]))
    >>> jso.roots.find_stationary_points(problem, budget=2000).kinds
    ('minimum',)
    """

    kinds: tuple[str, ...]
    objective: Summary
    best: int | None

    @property
    def x(self) -> np.ndarray | None:
        """The point in the row `best`."""
        return None if self.best is None else self.roots[self.best]

    def _note(self, row: int) -> str:
        mark = " (best)" if row == self.best else ""
        return f", {self.kinds[row]}{mark}, objective {self.objective.mean[row]:.6g}"


def find_roots(
    oracle: Callable[..., Any],
    space: Box,
    *,
    budget: int,
    seed: int = 0,
    sample_size: int | None = None,
    restarts: int | None = None,
    smallest_basin: float = 0.01,
    starts: Any = "uniform",
    jacobian: str = "auto",
    difference_step: float | None = None,
    refine: bool = True,
) -> Roots:
    """Find every x in the box at which the mean of `oracle(x, key)` is the zero vector.

    Newton's method solves one sample-average system from many starts (Pasupathy). The oracle
    returns one equation for each unknown, and should vary smoothly with x for a fixed key.

    Args:
        budget: A cap on oracle calls. A call with its automatic derivative counts as one.
        sample_size: The paper's m. It and `restarts` follow the logarithmic rule unless given.
        smallest_basin: The rule's u: the least share of the starts that a root is taken to attract.
        starts: "uniform", "sobol", a function of a key that returns a point, or an array of points.
        jacobian: "autodiff" or "differences". "auto" takes differences only if JAX cannot
            differentiate the oracle, or finds a singular Jacobian at every start. Ask for
            "differences" if the oracle has both jumps and smooth parts: autodiff misses the jumps.
        difference_step: As a share of the box's width; by default 0.1 / m^(1/3).
        refine: Spend what the search leaves on a larger sample at the distinct roots.

    >>> def system(x, key):
    ...     return x**2 - 4 + jax.random.normal(key)
    >>> jso.find_roots(system, jso.Box([-5], [5]), budget=50_000).roots.round(1).tolist()
    [[-2.0], [2.0]]
    """
    settings = {
        "sample_size": sample_size,
        "restarts": restarts,
        "smallest_basin": smallest_basin,
        "starts": starts,
        "jacobian": jacobian,
        "difference_step": difference_step,
        "refine": refine,
    }
    return Roots(**_summary(_search(oracle, space, budget, seed, settings)))


def find_stationary_points(
    problem: Problem,
    *,
    budget: int,
    seed: int = 0,
    post_replications: int = POST_REPLICATIONS,
    **settings: Any,
) -> StationaryPoints:
    """Find and classify the roots of the objective's gradient, taken by `jax.grad` of the oracle.

    The oracle must be twice differentiable in x for a fixed key. `settings` are those of
    `jso.find_roots`.

    >>> def cost(x, key):
    ...     return (x[0] ** 2 - 1) ** 2 + x[0] * (0.3 + 0.1 * jax.random.normal(key))
    >>> points = jso.roots.find_stationary_points(jso.Problem(cost, jso.Box([-2], [2])), budget=5e4)
    >>> points.kinds, points.x.round().tolist()
    (('minimum', 'maximum', 'minimum'), [-1.0])
    """
    check_problem(problem)
    post_replications = whole_number("post_replications", post_replications, least=2)
    if problem.constraint_count:
        raise ValueError("Stationary points are defined only without stochastic constraints.")
    found = _search(problem.oracle, problem.space, budget, seed, settings | {"stationary": True})
    summary, rows = _summary(found), found.found
    kinds = tuple(map(_classify, found.jacobian[rows], found.jacobian_stderr[rows]))
    # The search's own sample picks the best, so the fresh one reports it without selection bias.
    sign, wanted = (-1, "maximum") if problem.maximize else (1, "minimum")
    optima = [row for row, kind in enumerate(kinds) if kind == wanted]
    best = min(optima, key=lambda row: sign * float(found.objective[row]), default=None)
    words = seed_words(seed, Purpose.POST_REPLICATION).repeat(len(kinds), axis=0)
    fresh = [e.objective for e in evaluate(problem, summary["roots"], words, post_replications)]
    mean, stderr, low, high = np.reshape(
        [(s.mean, s.stderr, *s.interval) for s in fresh], (-1, 4)
    ).T
    objective = Summary(mean, stderr, (low, high))
    return StationaryPoints(**summary, kinds=kinds, objective=objective, best=best)


def _search(oracle: Any, space: Any, budget: int, seed: int, settings: dict[str, Any]) -> RootSet:
    budget, key = whole_number("budget", budget), seed_words(seed, Purpose.SEARCH)[0]
    found = jax.device_get(search(oracle, space, key, budget, **settings))
    if found.singular_restarts == len(found.roots) and settings.get("jacobian", "auto") == "auto":
        # Indicators and counts have a derivative of 0, however their means vary.
        spent, settings = int(found.replications), settings | {"jacobian": "differences"}
        found = jax.device_get(search(oracle, space, key, budget - spent, **settings))
        found = found.replace(replications=found.replications + spent)
    restarts = len(found.roots)
    if found.failures == restarts * int(found.sample_size) and not found.found.any():
        raise ValueError(
            "The oracle or its Jacobian is NaN or infinite wherever the search went. Check the "
            "oracle, or narrow the box."
        )
    if found.singular_restarts == restarts:
        raise ValueError(
            "The Jacobian is singular at every start, so Newton's method cannot move. Check that "
            "each equation depends on x, and that none repeats another."
        )
    if found.unfinished_restarts > _MANY_UNFINISHED * restarts:
        warnings.warn(
            f"The budget cut {found.unfinished_restarts:,} of {restarts:,} restarts short, so "
            "roots may be missing. Raise it, or lower sample_size or restarts.",
            RuntimeWarning,
            stacklevel=3,
        )
    warn_of_failures(int(found.failures), int(found.replications), "of the search")
    return found


def _summary(found: RootSet) -> dict[str, Any]:
    from scipy.special import stdtrit

    rows = np.asarray(found.found)
    roots, stderr = found.roots[rows], found.stderr[rows]
    reach = stdtrit(found.sample_sizes[rows] - 1, (1 + CONFIDENCE) / 2)[:, None] * stderr
    return {
        "roots": roots,
        "stderr": stderr,
        "interval": (roots - reach, roots + reach),
        "hits": found.hits[rows],
        "miss_probability": float(found.miss_probability),
        "restarts": len(rows),
        "failed_restarts": int(found.failed_restarts),
        "unfinished_restarts": int(found.unfinished_restarts),
        "sample_size": int(found.sample_size),
        "replications": int(found.replications),
    }


def _classify(hessian: np.ndarray, stderr: np.ndarray) -> str:
    # Scaling rows and columns alike keeps the signs, and frees them from the units of x.
    size = np.sqrt(np.abs(np.diagonal(hessian)) + np.diagonal(stderr))
    size = np.outer(*[np.where(size > 0, size, 1)] * 2)
    curvatures = np.linalg.eigvalsh((hessian + hessian.T) / 2 / size)
    # No eigenvalue moves by more than the norm of the error (Weyl).
    doubt = _CLEAR * np.linalg.norm(stderr / size) + _ROUNDING * np.finfo(hessian.dtype).eps
    rising, falling = curvatures > doubt, curvatures < -doubt
    if rising.any() and falling.any():
        return "saddle"
    return "minimum" if rising.all() else "maximum" if falling.all() else "unclear"
