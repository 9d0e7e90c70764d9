"""Moving a point until its chance constraints are shown to hold, on a budget of few events."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.pytree import select
from jaxsimopt.core.request import Estimates, Request
from jaxsimopt.core.solver import Solver, State
from jaxsimopt.core.spaces.polytope import Polytope
from jaxsimopt.solvers.parts.extent import search_window
from jaxsimopt.stats.chance import MATERIAL

# All of these are fitted.
_FIRST_WIDTH, _WIDENING = 0.01, 2.0  # of the stencil, as a share of each axis's length
_CLEAR_CHANGE = 6  # events, between the stencil's two sides, that give a direction
_AIMING_SHARE, _AIMING_ROUNDS = 0.25, 6  # of the budget, at most; and the usual rounds in it
_WALKING_ROUNDS = 40
_EXPLORING_SHARE = 0.3  # of the budget, up to which the walk goes where events are common
_EXPLORED_LEVEL = 8.0  # times the limit
# The ray, in widths of the stencil that gave its direction: dense near the point that was given.
_PLACES = 0.05 * np.sinh(np.linspace(0, 7, 100))
_CROSSINGS = np.concatenate([-_PLACES[:0:-3], _PLACES])
_TAILS = np.geomspace(0.02, 5, 14)  # lengths over which the odds of an event fall e-fold
_SURE = 0.97  # that there is no material violation
_PROBABLE, _POSSIBLE = 0.7, 0.03  # that there is none at all: on a box, and on a lattice


class BackoffState(State):
    origin: Array
    width: Array
    direction: Array  # 0 while the stencil is still looking for it
    aiming: Array
    likelihood: Array  # its logarithm, for each constraint, crossing and tail


class Backoff(Solver):
    """Finds the way in which events grow rarer, and how far to go along it.

    Along that ray, each event's odds are taken to fall exponentially. A posterior over where they
    cross the limit, and how fast, picks the next point, and the last rounds sample the answer
    itself, so that it does not rest on that shape.

    Args:
        limits: Each constraint's limit on a chance; 0 for a constraint of another kind.
        spans: What each constraint gains when its event occurs.
    """

    limits: Any
    spans: Any

    spaces = (Polytope,)
    handles_constraints = True

    def start(self, state: State, key: Array) -> BackoffState:
        return BackoffState.extend(
            state,
            feasible=False,
            origin=state.x,
            width=_FIRST_WIDTH,
            direction=jnp.zeros(state.x.shape),
            aiming=True,
            likelihood=jnp.zeros((state.constraint_count, len(_CROSSINGS), len(_TAILS))),
        )

    def propose(self, state: BackoffState, key: Array) -> Request:
        steps = jnp.diag(_widths(state))
        moves = jnp.vstack([steps, -steps])
        exploring = state.replications < _EXPLORING_SHARE * state.budget
        level = jnp.where(exploring, _EXPLORED_LEVEL, 1)
        below = self._chance_below(state, level).min(axis=0) >= 0.5
        probe = _on_ray(state, _first(below))
        row = np.arange(len(moves))
        points = jax.vmap(lambda move: state.space.project(state.origin + move, state.origin))(
            moves
        )
        points = jnp.where(state.aiming, points, jnp.where(exploring, probe, state.x)[None])
        aiming = (_AIMING_SHARE * state.budget / (_AIMING_ROUNDS * len(row))).astype(jnp.int32)
        walking = jnp.minimum(1 + state.budget // _WALKING_ROUNDS, state.remaining)
        return Request(points, key, jnp.where(state.aiming, 1 + aiming, walking * (row == 0)))

    def update(self, state: BackoffState, estimates: Estimates, key: Array) -> BackoffState:
        shares = estimates.mean[:, 1:] / self.spans[None] + self.limits[None]
        events = jnp.round(jnp.clip(shares, 0, 1) * estimates.successes[:, None])
        events = jnp.where(estimates.usable[:, None] & (self.limits > 0)[None], events, 0)
        state = state.replace(iteration=state.iteration + 1)
        return select(state.aiming, _aim(state, events), self._walk(state, estimates, events[0]))

    def _walk(self, state: BackoffState, estimates: Estimates, events: Array) -> BackoffState:
        place = _place_of(state, state.request.points[0])
        logits = self._logits(place)
        seen = events[:, None, None] * logits - estimates.successes[0] * jax.nn.softplus(logits)
        state = state.replace(likelihood=state.likelihood + seen)
        sure = self._chance_below(state, MATERIAL).min(axis=0) >= _SURE
        wanted = _POSSIBLE if state.space.integer else _PROBABLE
        safe = sure & (self._chance_below(state, 1).min(axis=0) >= wanted)
        x = _on_ray(state, _first(safe))
        # The ray may have run into a bound, short of the place that would be safe.
        reached = _place_of(state, x) >= _first(safe) * (1 - 1 / _WALKING_ROUNDS)
        return state.replace(x=x, feasible=safe.any() & reached)

    def _logit_of(self, times_limit: Any) -> Array:
        chance = jnp.clip(times_limit * self.limits, 1e-9, (1 + self.limits) / 2)
        return jax.scipy.special.logit(chance)[:, None, None]

    def _logits(self, place: Array) -> Array:
        return self._logit_of(1) + ((_CROSSINGS[:, None] - place) / _TAILS[None])[None]

    def _chance_below(self, state: BackoffState, times_limit: Any) -> Array:
        """For each constraint and place, the probability that its chance is below this level."""
        posterior = jax.nn.softmax(state.likelihood, axis=(1, 2))
        rise = self._logit_of(times_limit) - self._logit_of(1)
        needed = _CROSSINGS[None, :, None] - rise * _TAILS[None, None]
        below = needed[:, None] <= _PLACES[None, :, None, None]
        chances = jnp.sum(posterior[:, None] * below, axis=(2, 3))
        return jnp.where(self.limits[:, None] > 0, chances, 1)


def _first(flags: Array) -> Array:
    """The first place that is flagged; or the last of all."""
    return jnp.min(jnp.where(flags, _PLACES, _PLACES[-1]))


def _widths(state: BackoffState) -> Array:
    lower, upper = search_window(state.space, state.origin)
    widths = state.width * (upper - lower)
    return jnp.ceil(widths) if state.space.integer else widths


def _aim(state: BackoffState, events: Array) -> BackoffState:
    ahead, behind = jnp.sum(events, axis=1).reshape(2, -1)
    relief = behind - ahead
    space, x = state.space, state.origin
    relief = jnp.where(jnp.where(relief > 0, x < space.upper, x > space.lower), relief, 0)
    largest = jnp.max(jnp.abs(relief))
    # Taking the root leaves no axis far behind for having drawn few events.
    shares = jnp.sign(relief) * jnp.sqrt(jnp.abs(relief) / jnp.maximum(largest, 1))
    clear = jnp.sum(jnp.abs(relief)) >= _CLEAR_CHANGE * jnp.sqrt(len(x))
    over = clear | (state.width >= 1) | (state.replications >= _AIMING_SHARE * state.budget)
    return state.replace(
        direction=shares * _widths(state), aiming=~over, width=state.width * _WIDENING
    )


def _on_ray(state: BackoffState, place: Array) -> Array:
    move = place * state.direction
    if state.space.integer:  # to the safe side
        move = jnp.sign(move) * jnp.ceil(jnp.abs(move))
    return state.space.project(state.origin + move, state.origin)


def _place_of(state: BackoffState, x: Array) -> Array:
    """The mean over the axes that can still move: rounding and bounds take x off the ray."""
    space, direction = state.space, state.direction
    places = (x - state.origin) / jnp.where(direction != 0, direction, jnp.inf)
    free = jnp.where(direction > 0, x < space.upper, (direction < 0) & (x > space.lower))
    return jnp.where(free.any(), jnp.sum(places * free) / free.sum(), jnp.max(places))
