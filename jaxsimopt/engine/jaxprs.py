"""What the interpreters of traced programs share, and what varies with JAX's version."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal


def bare_type(value: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype of a value or of a type, with no sharding."""
    is_type = isinstance(value, jax.ShapeDtypeStruct | jax.core.ShapedArray)
    kind = value if is_type else jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def interpret(
    program: Any, inputs: Sequence[Any], apply: Callable[[Any, Any, list[Any]], Sequence[Any]]
) -> list[Any]:
    """`jax.core.eval_jaxpr`, with `apply(jaxpr, equation, operands)` for each equation."""
    jaxpr = getattr(program, "jaxpr", program)
    given = [*getattr(program, "consts", ()), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        results = apply(jaxpr, equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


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


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many carried.

    Read from the shapes, since the parameters that say so vary with JAX's version.
    """
    body = equation.params["jaxpr"].jaxpr

    def unscanned(outside: Any, inside: Any) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outside, inside, strict=True))

    carried = unscanned(equation.outvars, body.outvars)
    return unscanned(equation.invars, body.invars) - carried, carried
