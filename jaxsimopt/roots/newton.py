"""A safeguarded Newton method inside a box, run from many starts side by side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.base.branching import in_any_run
from jaxsimopt.base.pytree import select
from jaxsimopt.roots.system import Linearisation, System

UNUSED, RUNNING, CONVERGED, FAILED, SINGULAR = range(5)

_MAX_EVALUATIONS = 60  # a limit: enough for a triple root, where convergence is linear
_MAX_SETBACKS = 5  # a limit: steps refused before a restart fails
_LONGEST_STEP = 0.25  # fitted: of the box's width
_WIDENING, _NARROWING = 2, 3  # fitted: of the reach, after a step that is taken or refused
_TOLERANCE = 0.1  # fitted: standard errors; solving the sample more finely buys nothing
_ROUGH_TOLERANCE = 0.5  # fitted: the same, once progress stops on a path that may be made of steps
_LAST_STEP = 0.02  # a limit: of the width; it is taken unchecked, so it must be short
_OVERHANG = 3.0  # a limit: standard errors by which noise may carry a root on a bound outside
_DIGITS = 2 / 3  # fitted: the share of a float's digits to which a root is located
_ROUNDING_SLACK = 2  # a limit: on a residual, in multiples of what rounding x would leave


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
    sample: Linearisation


def begin(x: Array, wanted: Array) -> Restart:
    zero, vector, matrix = jnp.zeros((), jnp.int32), jnp.zeros_like(x), jnp.zeros((len(x),) * 2)
    sample = Linearisation(vector, matrix, matrix, matrix, jnp.zeros(()), zero > 0, zero)
    status = jnp.where(wanted, zero + RUNNING, UNUSED)
    reach = jnp.full((), _LONGEST_STEP, x.dtype)
    return Restart(x, x, matrix, vector, reach, zero, zero, status, vector, vector, sample)


def solve(
    system: System,
    restarts: Restart,
    key: Array,
    sample_size: Array,
    budget: Array,
    scale: Array,
    reserve: Array,
) -> tuple[Restart, Array, Array]:
    """Iterate on one sample until all have ended or the budget has. Those cut off stay `RUNNING`.

    Only as many run at once as can be promised `reserve` evaluations each, so that a short budget
    ends with some restarts done rather than all half done.

    Returns the restarts, the oracle calls made, and the replications that failed.
    """
    cost = sample_size * system.cost

    def affordable(restarts: Restart, spent: Array) -> Array:
        running = restarts.status == RUNNING
        promised = running * jnp.maximum(reserve - restarts.evaluations, 1)
        return running & (jnp.cumsum(promised) - promised < (budget - spent) // cost)

    def iterate(carry: tuple[Restart, Array, Array]) -> tuple[Restart, Array, Array]:
        restarts, spent, failures = carry
        active = affordable(restarts, spent)
        samples = system.linearise(restarts.trial, key, active * sample_size, scale)
        advanced = jax.vmap(_advance, (0, 0, None, None))(restarts, samples, system, scale)
        return (
            jax.vmap(select)(active, advanced, restarts),
            spent + cost * jnp.sum(active, dtype=jnp.int32),
            failures + jnp.sum(samples.failures, dtype=jnp.int32),
        )

    zero = jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(
        lambda carry: in_any_run(affordable(*carry[:2]).any()), iterate, (restarts, zero, zero)
    )


def _advance(old: Restart, sample: Linearisation, system: System, scale: Array) -> Restart:
    """Judge the trial point, at which `sample` was taken, and choose the next."""
    space, x, eps = system.space, old.trial, jnp.finfo(old.x.dtype).eps
    inverse = jnp.linalg.inv(sample.jacobian)
    exact = jnp.all(sample.residual == 0)
    step = jnp.where(exact, 0, -inverse @ sample.residual)
    regular = sample.usable & jnp.isfinite(step).all()
    # The delta method: a root moves by the inverse Jacobian times the error in the residual.
    variance = jnp.maximum(jnp.diagonal(inverse @ sample.covariance @ inverse.T), 0)
    stderr = jnp.where(jnp.isfinite(variance), jnp.sqrt(variance), jnp.inf)
    stderr = jnp.where(jnp.all(sample.covariance == 0), 0, stderr)

    # Deuflhard's test measures both residuals through the old Jacobian, which makes it blind to
    # the units of the equations.
    shorter = _length(old.inverse @ sample.residual, scale) < _length(old.step, scale)
    accepted = regular & ((old.evaluations == 0) | shorter)

    # Once progress stops, rounding in terms as large as the box may be the cause.
    rounding = eps**_DIGITS * (jnp.abs(x) + jnp.minimum(scale, 1)) + ~accepted * eps * scale
    tolerance = jnp.where(accepted | (system.method != "differences"), _TOLERANCE, _ROUGH_TOLERANCE)
    root = space.project(x + step, x)
    noise = jnp.sqrt(jnp.maximum(jnp.diagonal(sample.covariance), 0))
    converged = regular & jnp.all(
        (jnp.abs(root - x) <= jnp.minimum(tolerance * stderr, _LAST_STEP * scale) + rounding)
        & (jnp.abs(x + step - root) <= _OVERHANG * stderr + rounding)
        & (
            jnp.abs(sample.residual)
            <= _OVERHANG * noise + _ROUNDING_SLACK * jnp.abs(sample.jacobian) @ rounding
        )
    )

    taken = jnp.max(jnp.abs(x - old.x) / scale)
    moved = old._replace(x=x, inverse=inverse, step=step)
    new = select(
        accepted,
        moved._replace(reach=jnp.minimum(_WIDENING * old.reach, _LONGEST_STEP)),
        old._replace(reach=taken / _NARROWING, setbacks=old.setbacks + 1),
    )
    damping = jnp.minimum(1, new.reach / jnp.max(jnp.abs(new.step) / scale))
    trial = space.project(new.x + damping * new.step, new.x)
    evaluations = old.evaluations + 1
    stuck = jnp.all(trial == new.x) | (new.setbacks >= _MAX_SETBACKS)
    status = jnp.where(stuck | (evaluations >= _MAX_EVALUATIONS), FAILED, RUNNING)
    status = jnp.where((old.evaluations == 0) & sample.usable & ~regular, SINGULAR, status)
    return new._replace(
        x=jnp.where(converged, root, new.x),
        trial=trial,
        evaluations=evaluations,
        status=jnp.where(converged, CONVERGED, status),
        stderr=stderr,
        resolution=jnp.abs(root - x) + rounding,
        sample=sample,
    )


def _length(step: Array, scale: Array) -> Array:
    return jnp.linalg.norm(step / scale)
