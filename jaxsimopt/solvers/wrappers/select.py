"""A last selection among the points that a solver recommended."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.base.branching import when
from jaxsimopt.base.checks import in_range
from jaxsimopt.base.pytree import select
from jaxsimopt.core.request import Estimates, Request, choose_request
from jaxsimopt.core.solver import Solver, State
from jaxsimopt.core.status import Status
from jaxsimopt.solvers.wrappers.parts.wrapper import Wrapper
from jaxsimopt.stats.pool import Pool

_MILESTONES = (
    1.0,
    0.8,
    0.55,
    0.3,
)  # fitted: shares of the inner budget; the final answer comes first
_LEAST_SAMPLE = 8  # fitted: for each candidate; a race on less would only add noise
_TOLERANCES = (2.5, -1.0, -1.0, -1.0)  # fitted: only the final answer is presumed feasible


class SelectState(State):
    inner: State
    pool: Pool
    counts: Array  # the pool's next round


class Select(Wrapper):
    """Run `inner`, then spend the last `share` of the budget on a race among its recommendations.

    The candidates are its final answer and three earlier ones, compared on fresh common random
    numbers. This guards against a search that ends on a bad step.

    >>> problem = jso.Problem(lambda x, key: (x[0] - 3.0) ** 2, jso.Lattice([0], [99]))
    >>> jso.solve(problem, jso.solvers.Select(jso.solvers.RSPLINE()), budget=500).x
    array([3], dtype=int32)
    """

    inner: Solver
    share: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        in_range("share", self.share, above=0, below=1)

    def start(self, state: State, key: Array) -> SelectState:
        size = len(_MILESTONES)
        reserve = (self.share * state.budget).astype(jnp.int32)
        reserve = jnp.where(reserve >= size * _LEAST_SAMPLE, reserve, 0)
        pool_key, inner_key = jax.random.split(key)
        pool = Pool.empty(size, state.x, state.constraint_count, pool_key)
        return SelectState.extend(
            state,
            inner=self.inner.restart(state, state.x, inner_key, state.budget - reserve),
            pool=pool.replace(tolerance=jnp.array(_TOLERANCES)[:, None]),
            counts=jnp.zeros(size, jnp.int32),
        )

    def propose(self, state: SelectState, key: Array) -> Request:
        searching = state.inner.running
        race = state.pool.request(state.counts)
        return choose_request([(searching, self.inner.ask(state.inner)), (~searching, race)])

    def update(self, state: SelectState, estimates: Estimates, key: Array) -> SelectState:
        searched = state.inner.running
        inner = self.inner.tell(state.inner, estimates.answering(state.inner.request))
        x = jnp.where(searched, self.inner.recommend(inner), state.x)
        ahead = searched & (state.inner.replications <= jnp.array(_MILESTONES) * inner.budget)
        state = state.replace(
            inner=inner,
            x=x,
            feasible=jnp.where(searched, inner.feasible, state.feasible),
            iteration=inner.iteration,
            pool=state.pool.replace(points=jnp.where(ahead[:, None], x[None], state.pool.points)),
        )
        return when(~inner.running, lambda old: _race(old, estimates, ~searched), state)

    def details(self, state: SelectState) -> dict[str, Any]:
        details = self.inner.details(state.inner)
        if (state.x == state.inner.x).all():
            return details
        # What the inner solver claims, a guarantee above all, is about its own answer.
        return {"selection": "An earlier recommendation beat the last one.", "inner": details}


def _race(state: SelectState, estimates: Estimates, answered: Array) -> SelectState:
    points = state.pool.points
    same = jnp.all(points[:, None] == points[None], axis=2)
    pool = state.pool.replace(occupied=~jnp.any(jnp.tril(same, -1), axis=1))
    pool = select(answered, pool.absorb(estimates), pool)
    enough = answered | (state.remaining >= len(points) * _LEAST_SAMPLE)
    counts = pool.next_counts(state.remaining * (enough & (pool.occupied.sum() > 1)))
    winner = jnp.where(answered, pool.winner(points[0]), 0)
    converged = state.inner.status == Status.CONVERGED.value
    ending = jnp.where(converged, Status.CONVERGED.value, Status.BUDGET_SPENT.value)
    return state.replace(
        pool=pool,
        counts=counts,
        x=points[winner],
        feasible=jnp.where(answered, pool.scores().violation[winner] == 0, state.feasible),
        status=jnp.where(counts.any(), state.status, ending),
    )
