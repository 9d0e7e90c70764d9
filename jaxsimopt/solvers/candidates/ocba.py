"""Optimal computing budget allocation (Chen, Lin, Yücesan and Chick 2000)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import in_range
from jaxsimopt.core.request import Estimates, Request
from jaxsimopt.core.solver import State
from jaxsimopt.solvers.candidates.parts.among import AmongCandidates

_EVEN_SHARE = (
    0.05  # fitted: of the effort, so that a variance first seen as 0 is not believed for ever
)


class OCBAState(State):
    estimates: Estimates
    streams: Array


class OCBA(AmongCandidates):
    """Spend the whole budget so as to make picking the best of `candidates` most likely.

    A candidate's share grows with its variance and its nearness to the best. The rule assumes
    independent samples, so no random numbers are shared. It gives no guarantee.

    Args:
        candidates: The points to choose among, one to a row; on a `Mixed` space, dicts.
        first_stage: Replications of each candidate before the rule applies.
        growth: The factor by which the total grows in each round.

    >>> problem = jso.Problem(lambda x, key: x[0] + jax.random.normal(key), jso.Box([0], [9]))
    >>> jso.solve(problem, jso.solvers.OCBA([3, 1, 2]), budget=300).x.tolist()
    [1.0]
    """

    first_stage: int = 10
    growth: float = 1.1

    def __post_init__(self) -> None:
        super().__post_init__()
        in_range("first_stage", self.first_stage, least=2)
        in_range("growth", self.growth, above=1)

    def start(self, state: State, key: Array) -> OCBAState:
        points = self._points(state)
        estimates, streams = Estimates.empty(len(points), 1), jax.random.split(key, len(points))
        return OCBAState.extend(state, x=points[0], estimates=estimates, streams=streams)

    def propose(self, state: OCBAState, key: Array) -> Request:
        count = state.estimates.count
        more = jnp.minimum(jnp.ceil((self.growth - 1) * state.replications), state.remaining)
        behind = jnp.maximum((state.replications + more) * shares(state.estimates) - count, 0)
        # Rounded down, with room for float32's error, so that the round always fits the budget.
        counts = (0.999 * more * behind / jnp.maximum(behind.sum(), 1e-30)).astype(jnp.int32)
        counts += (counts.sum() == 0) & (jnp.arange(len(count)) == jnp.argmax(behind))
        counts = jnp.where(state.iteration == 0, self.first_stage, counts)
        return Request(self._points(state), state.streams, counts, count)

    def update(self, state: OCBAState, estimates: Estimates, key: Array) -> OCBAState:
        estimates = state.estimates.merge(estimates)
        x = state.request.points[jnp.argmin(estimates.objective)]
        return state.replace(x=x, estimates=estimates, iteration=state.iteration + 1)

    def details(self, state: OCBAState) -> dict[str, Any]:
        """Each candidate's `counts` and `means`. The winner's mean is biased by its selection."""
        means = np.asarray(state.estimates.mean[:, 0]) * (-1 if state.maximize else 1)
        return {"counts": np.asarray(state.estimates.count), "means": means}


def shares(estimates: Estimates) -> Array:
    """Each candidate's share of the total."""
    objective, usable = estimates.objective, estimates.usable
    is_best = jnp.arange(len(objective)) == jnp.argmin(objective)
    rivals = usable & ~is_best
    # In units of the largest deviation, so that fourth powers stay within float32.
    unit = jnp.sqrt(jnp.max(estimates.variance[:, 0]))
    unit = jnp.where(unit > 0, unit, 1)
    variance = estimates.variance[:, 0] / unit**2
    gap = jnp.where(rivals, jnp.maximum((objective - objective.min()) / unit, 1e-6), jnp.inf)
    for_best = jnp.sqrt(jnp.sum(is_best * variance) * jnp.sum(variance / gap**4))
    weights = jnp.where(is_best, for_best, variance / gap**2)
    weights = jnp.where(weights.sum() > 0, weights, 1)
    return (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / len(weights)
