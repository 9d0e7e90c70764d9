"""A safeguarded Newton method inside a box, run from many starts side by side."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.base.factorising import run_by_run
from jaxsimopt.base.precision import full_products
from jaxsimopt.base.pytree import select
from jaxsimopt.roots import differences
from jaxsimopt.roots.system import Domain, Linearisation, System

UNUSED, RUNNING, CONVERGED, FAILED, SINGULAR = range(5)

_MAX_EVALUATIONS = 60  # a limit: enough for a triple root, where convergence is linear
_MAX_SETBACKS = 5  # a limit: steps refused before a restart fails
LONGEST_STEP = 0.25  # fitted: of the box's width
_WIDENING, _NARROWING = 2, 3  # fitted: of the reach, after a step that is taken or refused
_TOLERANCE = 0.1  # fitted: standard errors; solving the sample more finely buys nothing
_ROUGH_TOLERANCE = 0.5  # fitted: the same, once progress stops on a path that may be made of steps
_LOOSE_TOLERANCE = 1.0  # a limit: the same, for a restart that can go no further
_LAST_STEP = 0.02  # a limit: of the width; it is taken unchecked, so it must be short
_OVERHANG = 3.0  # a limit: standard errors by which noise may carry a root on a bound outside
_DIGITS = 2 / 3  # fitted: the share of a float's digits to which a root is located
_ROUNDING_SLACK = 2  # a limit: on a residual, in multiples of what rounding x would leave
_LONGEST_SPAN = 0.05  # fitted: of the width
_NEGLIGIBLE = 1e-3  # a limit: the share of a step below which a change in it may be rounding


class Restart(NamedTuple):
    """One run. `x` is its last accepted point, or its root once it has converged."""

    x: Array
    trial: Array
    inverse: Array  # of the Jacobian at x
    step: Array  # Newton's, from x
    reach: Array  # the longest step allowed, in widths
    evaluations: Array
    setbacks: Array
    status: Array
    stderr: Array
    resolution: Array  # how closely the sample's root has been located
    sample: Linearisation  # at x
    spacing: Array  # of the differences along each axis
    unopposed: Array  # whether the trial is accepted without a comparison
    closest: Array  # the fewest standard errors by which the residual has differed from 0
    span: Array  # the distance, in widths, over which curvature matches the noise


def begin(x: Array, wanted: Array, spacing: Array, reach: Array) -> Restart:
    zero, vector, matrix = jnp.zeros((), jnp.int32), jnp.zeros_like(x), jnp.zeros((len(x),) * 2)
    sample = Linearisation(vector, matrix, matrix, matrix, jnp.zeros(()), zero > 0, zero, zero)
    return Restart(
        x=x,
        trial=x,
        inverse=matrix,
        step=vector,
        reach=jnp.minimum(reach, LONGEST_STEP).astype(x.dtype),
        evaluations=zero,
        setbacks=zero,
        status=jnp.where(wanted, zero + RUNNING, UNUSED),
        stderr=vector,
        resolution=vector,
        sample=sample,
        spacing=spacing,
        unopposed=zero == 0,
        closest=jnp.full((), jnp.inf, x.dtype),
        span=jnp.minimum(reach, _LONGEST_SPAN).astype(x.dtype),
    )


def solve(
    system: System,
    domain: Domain,
    restarts: Restart,
    key: Array,
    sample_size: Array,
    budget: Array,
    reserve: Array,
) -> tuple[Restart, Array, Array]:
    """Iterate on one sample until all have ended or the budget has. Those cut off stay `RUNNING`.

    Only as many run at once as can be promised `reserve` evaluations each, so that a short budget
    ends with some restarts done rather than all half done.

    Returns the restarts, the oracle calls made, and the replications that failed.
    """
    Carry = tuple[Restart, Array, Array, Array]
    cost = sample_size * system.cost

    def iterate(carry: Carry) -> Carry:
        restarts, active, spent, failures = carry
        points = restarts.trial, restarts.spacing
        samples = system.linearise(*points, key, active * sample_size)
        restarts = _advance_all(restarts, samples, active, domain)
        spent += cost * jnp.sum(active, dtype=jnp.int32)
        failures += jnp.sum(samples.failures, dtype=jnp.int32)
        return restarts, _affordable(restarts, (budget - spent) // cost, reserve), spent, failures

    zero = jnp.zeros((), jnp.int32)
    start = restarts, _affordable(restarts, budget // cost, reserve), zero, zero
    restarts, _, spent, failures = system.repeat(lambda carry: carry[1].any(), iterate, start)
    return restarts, spent, failures


def conclude(restart: Restart, domain: Domain) -> Restart:
    """Accept a root that was all but reached when the budget, or a rough path, stopped the run."""
    stopped = (restart.status == RUNNING) | ((restart.status == FAILED) & domain.differences)
    limit = jnp.minimum(_LOOSE_TOLERANCE * restart.stderr, _LAST_STEP * domain.scale)
    near = stopped & restart.sample.usable & jnp.all(jnp.abs(restart.step) <= limit)
    near &= jnp.all(jnp.abs(restart.sample.residual) <= _OVERHANG * restart.sample.noise)
    return select(near, _at_root(restart, domain), restart)


def rounding(x: Array, scale: Array) -> Array:
    """How closely floats can locate a root at `x`."""
    return jnp.finfo(x.dtype).eps ** _DIGITS * (jnp.abs(x) + jnp.minimum(scale, 1))


def slope_error(restart: Restart) -> Array:
    """The relative standard error of the Jacobian, along the axis where it is largest."""
    squares = (restart.inverse * restart.sample.jacobian_stderr.T) ** 2
    return jnp.sqrt(jnp.max(jnp.sum(squares, axis=1)))


@jax.jit
def _affordable(restarts: Restart, evaluations: Array, reserve: Array) -> Array:
    running = restarts.status == RUNNING
    promised = running * jnp.maximum(reserve - restarts.evaluations, 1)
    return running & (jnp.cumsum(promised) - promised < evaluations)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, 0, None))
@full_products
def _advance_all(old: Restart, sample: Linearisation, active: Array, domain: Domain) -> Restart:
    return select(active, _advance(old, sample, domain), old)


def _advance(old: Restart, sample: Linearisation, domain: Domain) -> Restart:
    """Judge the trial point, at which `sample` was taken, and choose the next."""
    scale, rough = domain.scale, domain.differences
    here = _linearised(old, sample, scale)
    regular = sample.usable & jnp.isfinite(here.step).all()
    # Deuflhard's test measures both residuals through the old Jacobian, which makes it blind to
    # the units of the equations. A path made of steps must also be followed where it is level.
    onward = -old.inverse @ sample.residual
    unchanged = rough & ~old.unopposed & (sample.residual == old.sample.residual)
    better = old.unopposed | unchanged.all() | (_length(onward, scale) < _length(old.step, scale))
    level = unchanged.any() & (jnp.abs(onward - old.step) < _NEGLIGIBLE * jnp.abs(old.step))
    accepted = regular & better

    # Once progress stops, rounding in terms as large as the box may be the cause.
    here = here._replace(
        resolution=here.resolution + ~accepted * jnp.finfo(scale.dtype).eps * scale
    )
    tolerance = jnp.where(rough & (~accepted | level.any()), _ROUGH_TOLERANCE, _TOLERANCE)
    converged = regular & _solved(here, tolerance, domain)

    moved = here.x - old.x
    reach = jnp.where(level.any() & (old.setbacks > 0), 1, _WIDENING) * old.reach
    # A step across a change of sign has bracketed something, so only the first is a setback.
    bracketed = rough & (old.setbacks > 0) & (jnp.sum(onward * old.step / scale**2) < 0)
    new = select(
        accepted,
        here._replace(reach=jnp.minimum(reach, LONGEST_STEP)),
        old._replace(
            reach=jnp.max(jnp.abs(moved) / scale) / _NARROWING, setbacks=old.setbacks + ~bracketed
        ),
    )
    step = jnp.where(accepted & level, _WIDENING * moved, 0)
    step = jnp.where(step * new.step > new.step**2, step, new.step)
    damping = jnp.minimum(1, new.reach / jnp.max(jnp.abs(step) / scale))
    trial = domain.space.project(new.x + damping * step, new.x)
    stuck = jnp.all(trial == new.x) | (new.setbacks >= _MAX_SETBACKS)
    # Between a tail where the sample never varies and its last jump, only more of it can help.
    distance = _distance(here)
    stuck |= rough & ~accepted & (distance <= _LOOSE_TOLERANCE) & jnp.any(old.sample.noise == 0)
    status = jnp.where(stuck, FAILED, RUNNING)
    status = jnp.where(~old.sample.usable & sample.usable & ~regular, SINGULAR, status)
    new = select(converged, _at_root(here, domain), new._replace(trial=trial, status=status))

    again, spacing = jnp.array(False), old.spacing
    if domain.adapts:
        flat = sample.usable & better & ~jnp.isfinite(here.inverse).all()
        held = ~converged & (~accepted | level | (old.unopposed & (old.evaluations > 0)))
        again, spacing = differences.respaced(
            old.spacing, here.x, scale, here.stderr, sample.jumps, sample.jacobian, flat, held
        )
        again &= flat | converged
        new = select(again, old, new)
    exhausted = (new.status == RUNNING) & (old.evaluations + 1 >= _MAX_EVALUATIONS)
    return new._replace(
        evaluations=old.evaluations + 1,
        status=jnp.where(exhausted, FAILED, new.status),
        spacing=spacing,
        unopposed=again,
        closest=jnp.fmin(old.closest, distance),
        span=_span(old, sample, onward, domain),
    )


def _linearised(old: Restart, sample: Linearisation, scale: Array) -> Restart:
    """The restart, moved to its trial point."""
    inverse = run_by_run(jnp.linalg.inv)(sample.jacobian)
    step = jnp.where(jnp.all(sample.residual == 0), 0, -inverse @ sample.residual)
    # The delta method: a root moves by the inverse Jacobian times the error in the residual.
    variance = jnp.maximum(jnp.diagonal(inverse @ sample.covariance @ inverse.T), 0)
    stderr = jnp.where(jnp.isfinite(variance), jnp.sqrt(variance), jnp.inf)
    return old._replace(
        x=old.trial,
        inverse=inverse,
        step=step,
        stderr=jnp.where(jnp.all(sample.covariance == 0), 0, stderr),
        resolution=rounding(old.trial, scale),
        sample=sample,
    )


def _solved(here: Restart, tolerance: Array, domain: Domain) -> Array:
    x, stderr, slack = here.x, here.stderr, here.resolution
    root = domain.space.project(x + here.step, x)
    return jnp.all(
        (jnp.abs(root - x) <= jnp.minimum(tolerance * stderr, _LAST_STEP * domain.scale) + slack)
        & (jnp.abs(x + here.step - root) <= _OVERHANG * stderr + slack)
        & (jnp.abs(here.sample.residual) <= _OVERHANG * here.sample.noise + _rounding_error(here))
    )


def _at_root(here: Restart, domain: Domain) -> Restart:
    """After the last step, which is taken unchecked."""
    root, sample = domain.space.project(here.x + here.step, here.x), here.sample
    return here._replace(
        x=root,
        status=jnp.full_like(here.status, CONVERGED),
        resolution=jnp.abs(root - here.x) + here.resolution,
        sample=sample._replace(residual=sample.residual + sample.jacobian @ (root - here.x)),
    )


def _rounding_error(here: Restart) -> Array:
    return _ROUNDING_SLACK * jnp.abs(here.sample.jacobian) @ here.resolution


def _distance(here: Restart) -> Array:
    """How many standard errors the residual is from 0.

    Near a singular Jacobian, Newton's step measures only the part that no short move can remove.
    """
    sample = here.sample
    whole = jnp.abs(sample.residual) / (sample.noise + _rounding_error(here))
    whole = jnp.max(jnp.where(sample.residual == 0, 0, whole))
    stubborn = jnp.max(jnp.abs(here.step) / (here.stderr + here.resolution))
    stubborn = jnp.where(jnp.isfinite(here.stderr).all(), stubborn, jnp.inf)
    return jnp.where(sample.usable, jnp.fmin(whole, stubborn), jnp.inf)


def _span(old: Restart, sample: Linearisation, onward: Array, domain: Domain) -> Array:
    """From how far the last step fell short of its linear prediction."""
    scale, moved = domain.scale, old.trial - old.x
    taken, bend = _length(moved, scale), _length(old.step - moved - onward, scale)
    noise = _length(old.stderr + old.resolution, scale) + slope_error(old) * taken
    span = taken * jnp.sqrt(noise / bend)
    known = old.sample.usable & jnp.isfinite(span) & (taken > 0)
    known &= bend > _NEGLIGIBLE * _length(old.step, scale) + _length(old.resolution, scale)
    span = jnp.where(known, span, old.span)
    if domain.differences:
        blurred = sample.jumps | jnp.any(old.sample.noise == 0)
        span = jnp.maximum(span, jnp.max(blurred * old.spacing / scale) / _NARROWING)
    return jnp.minimum(span, _LONGEST_SPAN)


def _length(step: Array, scale: Array) -> Array:
    return jnp.linalg.norm(step / scale)
