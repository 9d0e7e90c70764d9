"""Evaluating an oracle's program so that its short vectors of draws use a CPU's vector units.

XLA vectorises an array's last axis only. Under `vmap` that is the axis of the draws, so ten normals
a replication would be transformed one at a time. Here the replications' draws are laid end to end.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import Literal

_TRANSFORMS = {"log", "log1p", "erf_inv"}  # from uniform draws to exponential and normal ones
_VECTOR = 8  # derived: the float32 values in a 256-bit register
_LONG = 32  # fitted: from here on, few draws are left over after the whole vectors


def evaluate(jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Any], always: Array) -> list[Any]:
    """`jax.core.eval_jaxpr`. `always` is true, but the compiler must not be able to tell."""
    if jax.default_backend() != "cpu" or not any(map(_has_short_draws, jaxpr.eqns)):
        return jax.core.eval_jaxpr(jaxpr, consts, *inputs)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if not _has_short_draws(equation):
            results = apply_equation(jaxpr, equation, *operands)
        elif equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = evaluate(inner.jaxpr, inner.consts, operands, always)
        else:
            transform = functools.partial(equation.primitive.bind, **equation.params)
            results = [_end_to_end(transform)(*operands, always)]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _has_short_draws(equation: Any) -> bool:
    if equation.primitive.name == "jit":
        return any(map(_has_short_draws, equation.params["jaxpr"].jaxpr.eqns))
    if equation.primitive.name not in _TRANSFORMS:
        return False
    shape = equation.outvars[0].aval.shape
    return bool(shape) and 1 < shape[-1] < _LONG and shape[-1] % _VECTOR != 0


def apply_equation(jaxpr: Any, equation: Any, *operands: Any) -> list[Any]:
    """One equation, as a program of its own: the way to bind one varies with JAX's version."""
    given = {
        v: value
        for v, value in zip(equation.invars, operands, strict=True)
        if not isinstance(v, Literal)
    }
    alone = jaxpr.replace(
        constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation]
    )
    return jax.core.eval_jaxpr(alone, [], *given.values())


def _end_to_end(transform: Any) -> Any:
    @custom_vmap
    def apply(draws: Array, always: Array) -> Array:
        return transform(draws)

    @apply.def_vmap
    def join(size: int, batched: list[bool], draws: Array, always: Array) -> tuple[Array, bool]:
        # Without the branch, XLA would fuse the reshapes with their neighbours.
        flat = jax.lax.cond(always, lambda: transform(draws.ravel()), draws.ravel)
        return flat.reshape(draws.shape), batched[0]

    return apply
