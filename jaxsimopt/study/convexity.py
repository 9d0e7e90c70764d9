"""Checking that an objective is discretely convex, and bounding how far a point is from optimal."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimopt.core.checks import MAX_REPLICATIONS, in_range, whole_number
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.run import checkpoint_budgets
from jaxsimopt.core.sampling import Request
from jaxsimopt.core.simulate import simulate
from jaxsimopt.core.spaces import Lattice
from jaxsimopt.core.streams import Purpose, as_key, seed_words
from jaxsimopt.solvers.convex.minorant import Minorant
from jaxsimopt.solvers.convex.region import Region, checked_region
from jaxsimopt.study.batch import run_many
from jaxsimopt.study.estimate import check_problem

_LEAST_ITERATIONS = 100  # for the normal approximation behind a gap bound
_MOST_POINTS = 20_000  # for an exact check
_BATCHES = 32  # at each point of a statistical check
_ROUNDING = 16  # units in the last place that a sum of four values may be out by


@dataclasses.dataclass(frozen=True)
class GapBound:
    """What `gap_bound` returns: with probability `confidence`, x is within `bound` of optimal.

    Attributes:
        estimate: The bound without its margin for noise.

    >>> jso.convex.GapBound(bound=0.5, estimate=0.2, confidence=0.95, replications=1000).bound
    0.5
    """

    bound: float
    estimate: float
    confidence: float
    replications: int


@dataclasses.dataclass(frozen=True, eq=False)
class ConvexityCheck:
    """The outcome of testing f(x) + f(y) >= f(floor((x + y) / 2)) + f(ceil((x + y) / 2)).

    Attributes:
        violated: Whether some pair breaks it. For an oracle, `False` is only a lack of evidence.
        pair: The x and y with the strongest evidence against it; `None` if there are no pairs.
        excess: By how much the right side exceeds the left at that pair.
        p_value: For an oracle, corrected for the number of pairs; `None` for an exact check.

    >>> jso.convex.check_convexity(lambda x: -x[0] ** 2, jso.Lattice([0], [2])).excess
    2.0
    """

    violated: bool
    pair: np.ndarray | None
    excess: float
    pairs: int
    p_value: float | None = None


def gap_bound(
    problem: Problem,
    x: Any,
    *,
    replications: int,
    confidence: float = 0.95,
    multimodular: bool | None = None,
    seed: int = 0,
) -> GapBound:
    """An upper confidence bound on how much worse `x` is than the optimum, however it was found.

    Fresh subgradients, taken along a descent from `x`, average to a plane below the objective. It
    holds if the objective is L-natural convex, or `multimodular`, and rests on the central limit
    theorem for martingales.

    >>> problem = jso.Problem(lambda x, key: x[0] + jax.random.normal(key), jso.Lattice([0], [9]))
    >>> round(jso.convex.gap_bound(problem, [2], replications=1000).bound, 3)
    2.0
    """
    from scipy.special import stdtrit

    check_problem(problem)
    in_range("confidence", confidence, least=0.5, below=1)
    region = _region("gap_bound", problem, multimodular)
    least = _LEAST_ITERATIONS * Minorant.rows(problem.space.dimension)
    replications = whole_number("replications", replications, least=least)
    problem = problem.replace(x0=problem.space.checked(x))
    key, budgets = seed_words(seed, Purpose.ESTIMATE), checkpoint_budgets(replications, 1)
    (trace,) = run_many(Minorant(multimodular), problem, key, budgets, lambda spent: None)
    state = trace.state
    _refuse_failures(int(state.failures))
    plane, covariance = (np.asarray(part, float) for part in (state.plane, state.covariance))
    # Measure from where the plane is best known, which is near where the descent settled.
    here = np.asarray(region.locate(trace.x), float)
    offset = np.linalg.lstsq(covariance[1:, 1:], -covariance[1:, 0])[0]
    pivot = np.clip(here + offset, region.lower, region.upper)
    change = np.eye(len(plane))
    change[0, 1:] = pivot - here
    plane, covariance = change @ plane, change @ covariance @ change.T
    margin = stdtrit(state.iteration, confidence) ** 2 / state.iteration * covariance
    estimate, bound = _deepest_drop(region, pivot, plane, margin)
    return GapBound(max(bound, 0.0), max(estimate, 0.0), confidence, int(trace.replications))


def _deepest_drop(
    region: Region, pivot: np.ndarray, plane: np.ndarray, margin: np.ndarray
) -> tuple[float, float]:
    """The most of `-plane @ z` for z = (1, y - pivot); then with `sqrt(z margin z)` added.

    The plane's error matters only at the optimum, so one margin is enough, but the optimum may be
    anywhere. The second figure is the least of three bounds on that maximum.
    """
    slope, ends = plane[1:], np.stack([region.lower, region.upper]) - pivot
    drop = -plane[0] - (_lowest(region, slope) - slope @ pivot)
    reach, deviations = np.abs(ends).max(axis=0), np.sqrt(np.maximum(np.diagonal(margin), 0))
    steepest = np.sqrt(max(np.linalg.eigvalsh(margin[1:, 1:])[-1], 0))
    by_axis = np.max(deviations[1:] * np.abs(ends) - slope * ends, axis=0).sum()
    bounds = (
        drop + np.sqrt(np.append(1, reach) @ np.abs(margin) @ np.append(1, reach)),
        drop + deviations[0] + steepest * np.linalg.norm(reach),
        -plane[0] + deviations[0] + by_axis,
    )
    return float(drop), float(min(bounds))


def check_convexity(
    function: Callable[[Any], Any], space: Lattice, *, multimodular: bool | None = None
) -> ConvexityCheck:
    """Decide whether a JAX function is L-natural convex, or `multimodular`, on up to 20,000 points.

    It tries every pair of points no more than 2 apart in each coordinate, which is enough.

    >>> check = jso.convex.check_convexity(lambda x: (x[0] + x[1]) ** 2, jso.Lattice([0, 0], 3))
    >>> check.violated, check.pair.tolist()
    (True, [[0, 1], [1, 0]])
    """
    if not callable(function):
        raise TypeError(
            "function must be a function of x. For a Problem, use check_oracle_convexity."
        )
    region = jax.device_get(checked_region("check_convexity", space, multimodular))
    members = _members(region)
    points = np.asarray(region.points(members))
    values = np.asarray(jax.vmap(lambda x: jnp.asarray(function(x), float).reshape(()))(points))
    if not np.isfinite(values).all():
        raise ValueError(f"The function is not finite at {points[~np.isfinite(values)][0]}.")
    # Members come in lexicographic order, so a point is found by bisection on its place value.
    radices = [int(width) + 1 for width in region.widths]
    weights = np.cumprod([1, *radices[:0:-1]], dtype=object)[::-1]
    weights = weights.astype(np.int64) if weights[0] * radices[0] < 2**62 else weights
    members = members - region.lower.astype(int)
    codes, pairs = members @ weights, 0
    worst: tuple[Any, ...] = (-np.inf, 0.0, None)
    for i, member in enumerate(members[:-1]):
        (near,) = np.nonzero((np.abs(members[i + 1 :] - member) <= 2).all(axis=1))
        near += i + 1
        low, high = (
            np.searchsorted(codes, (member + members[near] + up) // 2 @ weights) for up in (0, 1)
        )
        terms = np.stack([values[low], values[high], -values[near], np.full(len(near), -values[i])])
        excess = terms.sum(axis=0, dtype=float)
        beyond = excess - _ROUNDING * np.finfo(values.dtype).eps * np.abs(values).max()
        j, pairs = np.argmax(beyond) if len(near) else None, pairs + len(near)
        if j is not None and beyond[j] > worst[0]:
            worst = beyond[j], excess[j], points[[i, near[j]]]
    return ConvexityCheck(bool(worst[0] > 0), worst[2], float(worst[1]), pairs)


def check_oracle_convexity(
    problem: Problem,
    *,
    replications: int,
    pairs: int = 100,
    significance: float = 0.05,
    multimodular: bool | None = None,
    seed: int = 0,
) -> ConvexityCheck:
    """Test random pairs of points, near and far, by paired t-tests on common random numbers.

    A convex objective is rejected with probability at most about `significance`. A problem that
    maximises is tested for concavity.

    >>> def cost(x, key):
    ...     return (x[0] + x[1]) ** 2 + jax.random.normal(key)
    >>> problem = jso.Problem(cost, jso.Lattice([0, 0], [9, 9]))
    >>> jso.convex.check_oracle_convexity(problem, replications=20_000).violated
    True
    """
    from scipy.special import stdtr

    check_problem(problem)
    in_range("significance", significance, above=0, below=1)
    region = _region("check_oracle_convexity", problem, multimodular)
    rows = 4 * _BATCHES * whole_number("pairs", pairs, most=10_000)
    size = whole_number("replications", replications, least=rows, most=MAX_REPLICATIONS) // rows
    pair_key, sample_key = jax.random.split(as_key(seed_words(seed, Purpose.ESTIMATE)[0]))
    points = np.asarray(_random_pairs(region, jax.random.split(pair_key, pairs)))
    # A pair that is its own two midpoints says nothing.
    informative = ~(points[:, :2] == points[:, 2:3]).all(axis=2).any(axis=1)
    if not informative.any():
        return ConvexityCheck(False, None, 0.0, 0, 1.0)
    offsets = np.arange(pairs * _BATCHES).reshape(pairs, 1, _BATCHES).repeat(4, axis=1) * size
    counts = np.repeat(informative, 4 * _BATCHES) * size
    flat = points.reshape(-1, points.shape[-1]).repeat(_BATCHES, axis=0)
    sample = simulate if problem.external else jax.jit(simulate)
    estimates = sample(problem.blind(), Request(flat, sample_key, counts, offsets.ravel()))
    _refuse_failures(int(np.sum(estimates.failures)))
    means = np.asarray(estimates.mean).reshape(pairs, 4, _BATCHES)[informative]
    excess = np.tensordot(means.astype(float), [-1, -1, 1, 1], (1, 0))
    beyond = excess.mean(axis=1) - _ROUNDING * np.finfo(means.dtype).eps * np.abs(means).max()
    stderr = excess.std(axis=1, ddof=1) / np.sqrt(_BATCHES)
    scores = np.divide(beyond, stderr, where=stderr > 0, out=np.where(beyond > 0, np.inf, -np.inf))
    worst = int(np.argmax(scores))
    p_value = min(float(stdtr(_BATCHES - 1, -scores[worst])) * len(scores), 1.0)  # Bonferroni
    pair = points[informative][worst, :2]
    return ConvexityCheck(
        p_value < significance, pair, float(excess[worst].mean()), len(scores), p_value
    )


def _region(name: str, problem: Problem, multimodular: bool | None) -> Region:
    if problem.constraint_count:
        raise ValueError(f"{name} does not handle stochastic constraints.")
    return jax.device_get(checked_region(name, problem.space, multimodular))


def _refuse_failures(failures: int) -> None:
    if failures:
        raise ValueError(
            f"{failures:,} replications returned NaN or infinity, but a convex objective must be "
            "finite on the whole space. Narrow the bounds, or mend the oracle."
        )


def _lowest(region: Region, slope: np.ndarray) -> float:
    """The least value of `slope @ y` over the region."""
    if region.box or not slope.any():
        return float(np.minimum(slope * region.lower, slope * region.upper).sum())
    from scipy.optimize import Bounds, LinearConstraint, milp

    rises = LinearConstraint(
        np.eye(len(slope)) - np.eye(len(slope), k=-1), region.least_rise, region.most_rise
    )
    unit = np.abs(slope).max()  # the solver's tolerances are absolute
    return (
        unit * milp(slope / unit, constraints=rises, bounds=Bounds(region.lower, region.upper)).fun
    )


def _members(region: Region) -> np.ndarray:
    """All of them, in lexicographic order. Every limit is attained, so no prefix is a dead end."""
    members = np.zeros((1, 1), int)
    for limits in zip(region.lower, region.upper, region.least_rise, region.most_rise, strict=True):
        low = np.maximum(limits[0], members[:, -1] + limits[2]).astype(int)
        counts = np.minimum(limits[1], members[:, -1] + limits[3]).astype(int) - low + 1
        if counts.sum() > _MOST_POINTS:
            raise ValueError(
                f"The exact check is limited to {_MOST_POINTS:,} points. Narrow the space, or "
                "sample it with check_oracle_convexity."
            )
        values = np.arange(counts.sum()) + np.repeat(low - np.cumsum(counts) + counts, counts)
        members = np.column_stack([members.repeat(counts, axis=0), values])
    return members[:, 1:]


@jax.jit
def _random_pairs(region: Region, keys: Any) -> Any:
    """For each key, the lattice's points x and y, and their two midpoints."""

    def member(y: Any) -> Any:
        return jnp.floor(region.project(y) + 0.5)

    def pair(key: Any) -> Any:
        draws = jax.random.uniform(key, (2 + 3 * len(region.lower),))
        (breadth, reach), (place, move, spread) = draws[:2], draws[2:].reshape(3, -1)
        first = member(region.lower - 0.5 + place * (region.widths + 1))
        # Moving only a few coordinates keeps the curvature of the rest from hiding a violation.
        few = jnp.argsort(jnp.argsort(spread)) < 2 * len(spread) ** (breadth**4)
        distance = 1.5 * (region.diameter + 1) ** (reach**2)
        second = member(first + few * distance * (2 * move - 1))
        middle = (first + second) / 2
        return region.points(jnp.stack([first, second, jnp.floor(middle), jnp.ceil(middle)]))

    return jax.vmap(pair)(keys)
