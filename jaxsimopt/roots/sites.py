"""The places at which restarts have ended: merging them, and judging what each has shown."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.base.branching import in_any_run
from jaxsimopt.base.factorising import run_by_run
from jaxsimopt.base.pytree import take
from jaxsimopt.core.request import Estimates
from jaxsimopt.roots import newton
from jaxsimopt.roots.newton import CONVERGED, FAILED, RUNNING, UNUSED, Restart
from jaxsimopt.roots.system import Domain

UNCHECKED, ISOLATED, BENT = range(3)

MOST_DEAD_ENDS = 32  # a limit: places kept that are not roots
_UNRESOLVED = 3.5  # a limit: standard errors from 0 within which a residual may hide roots
_SUSPECT = 6.0  # fitted: the same for a second look, since small samples understate their noise
_SAME_STEPS = 4  # fitted: last steps within which two roots are one
_SAME_ERRORS, _SAME_ROUGH_ERRORS = 0.5, 2.0  # fitted: and standard errors, by method
_NEAR_ERRORS = 4.0  # a limit: standard errors that a root may move between two samples
_NEAR_SPANS = 2.0  # derived: the spans over which curvature amounts to those standard errors
CHECKS = (4.0, -4.0, 6.0, -6.0, 8.0, -8.0)  # fitted: standard errors from a root, for its check
_FLATTER = 0.4  # derived: what a fold within 3.3 standard errors leaves of the slope
_STEEPER = 5.0  # fitted: more than the tail of a distribution adds, less than a triple root
_SLOPE_ERROR = 1 / 3  # a limit: the relative error past which a slope's sign is in doubt
_SQUARINGS = 4  # a limit: of a covariance, to find its longest axis


class Sites(NamedTuple):
    """A row for each distinct root, in lexicographic order; then dead ends; then unused rows."""

    end: Restart
    hits: Array  # the restarts that led there
    size: Array  # of the sample
    grade: Array  # whether the system is straight across a root's confidence region
    late: Array  # whether a root was in doubt, or unknown, before the last round

    @property
    def roots(self) -> Array:
        return self.end.status == CONVERGED

    @property
    def dead_ends(self) -> Array:
        return self.end.status > CONVERGED

    @property
    def open(self) -> Array:
        """Leads that the budget cut short."""
        return self.end.status == RUNNING

    @property
    def unresolved(self) -> Array:
        """Where the sample cannot tell how many roots there are."""
        near = self.dead_ends & (self.end.closest < _UNRESOLVED)
        return near | (self.roots & (self.grade == BENT))

    @property
    def suspect(self) -> Array:
        return self.unresolved | self.open | (self.dead_ends & (self.end.closest < _SUSPECT))

    @property
    def orientation(self) -> Array:
        return jax.lax.map(run_by_run(jnp.linalg.slogdet), self.end.sample.jacobian)[0]


def merged(sites: Sites, domain: Domain) -> tuple[Sites, Array]:
    """Give each cluster's hits to its best member; also say whether a suspect had to be dropped."""
    end, roots, scale = sites.end, sites.roots, domain.scale[None]
    error, suspect = jnp.max(end.resolution / scale, axis=1), sites.suspect
    merit = jnp.where(roots, error, end.closest)
    rank = jnp.argsort(jnp.lexsort((merit, -sites.size * roots, ~roots)))
    span = _NEAR_SPANS * end.span[:, None] * scale
    vicinity = jnp.minimum(_NEAR_ERRORS * end.stderr, span)
    errors = _SAME_ROUGH_ERRORS if domain.differences else _SAME_ERRORS

    joint = jnp.maximum if domain.differences else jnp.minimum

    def going(carry: tuple[Array, ...]) -> Array:
        left, kept, _ = carry
        return jnp.any(left & (roots | (jnp.sum(kept & ~roots) < MOST_DEAD_ENDS)))

    def gather(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left, kept, hits = carry
        leader, active = jnp.argmin(jnp.where(left, rank, len(rank))), going(carry)
        # The last step was at least the error that remains, even at a multiple root. Roots
        # within a standard error or so of each other could not be told apart in any case.
        steps = _SAME_STEPS * (error + error[leader])[:, None] * scale
        noise = jnp.minimum(errors * jnp.minimum(end.stderr, end.stderr[leader][None]), span)
        noise = jnp.where((sites.size < sites.size[leader])[:, None], vicinity, noise)
        radius = jnp.where(roots[:, None], noise, vicinity[leader][None]) + steps
        radius = jnp.where(roots[leader], radius, joint(span, span[leader][None]))
        same = jnp.all(jnp.abs(end.x - end.x[leader][None]) <= radius, axis=1)
        same = (same & (roots | suspect | ~roots[leader])).at[leader].set(True) & left & active
        total = jnp.sum(sites.hits * same, dtype=jnp.int32)
        return left & ~same, kept.at[leader].max(active), hits.at[leader].add(total)

    start: tuple[Array, ...] = (
        end.status != UNUSED,
        jnp.zeros_like(roots),
        jnp.zeros_like(sites.hits),
    )
    left, kept, hits = jax.lax.while_loop(lambda carry: in_any_run(going(carry)), gather, start)
    sites = sites._replace(end=end._replace(status=jnp.where(kept, end.status, UNUSED)), hits=hits)
    order = jnp.lexsort((*end.x.T[::-1], rank * ~roots, ~kept))
    return take(sites, order), jnp.any(left & suspect)


def weak_axis(end: Restart, scale: Array) -> tuple[Array, Array]:
    """The direction in which a root is least certain, and its standard error there, in widths."""
    floor = jnp.abs(end.sample.jacobian) @ newton.rounding(end.x, scale)
    inverse = end.inverse / scale[:, None]
    power = spread = inverse @ (end.sample.covariance + jnp.diag(floor**2)) @ inverse.T
    for _ in range(_SQUARINGS):
        power = power / jnp.trace(power)
        power = power @ power
    axis = power[jnp.argmax(jnp.diagonal(power))]
    axis = axis / jnp.linalg.norm(axis)
    axis = jnp.where(jnp.isfinite(axis).all(), axis, len(axis) ** -0.5)
    return axis, jnp.nan_to_num(jnp.sqrt(axis @ spread @ axis), nan=1, posinf=1)


def check_points(end: Restart, domain: Domain) -> Array:
    axis, stderr = weak_axis(end, domain.scale)
    moves = jnp.clip(jnp.array(CHECKS) * stderr, -1, 1)[:, None] * (axis * domain.scale)[None]
    return jax.vmap(domain.space.project, (0, None))(end.x[None] + moves, end.x)


def grade(end: Restart, points: Array, seen: Estimates, domain: Domain) -> Array:
    """A root is isolated if the residual grows as its Jacobian predicts, well past the noise.

    Otherwise a different sample could as well have more roots there, or none.
    """
    axis, stderr = weak_axis(end, domain.scale)
    moved = (points - end.x[None]) @ (axis / domain.scale)
    implied = (seen.mean - end.sample.residual[None]) @ end.inverse.T @ (axis / domain.scale)
    ratio, told = implied / moved, seen.usable & (jnp.abs(moved) >= stderr)
    # Where the noise fades, as in a distribution's tail, a flatter rise is still beyond doubt.
    noise = jnp.linalg.norm(seen.stderr * ((axis / domain.scale) @ end.inverse)[None], axis=1)
    clear = (ratio > _FLATTER / 2) & (jnp.abs(implied) > _NEAR_ERRORS * noise) & (noise < stderr)
    straight = ((ratio > _FLATTER) | clear) & (ratio < _STEEPER)
    sound = told.any() & jnp.all(straight | ~told) & (newton.slope_error(end) < _SLOPE_ERROR)
    return jnp.where(sound, ISOLATED, BENT)


def cut_short(end: Restart) -> Restart:
    """A run that the budget stopped within the noise of a root is a place in doubt."""
    near = (end.status == RUNNING) & (end.closest < _UNRESOLVED)
    return end._replace(status=jnp.where(near, FAILED, end.status))


def reshaped(old: Restart, new: Restart) -> Array:
    """Whether the slope at a root has changed too much for its grade to stand."""
    change = jnp.abs(jnp.diagonal(old.inverse @ new.sample.jacobian) - 1).max()
    return ~(change < _FLATTER + newton.slope_error(old) / _SLOPE_ERROR)


def strayed(old: Restart, new: Restart) -> Array:
    """Whether a larger sample moved a root further than its standard error allowed."""
    allowed = _SUSPECT * old.stderr + _SAME_STEPS * (old.resolution + new.resolution)
    return (new.status != CONVERGED) | jnp.any(jnp.abs(new.x - old.x) > allowed)
