"""Evaluating a program so that int32 arithmetic on a lattice point does not wrap.

Beside each int32 value that comes from the point goes a float estimate of it, which tells how many
times it has wrapped. Comparisons, quotients and conversions to float use the true value. Bitwise
operations, remainders, indices and conversions to unsigned types use the 32 bits as they are, so
hashes do not change; and nothing changes while no value wraps.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.engine.dataflow import data_operands
from jaxsimopt.engine.jaxprs import apply_equation, interpret, scan_counts

_PERIOD = 2.0**32  # derived: of int32 arithmetic
_GROWING = {"add", "sub", "mul", "neg", "integer_pow", "square", "dot_general", "scatter-add"}
_GROWING |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
_MOVING = {"broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "transpose", "rev"}
_MOVING |= {"pad", "select_n", "gather", "dynamic_slice", "dynamic_update_slice", "scatter"}
_MOVING |= {"copy", "split", "stack", "unstack", "tile", "stop_gradient"}
_ORDERING = {"max", "min", "abs", "sign", "clamp", "div", "reduce_max", "reduce_min", "cummax"}
_ORDERING |= {"cummin", "lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin"}


class Wide(NamedTuple):
    bits: Array
    estimate: Array | None = None  # None if the value cannot have wrapped


def bits(value: Any) -> Any:
    return value.bits if isinstance(value, Wide) else value


def _marked(value: Any) -> Any:
    plain = not isinstance(value, Wide) and jax.typeof(value).dtype == jnp.int32
    return Wide(jnp.asarray(value)) if plain else value


def _may_wrap(value: Any) -> bool:
    return isinstance(value, Wide) and value.estimate is not None


def _estimate(value: Any) -> Array:
    return value.estimate if _may_wrap(value) else jnp.asarray(bits(value)).astype(float)


def _turns(value: Wide) -> Array:
    turns = jnp.round((_estimate(value) - value.bits.astype(float)) / _PERIOD)
    return jnp.where(jnp.isfinite(turns), turns, 0)  # only a hash grows past the floats


def true_value(value: Any) -> Any:
    """A float if the value may have wrapped; otherwise the value as it is."""
    return value.bits.astype(float) + _PERIOD * _turns(value) if _may_wrap(value) else bits(value)


def _low_bits(whole: Array) -> Array:
    return (whole - _PERIOD * jnp.floor(whole / _PERIOD + 0.5)).astype(jnp.int32)


def evaluate(program: Any, inputs: Sequence[Any]) -> list[Any]:
    """`jax.core.eval_jaxpr` of a closed program, some of whose inputs are `Wide`."""
    return interpret(program, inputs, _equation)


def true_outputs(program: Any, parameters: Sequence[Any], x: Array, *rest: Any) -> list[Any]:
    """The unwrapped outputs of a program that takes parameters, a point, and perhaps a key."""
    # Among reals, an integer is watched from where it is converted.
    point = Wide(x) if x.dtype == jnp.int32 else x
    return [true_value(result) for result in evaluate(program, [*parameters, point, *rest])]


def call(function: Callable[..., Any], x: Array, *rest: Any) -> Any:
    """`function(x, *rest)`, by way of its program."""
    program, shapes = jax.make_jaxpr(lambda x: function(x, *rest), return_shape=True)(x)
    with jax.numpy_rank_promotion("allow"):
        return jax.tree.unflatten(jax.tree.structure(shapes), true_outputs(program, [], x))


def _equation(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "mul" and equation.invars[0] is equation.invars[1]:
        operands = [_marked(operand) for operand in operands]  # 2 ** x squares its plain base
    wide = any(isinstance(operand, Wide) for operand in operands)
    if wide and name == "jit":
        return evaluate(params["jaxpr"], operands)
    if wide and name == "custom_jvp_call":  # nothing is differentiated on a lattice
        return evaluate(params["call_jaxpr"], operands)
    if wide and name in _CONTROL:
        return _CONTROL[name](equation, operands)
    results = apply_equation(jaxpr, equation, *map(bits, operands))
    if name == "convert_element_type":
        return [_converted(operands[0], results[0])]
    data = data_operands(equation)
    if not any(isinstance(operands[i], Wide) for i in data):
        # An entry of a table that the point picks is as good as a coordinate.
        return [_marked(result) for result in results] if wide else results
    wrapping = [operands[i] for i in data if _may_wrap(operands[i])]

    def in_floats(convert: Any) -> list[Array]:
        given = [convert(v) if i in data else bits(v) for i, v in enumerate(operands)]
        return _bind_to_floats(equation, given)

    if name in _GROWING or (name in _MOVING and wrapping):
        pairs = zip(results, in_floats(_estimate), strict=True)
        return [Wide(a, b) if a.dtype == jnp.int32 else b.astype(a.dtype) for a, b in pairs]
    if wrapping and (name in _ORDERING or (name == "sort" and len(operands) == 1)):
        (result,) = results
        (true,) = in_floats(lambda value: jnp.asarray(true_value(value)).astype(float))
        wrapped = functools.reduce(jnp.logical_or, [_turns(value) != 0 for value in wrapping])
        if name.startswith(("reduce", "arg")):
            wrapped = wrapped.any(params["axes"])
        elif name.startswith(("cum", "sort")):
            wrapped = wrapped.any(params.get("axis", params.get("dimension")), keepdims=True)
        if true.dtype == result.dtype:  # a truth value or an index
            return [jnp.where(wrapped, true, result)]
        true = jnp.trunc(true)
        return [Wide(jnp.where(wrapped, _low_bits(true), result), true)]
    if name in _MOVING or name in _ORDERING or name in ("sort", "rem"):
        return [_marked(result) for result in results]
    return results


def _bind_to_floats(equation: Any, operands: list[Array]) -> list[Array]:
    name, params = equation.primitive.name, dict(equation.params)
    if name.startswith("scatter"):  # its parameters hold a program for int32
        scatter = jax.lax.scatter if name == "scatter" else jax.lax.scatter_add
        target, indices, updates = operands
        return [scatter(target, indices, updates, params["dimension_numbers"], mode=params["mode"])]
    if name == "dot_general":
        params.update(preferred_element_type=None, precision=(jax.lax.Precision.HIGHEST,) * 2)
    if params.get("fill_value") is not None:
        params["fill_value"] = float(params["fill_value"])
    results = equation.primitive.bind(*operands, **params)
    return results if equation.primitive.multiple_results else [results]


def _converted(operand: Any, result: Array) -> Any:
    if result.dtype == jnp.int32:
        if isinstance(operand, Wide):
            return operand._replace(bits=result)
        # A rounded draw or quantity goes on to be multiplied as a coordinate does.
        return Wide(result) if jnp.issubdtype(jnp.result_type(operand), jnp.floating) else result
    if not _may_wrap(operand) or jnp.issubdtype(result.dtype, jnp.unsignedinteger):
        return result
    return jnp.where(_turns(operand) != 0, true_value(operand).astype(result.dtype), result)


def _rank(value: Any) -> int:
    return isinstance(value, Wide) + _may_wrap(value)


def _like(values: Sequence[Any], ranks: Sequence[int]) -> list[Any]:
    """One form for values that a loop carries or that branches return."""
    return [
        Wide(jnp.asarray(bits(value)), _estimate(value) if rank == 2 else None) if rank else value
        for value, rank in zip(values, ranks, strict=True)
    ]


def _carried(body: Callable[[list[Any]], list[Any]], start: list[Any]) -> list[int]:
    """The least ranks that the body keeps, so that plain counters cost nothing more."""
    ranks = list(map(_rank, start))
    while True:
        results = jax.eval_shape(lambda carry: body(carry), _like(start, ranks))
        raised = [max(rank, _rank(result)) for rank, result in zip(ranks, results, strict=True)]
        if raised == ranks:
            return ranks
        ranks = raised


def _scan(equation: Any, operands: list[Any]) -> list[Any]:
    params, program = equation.params, equation.params["jaxpr"]
    fixed, carried = scan_counts(equation)
    start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]

    def body(carry: list[Any], row: list[Any]) -> list[Any]:
        return evaluate(program, [*operands[:fixed], *carry, *row])

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(carry, row)
        return _like(results[:carried], ranks), results[carried:]

    blank = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), rows)
    ranks = _carried(lambda carry: body(carry, blank)[:carried], start)
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    end, stacked = jax.lax.scan(step, _like(start, ranks), rows, **options)
    return [*end, *stacked]


def _while(equation: Any, operands: list[Any]) -> list[Any]:
    params = equation.params
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]

    def body(carry: list[Any]) -> list[Any]:
        return evaluate(params["body_jaxpr"], [*operands[first:second], *carry])

    ranks = _carried(body, operands[second:])
    return jax.lax.while_loop(
        lambda carry: evaluate(params["cond_jaxpr"], [*operands[:first], *carry])[0],
        lambda carry: _like(body(carry), ranks),
        _like(operands[second:], ranks),
    )


def _cond(equation: Any, operands: list[Any]) -> list[Any]:
    def branch(program: Any) -> list[Any]:
        ranks = [2 * (aval.dtype == jnp.int32) for aval in program.out_avals]
        return _like(evaluate(program, operands[1:]), ranks)

    branches = [functools.partial(branch, program) for program in equation.params["branches"]]
    return jax.lax.switch(bits(operands[0]), branches)


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}
