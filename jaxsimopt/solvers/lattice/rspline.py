"""R-SPLINE: retrospective search with piecewise-linear interpolation and neighbour enumeration."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.base.branching import when
from jaxsimopt.base.pytree import select, static, take
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.request import Estimates, Request
from jaxsimopt.core.solver import Solver, State, register
from jaxsimopt.core.spaces import Lattice, neighbourhoods
from jaxsimopt.core.spaces.neighbourhoods import Neighbourhood
from jaxsimopt.solvers.lattice.parts.visited import Visited
from jaxsimopt.solvers.parts.extent import draw
from jaxsimopt.solvers.parts.simplex import chain, chain_gradient
from jaxsimopt.stats import ranking
from jaxsimopt.stats.ranking import Score
from jaxsimopt.stats.relaxation import Relaxation, check_relaxation
from jaxsimopt.stats.schedules import Geometric, Schedule, as_schedule

CENTRE, SIMPLEX, LINE, NEIGHBOURS, FAR = range(5)
_WIDE_AXIS = 32  # fitted
_LEAST_VISITED, _VISITED_AN_AXIS = 127, 16  # fitted: points remembered on a sample path
_FAR_ALONG = 2  # fitted: steps on a line after which its gradient is stale
MAX_DIMENSION = 1000  # limit: a request holds 2 d^2 numbers


class RSPLINEState(State):
    phase: Array
    path_key: Array  # the common random numbers of this iteration
    at_x: Estimates
    score: Score
    scale: Array  # of each constraint, fixed along a sample path
    exponents: Array  # of the relaxation
    visited: Visited
    origin: Array  # of the line search
    direction: Array
    tries: Array  # steps taken along the line, or batches of neighbours seen
    cursor: Array  # the next batch of neighbours past the first


@register
class RSPLINE(Solver):
    """Local search on a lattice (Wang, Pasupathy and Schmeiser 2013), with stochastic constraints.

    Iteration k solves one sample-path problem on `sample_sizes(k)` common random numbers, starting
    from the last solution. It alternates a line search along the gradient of a simplex with an
    enumeration of the neighbours, until no neighbour is better. An infeasible point descends on
    its violation.

    Args:
        sample_sizes: The paper's m_k.
        neighbourhood: As in `Lattice.neighbours`. "auto" is "exchange" if there are stochastic or
            known constraints, which single-coordinate moves cannot slide along, and else "axis".
        relaxation: The tolerance on stochastic constraints; `None` for none.
        prefer_slack: Break exact ties in the objective towards the more feasible point.
        long_moves: End each iteration by trying a long move each way along every axis of more than
            32 steps, where the effect of one step may be lost in the noise.

    >>> def cost(x, key):
    ...     return jnp.sum((x - 7 + jax.random.normal(key, (2,))) ** 2)
    >>> problem = jso.Problem(cost, jso.Lattice([0, 0], [99, 99]))
    >>> jso.solve(problem, jso.solvers.RSPLINE(), budget=5000).x
    array([7, 7], dtype=int32)
    """

    sample_sizes: Schedule = Geometric(4, 1.25)
    neighbourhood: Neighbourhood = static(default="auto")
    relaxation: Relaxation | None = Relaxation()
    prefer_slack: bool = static(default=True)
    long_moves: bool = static(default=True)

    spaces = (Lattice,)
    handles_constraints = True

    def __post_init__(self) -> None:
        names = ("auto", *neighbourhoods.NAMES)
        self._set(
            sample_sizes=as_schedule(self.sample_sizes),
            neighbourhood=neighbourhoods.checked_neighbourhood(self.neighbourhood, names),
        )
        check_relaxation(self.relaxation)

    @classmethod
    def as_published(cls, **settings: Any) -> Self:
        """Samples that grow 10% an iteration, axis neighbours, and the relaxation rule (8)."""
        published: dict[str, Any] = {
            "sample_sizes": Geometric(2, 1.1),
            "neighbourhood": "axis",
            "relaxation": Relaxation(adaptive=True),
            "prefer_slack": False,
            "long_moves": False,
        }
        return cls(**published | settings)

    def check(self, problem: Problem, budget: int) -> None:
        super().check(problem, budget)
        check_dimension(self, problem)
        if self.neighbourhood != "auto":
            neighbourhoods.size(self.neighbourhood, problem.space.dimension)

    def _moves(self, state: State) -> Neighbourhood:
        if self.neighbourhood != "auto":
            return self.neighbourhood
        return "exchange" if state.constraint_count or state.space._is_cut else "axis"

    def _batches(self, state: State) -> int:
        dimension = state.space.dimension
        return -(-neighbourhoods.size(self._moves(state), dimension) // (2 * dimension))

    def start(self, state: State, key: Array) -> RSPLINEState:
        zero, constraints = jnp.zeros((), jnp.int32), state.constraint_count
        return RSPLINEState.extend(
            state,
            phase=zero + CENTRE,
            path_key=key,
            at_x=take(Estimates.empty(1, 1 + constraints), 0),
            score=Score(*jnp.full(3, jnp.inf)),
            scale=jnp.ones(constraints),
            exponents=jnp.full(constraints, (self.relaxation or Relaxation()).exponent, float),
            visited=Visited.empty(max(_LEAST_VISITED, _VISITED_AN_AXIS * state.space.dimension), 2),
            origin=state.x,
            direction=jnp.zeros(state.x.shape),
            tries=zero,
            cursor=zero,
        )

    def propose(self, state: RSPLINEState, key: Array) -> Request:
        space, phase = state.space, state.phase
        rows = jnp.arange(2 * space.dimension)
        # The axis moves come first each time; the other batches take turns to be next.
        batch = jnp.where(state.tries == 0, 0, 1 + state.cursor % max(self._batches(state) - 1, 1))
        neighbours, listed = space.neighbours(state.x, self._moves(state), batch * len(rows) + rows)
        noise = jax.random.uniform(key, state.x.shape, minval=-1)
        corners = jnp.take(_simplex(state, noise), rows, axis=0, mode="clip")
        single = jnp.where(phase == LINE, _next_on_line(state), state.x)
        points = jnp.where(phase == SIMPLEX, corners, single[None])
        points = jnp.where(phase == NEIGHBOURS, neighbours, points)
        # A fixed coordinate repeats a corner.
        distinct = jnp.any(corners != jnp.roll(corners, 1, axis=0), axis=1)
        wanted = (rows == 0) | ((phase == SIMPLEX) & distinct)
        far, wide = _long_moves(state, noise)
        points = jnp.where(phase == FAR, far, points)
        wanted = jnp.where(phase == FAR, wide, wanted)
        wanted = jnp.where(phase == NEIGHBOURS, listed, wanted & jax.vmap(space.contains)(points))
        seen, _ = state.visited.find(points, state.iteration)
        wanted &= ~seen | (phase == CENTRE)
        return Request(points, state.path_key, wanted * self.sample_sizes(state.iteration))

    def update(self, state: RSPLINEState, estimates: Estimates, key: Array) -> RSPLINEState:
        points, at_centre = state.request.points, state.phase == CENTRE
        scale = jnp.where(at_centre, ranking.constraint_scale(take(estimates, 0)), state.scale)
        scores = self._score(estimates, state.exponents, scale)
        values, fresh = jnp.stack(scores[:2], axis=1), estimates.count > 0
        seen, remembered = state.visited.find(points, state.iteration)
        known = jnp.where(fresh[:, None], values, jnp.where(seen[:, None], remembered, jnp.inf))

        winner = ranking.best(scores)
        improved = at_centre | ranking.beats(take(scores, winner), state.score)
        before = state.x
        x, at_x, score = select(
            improved,
            take((points, estimates, scores), winner),
            (state.x, state.at_x, state.score),
        )
        state = state.replace(x=x, at_x=at_x, score=score, scale=scale)
        state = state.replace(
            feasible=score.violation == 0,
            visited=state.visited.add(points, state.iteration, values, fresh),
        )
        following = _enter(state, SIMPLEX)
        for phase, outcome in (
            (SIMPLEX, _after_simplex(state, known)),
            (LINE, _after_line(state, improved)),
            (NEIGHBOURS, self._after_neighbours(state, improved, key)),
            (FAR, select(improved, following, self._next_path(state, key))),
        ):
            following = select(state.phase == phase, outcome, following)
        if state.space._needs_restoring:
            # A simplex there has corners outside, so go on along the move that has just paid.
            onwards = _enter(state, LINE).replace(origin=before, direction=x - before)
            following = select((state.phase == NEIGHBOURS) & improved, onwards, following)
        return _move_away(following, at_centre & ~at_x.usable, key)

    def _score(self, estimates: Estimates, exponents: Array, scale: Array) -> Score:
        tolerance = self.relaxation.tolerance(estimates, exponents) if self.relaxation else 0.0
        scores = ranking.score(estimates, tolerance, scale)
        if self.prefer_slack:
            return scores
        return scores._replace(tightness=jnp.zeros_like(scores.tightness))

    def _after_neighbours(self, state: RSPLINEState, improved: Array, key: Array) -> RSPLINEState:
        state = state.replace(cursor=state.cursor + (state.tries > 0))
        wide = self.long_moves & jnp.any(_widths(state) > _WIDE_AXIS)
        solved = select(wide, _enter(state, FAR), self._next_path(state, key))
        more = state.tries + 1 < self._batches(state)
        unimproved = select(more, state.replace(tries=state.tries + 1), solved)
        return select(improved, _enter(state, SIMPLEX), unimproved)

    def _next_path(self, state: RSPLINEState, key: Array) -> RSPLINEState:
        exponents = state.exponents
        if self.relaxation:
            exponents = self.relaxation.next_exponents(state.at_x, exponents)
        return _enter(state, CENTRE).replace(
            iteration=state.iteration + 1, path_key=key, exponents=exponents
        )


def check_dimension(solver: Solver, problem: Problem) -> None:
    if problem.space.dimension > MAX_DIMENSION:
        raise ValueError(
            f"{type(solver).__name__} is limited to {MAX_DIMENSION:,} coordinates, and the space "
            f"has {problem.space.dimension:,}."
        )


def _enter(state: RSPLINEState, phase: int) -> RSPLINEState:
    zero = jnp.zeros_like(state.tries)
    return state.replace(phase=zero + phase, tries=zero)


def _simplex(state: RSPLINEState, noise: Array) -> Array:
    """The simplex of a slightly perturbed `x`, the perturbation pointing inwards at a bound."""
    space, x = state.space, state.x
    down = ((noise < 0) | (x == space.upper)) & (x > space.lower)
    fractions = jnp.where(down, 1 - jnp.abs(noise) / 2, jnp.abs(noise) / 2)
    return jnp.minimum(chain(x - down, fractions), space.upper[None])


def _widths(state: RSPLINEState) -> Array:
    lower, upper = state.space.window(state.x)
    return upper - lower


def _long_moves(state: RSPLINEState, noise: Array) -> tuple[Array, Array]:
    """Both ways along each axis, by log-uniform lengths; and which axes are wide."""
    space, widths = state.space, _widths(state)
    steps = jnp.diag(jnp.minimum(widths ** jnp.abs(noise), space.limit).astype(jnp.int32))
    points = state.x[None] + space._along(jnp.concatenate([steps, -steps]))
    return jnp.clip(points, space.lower[None], space.upper[None]), jnp.tile(widths > _WIDE_AXIS, 2)


def _after_simplex(state: RSPLINEState, known: Array) -> RSPLINEState:
    space, x = state.space, state.x
    corners = space.dimension + 1
    merit = jnp.where(state.score.violation > 0, known[:corners, 0], known[:corners, 1])
    descent = -chain_gradient(state.request.points[:corners], merit)
    blocked = jnp.where(descent > 0, x == space.upper, x == space.lower)
    descent = jnp.where(blocked, 0, descent)
    longest = jnp.max(jnp.abs(descent))
    line = _enter(state, LINE).replace(
        origin=x, direction=descent / jnp.where(longest > 0, longest, 1)
    )
    return select(longest > 0, line, _enter(state, NEIGHBOURS))


def _next_on_line(state: RSPLINEState) -> Array:
    length = 2.0 ** jnp.minimum(state.tries + 1, 29)
    step = jnp.round(length * state.direction).astype(jnp.int32)
    return jnp.clip(state.origin + step, state.space.lower, state.space.upper)


def _after_line(state: RSPLINEState, improved: Array) -> RSPLINEState:
    # A line that went far has left its simplex behind, so a new gradient is worth its cost.
    ended = select(state.tries >= _FAR_ALONG, _enter(state, SIMPLEX), _enter(state, NEIGHBOURS))
    return select(improved, state.replace(tries=state.tries + 1), ended)


def _move_away(state: RSPLINEState, lost: Array, key: Array) -> RSPLINEState:
    """Where the oracle fails there is no slope to follow, so try anywhere else."""
    x = when(lost, lambda x: draw(state.space, key, x), state.x)
    return state.replace(x=x, phase=jnp.where(lost, CENTRE, state.phase))
