"""SimOpt's CHESS-1."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxsimopt.base.branching import when
from jaxsimopt.base.checks import whole_number
from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Box
from jaxsimopt.engine import distributions
from jaxsimopt.problems.simopt_models.parameters import numbers

_TOP_RATING = 2400.0  # SimOpt's; the lowest is 0
_POOL_SIZES = (16, 32, 128)  # fitted: each is tried if the last overflowed, then room for everyone


def matchmaking(
    *,
    mean_rating: float = 1200.0,
    rating_deviation: float = 515.8,
    mean_gap: float = 1.0,
    players: int = 1000,
    wait_limit: float = 5.0,
) -> Problem:
    """Minimise the mean rating gap of chess games over the widest gap allowed, within a mean wait.

    Ratings are normal, cut off at 0 and 2,400. A new player is paired with whoever has waited
    longest of those within x, or waits. A replication with no game, as at x = 0, gives NaN.

    SimOpt describes Poisson arrivals at a rate. In its code, followed here, the times between
    arrivals are themselves Poisson counts, with the mean `mean_gap`. And such a time is added only
    to the waits of those ahead of the newcomer's opponent, or of everyone if there is none.
    """
    oracle = _GapAndWait(
        numbers("mean_rating", mean_rating, least=0, most=_TOP_RATING),
        numbers("rating_deviation", rating_deviation, above=0, most=100 * _TOP_RATING),
        numbers("mean_gap", mean_gap, above=0, most=10**6),
        numbers("wait_limit", wait_limit, above=0),
        whole_number("players", players, least=2, most=10**4),
    )
    return Problem(oracle, Box([0], [_TOP_RATING]), x0=[150], name="CHESS-1")


class _GapAndWait(Node):
    mean_rating: float
    rating_deviation: float
    mean_gap: float
    wait_limit: float
    players: int = static()

    def __call__(self, x: Array, key: Array) -> tuple[Array, Array]:
        rating_key, gap_key = jax.random.split(key)
        gaps = distributions.poisson(gap_key, self.mean_gap, (self.players,)).astype(float)
        play = functools.partial(_play, x[0], self._ratings(rating_key), gaps)
        first, *larger = *(size for size in _POOL_SIZES if size < self.players), self.players
        outcome = play(first)
        for size in larger:
            outcome = when(outcome[0], lambda _, size=size: play(size), outcome)  # type: ignore[misc]
        _, mean_difference, total_wait = outcome
        return mean_difference, total_wait / self.players - self.wait_limit

    def _ratings(self, key: Array) -> Array:
        """Less their mean, since only differences matter."""
        low = ndtr(-self.mean_rating / self.rating_deviation)
        high = ndtr((_TOP_RATING - self.mean_rating) / self.rating_deviation)
        levels = low + (high - low) * distributions.open_uniform(key, (self.players,))
        edge = jnp.finfo(levels.dtype).epsneg
        return self.rating_deviation * distributions.normal_quantile(levels.clip(edge, 1 - edge))


def _play(widest: Array, ratings: Array, gaps: Array, size: int) -> tuple[Array, Array, Array]:
    """Whether a pool of this size overflowed, the mean difference in a game, and the total wait."""
    places = jnp.arange(size, dtype=float)
    scale = 0.5 / widest

    # The pool is in order of arrival, and its empty places hold infinity.
    def arrive(carry: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[tuple, None]:
        (pool, waiting, longest, differences, waits), (rating, gap) = carry, row
        # One minimum finds the opponent's place, as its whole part, and the difference.
        distance = jnp.abs(pool - rating)
        found = jnp.min(jnp.where(distance <= widest, places + scale * distance, jnp.inf))
        found = jnp.minimum(found, waiting)
        place, paired = jnp.floor(found), found < waiting
        closed_up = jnp.concatenate([pool[1:], jnp.full(1, jnp.inf)])
        pool = jnp.where(places < place, pool, jnp.where(places == waiting, rating, closed_up))
        pool = jnp.where(paired & (places == waiting), jnp.inf, pool)
        waiting += jnp.where(paired, -1, 1)
        totals = differences + (found - place), waits + gap * place
        return (pool, waiting, jnp.maximum(longest, waiting), *totals), None

    start = jnp.full(size, jnp.inf), *jnp.zeros(4)
    (_, waiting, longest, differences, waits), _ = jax.lax.scan(arrive, start, (ratings, gaps))
    games = (len(ratings) - waiting) / 2
    mean_difference = jnp.where(widest > 0, differences / scale / games, jnp.nan)
    return longest > size, mean_difference, waits
