"""The method of random restarts (Pasupathy), as a pure function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.base.branching import in_any_run
from jaxsimopt.base.checks import whole_number
from jaxsimopt.base.pytree import Node, select, take
from jaxsimopt.core.oracle import as_pytree
from jaxsimopt.core.spaces import Box
from jaxsimopt.engine.streams import as_key
from jaxsimopt.roots import newton
from jaxsimopt.roots.newton import CONVERGED, RUNNING, SINGULAR, Restart
from jaxsimopt.roots.plan import checked_starts, draw_starts, split_budget
from jaxsimopt.roots.system import System

_SEARCH_SHARE = 0.7  # fitted: of the budget, planned for the search if roots are to be refined
_SLOW_RESTART = 30  # fitted: evaluations
_REFINING_EVALUATIONS = 3  # fitted: for an average root, and as many to spare
_SAME_STEPS = 4  # fitted: last steps within which two roots are one
_SAME_ERRORS = 0.5  # fitted: and standard errors
_PRIOR_COUNT = 0.5  # a limit: of roots hit once, so that certainty is never claimed


class RootSet(Node):
    """What `search` returns: a row for each restart, the distinct roots first and NaN after them.

    Attributes:
        found: Which rows hold a root. They come in lexicographic order.
        stderr: Of each coordinate of each root.
        hits: The restarts that reached each root.
        sample_sizes: The replications behind each root.
        jacobian: At each root, with `jacobian_stderr`.
        objective: The objective's sample mean at each stationary point; 0 for other systems.
        failed_restarts: Those that reached no root; `singular_restarts` of them could not take a
            first step.
        unfinished_restarts: Those that the budget cut short.
        miss_probability: The estimated chance that one more restart would find a new root.
        failures: Replications that gave NaN or infinity.

    >>> def system(x, key):
    ...     return x**2 - 1
    >>> found = jso.roots.search(system, jso.Box([-3], [3]), jax.random.key(0), 2000)
    >>> int(found.found.sum()), bool(jnp.isnan(found.roots[2:]).all())
    (2, True)
    """

    roots: Array
    found: Array
    stderr: Array
    hits: Array
    sample_sizes: Array
    jacobian: Array
    jacobian_stderr: Array
    objective: Array
    failed_restarts: Array
    singular_restarts: Array
    unfinished_restarts: Array
    miss_probability: Array
    sample_size: Array
    replications: Array
    failures: Array


def search(
    oracle: Callable[[Array, Array], Any],
    space: Box,
    key: Array,
    budget: int,
    *,
    sample_size: int | None = None,
    restarts: int | None = None,
    smallest_basin: float = 0.01,
    starts: Any = "uniform",
    jacobian: str = "auto",
    difference_step: float | None = None,
    refine: bool = True,
    stationary: bool = False,
) -> RootSet:
    """The pure form of `jso.find_roots`, which describes the settings.

    It works under `jit` and `vmap`; the budget and the settings are static. With `stationary`,
    the oracle returns an objective, and the roots are those of its gradient.

    >>> def system(x, key):
    ...     return x**2 - 4 + 0.1 * jax.random.normal(key)
    >>> def roots(key):
    ...     return jso.roots.search(system, jso.Box([-5], [5]), key, 5000).roots[:2, 0]
    >>> jax.vmap(roots)(jax.random.split(jax.random.key(0), 2)).round().tolist()
    [[-2.0, 2.0], [-2.0, 2.0]]
    """
    budget = whole_number("budget", budget)
    starts, restarts = checked_starts(starts, space, restarts)
    system = System.of(oracle, space, jacobian, difference_step, stationary)
    planned = int(_SEARCH_SHARE * budget) if refine else budget
    if sample_size is not None and restarts is not None:
        planned = budget
    sample_size, restarts = split_budget(
        planned, system.cost, sample_size, restarts, smallest_basin
    )
    named = starts if isinstance(starts, str) else None
    given = None if named else as_pytree(starts) if callable(starts) else starts
    return _search(system, given, as_key(key), budget, sample_size, restarts, named, refine)


@functools.partial(jax.jit, static_argnames=("count", "named", "refine"))
def _search(
    system: System,
    given: Any,
    key: Array,
    budget: Any,
    sample_size: Any,
    count: int,
    named: str | None,
    refine: bool,
) -> RootSet:
    start_key, sample_key = jax.random.split(key)
    points = draw_starts(named or given, system.space, count, start_key)
    scale = _scale(system.space, points)
    budget, sample_size = jnp.asarray(budget, jnp.int32), jnp.asarray(sample_size, jnp.int32)

    # The search and the refinement are two turns of one loop, so that the oracle compiles once.
    def stage(carry: tuple[Any, ...], first: Array) -> tuple[tuple[Any, ...], tuple[Array, ...]]:
        known, hits, sizes, spent = carry
        evaluations = _REFINING_EVALUATIONS * (jnp.sum(hits > 0, dtype=jnp.int32) + 1)
        larger = (budget - spent) // system.cost // evaluations
        size = jnp.where(first, sample_size, jnp.maximum(larger, sample_size))
        begun = jax.vmap(newton.begin)(known.x, (hits > 0) & (first | (size > sample_size)))
        reserve = jnp.where(first, _SLOW_RESTART, 1)
        ended, cost, failures = newton.solve(
            system, begun, sample_key, size, budget - spent, scale, reserve
        )
        # A root that there was no budget to refine stands as it was; one that vanishes was noise.
        revised = first | (ended.status >= CONVERGED)
        known = jax.vmap(select)(revised, ended, known)
        hits = _merge(known, jnp.where(known.status == CONVERGED, hits, 0), scale)
        sizes = jnp.where(revised, size, sizes)
        return (known, hits, sizes, spent + cost), (ended.status, failures)

    ones = jnp.ones(count, jnp.int32)
    start = jax.vmap(newton.begin)(points, ones > 0), ones, ones, jnp.zeros((), jnp.int32)
    stages = jnp.array([True, False] if refine else [True])
    (known, hits, sizes, spent), (statuses, failures) = jax.lax.scan(stage, start, stages)

    order = jnp.lexsort((*known.x.T[::-1], hits == 0))
    known, hits, sizes = take((known, hits, sizes), order)
    finished = jnp.sum(statuses[0] != RUNNING)

    def shown(values: Array) -> Array:
        return jax.vmap(jnp.where, (0, 0, None))(hits > 0, values, jnp.nan)

    return RootSet(
        roots=shown(known.x),
        found=hits > 0,
        stderr=shown(known.stderr),
        hits=hits,
        sample_sizes=jnp.where(hits > 0, sizes - known.sample.failures, 0),
        jacobian=shown(known.sample.jacobian),
        jacobian_stderr=shown(known.sample.jacobian_stderr),
        objective=shown(known.sample.objective),
        failed_restarts=finished - jnp.sum(hits),
        singular_restarts=jnp.sum(statuses[0] == SINGULAR),
        unfinished_restarts=count - finished,
        # Good and Turing's estimate, with half a count more so that it never claims certainty.
        miss_probability=(jnp.sum(hits == 1) + _PRIOR_COUNT) / (finished + _PRIOR_COUNT),
        sample_size=sample_size,
        replications=spent,
        failures=jnp.sum(failures),
    )


def _scale(space: Box, starts: Array) -> Array:
    """The box's widths; along an infinite axis, the extent of the starts."""
    width = space.upper - space.lower
    extent = jnp.maximum(jnp.ptp(starts, axis=0), jnp.max(jnp.abs(starts), axis=0))
    return jnp.where(jnp.isfinite(width), width, 2 * jnp.where(extent > 0, extent, 1))


def _merge(restarts: Restart, hits: Array, scale: Array) -> Array:
    """Give the hits of each cluster of equal roots to its most accurate member."""
    error = jnp.max(restarts.resolution / scale[None], axis=1)

    def gather(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, merged = carry
        leader = jnp.argmin(jnp.where(left > 0, error, jnp.inf))
        # The last step was at least the error that remains, even at a multiple root. Roots
        # within half a standard error of each other could not be told apart in any case.
        radius = _SAME_STEPS * (error + error[leader])[:, None] * scale[None]
        radius += _SAME_ERRORS * jnp.minimum(restarts.stderr, restarts.stderr[leader][None])
        same = jnp.all(jnp.abs(restarts.x - restarts.x[leader][None]) <= radius, axis=1)
        same = same.at[leader].set(True)
        total = jnp.sum(left * same, dtype=jnp.int32)
        return left * ~same, merged.at[leader].add(total)

    start = hits, jnp.zeros_like(hits)
    return jax.lax.while_loop(lambda carry: in_any_run(carry[0].any()), gather, start)[1]
