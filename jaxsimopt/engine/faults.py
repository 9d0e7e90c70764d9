"""Faults that a model finds in itself, such as a full queue, and their way out of compiled code.

A model marks a flag with what to tell the user. The engine fails any replication whose flag is set,
and the front doors look up the words when they meet a failure.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsimopt.base.compat import jaxprs_in_params
from jaxsimopt.engine.jaxprs import apply_equation, bare_type, interpret, scan_counts

Found = dict[str, Array]

_FAULT = Primitive("fault")
_FAULT.def_impl(lambda flag, words: flag)
_FAULT.def_abstract_eval(lambda flag, words: flag)
mlir.register_lowering(_FAULT, lambda _, flag, words: [flag])
batching.defvectorized(_FAULT)


def mark(flag: Array, words: str) -> Array:
    return _FAULT.bind(flag, words=words)


@functools.lru_cache(maxsize=256)
def possible(program: Any) -> tuple[str, ...]:
    """The words of every fault that a program marks."""
    words: list[str] = []
    for equation in program.eqns:
        words += [equation.params["words"]] if equation.primitive is _FAULT else []
        words += [text for part in jaxprs_in_params(equation.params) for text in possible(part)]
    return tuple(dict.fromkeys(words))


def evaluate(program: Any, inputs: list[Any]) -> tuple[list[Any], Found]:
    """The outputs, and whether each fault came about. A `while` or `cond` hides those inside it."""
    found: Found = {}

    def note(flags: Found) -> None:
        found.update({w: jnp.any(flag) | found.get(w, False) for w, flag in flags.items()})

    def apply(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if equation.primitive is _FAULT:
            note({params["words"]: operands[0]})
            return operands
        if name not in ("jit", "scan") or not possible(params["jaxpr"]):
            return apply_equation(jaxpr, equation, *operands)
        inner = evaluate if name == "jit" else functools.partial(_scan, equation)
        results, flags = inner(params["jaxpr"], operands)
        note(flags)
        return results

    return interpret(program, inputs, apply), found


def _scan(equation: Any, body: Any, operands: list[Any]) -> tuple[list[Any], Found]:
    fixed, carried = scan_counts(equation)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        results, flags = evaluate(body, [*operands[:fixed], *carry, *row])
        return results[:carried], (results[carried:], flags)

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
    end, by_turn = jax.lax.scan(step, start, rows, **options)
    return [*end, *by_turn[0]], by_turn[1]


@functools.lru_cache(maxsize=64)
def failing_on_faults(jaxpr: Any) -> Any:
    """A program of one output and no constants, with that output NaN after any fault."""
    if not possible(jaxpr):
        return jaxpr

    def checked(*inputs: Any) -> Array:
        (output,), found = evaluate(jaxpr, list(inputs))
        return jnp.where(jnp.array(list(found.values()), bool).any(), jnp.nan, output)

    return jax.make_jaxpr(jax.jit(checked))(*(bare_type(v.aval) for v in jaxpr.invars)).jaxpr
