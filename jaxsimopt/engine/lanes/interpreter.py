"""The walk over a traced program, and its loops and branches."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxsimopt.base.branching import IN_ANY_RUN
from jaxsimopt.engine.jaxprs import CALLS, apply_equation, interpret, is_jax_code, scan_counts
from jaxsimopt.engine.lanes import arrays, draws, indexing, lapack
from jaxsimopt.engine.lanes.values import (
    LaneKeys,
    Lanes,
    as_array,
    from_array,
    lifted,
    varies,
    word,
)
from jaxsimopt.engine.streams import is_our_key

Flags = tuple[bool, ...]
_LEAST_WIDTH = 8  # derived: fewer lanes do not fill a vector, and a model's own axes may

_MOVING = arrays.MOVING | indexing.MOVING
_RULES = _MOVING | arrays.COMPUTING | indexing.COMPUTING
# The parameters that the rules read, pass on, or may ignore. A later JAX may add one that changes
# what an operation means, and a rule that knew nothing of it would be wrong.
_PARAMETERS = """_split_transpose accuracy axes axis bit_width body_jaxpr body_nconsts branches
    branches_platforms broadcast_dimensions cond_jaxpr cond_nconsts dimension dimension_numbers
    dimensions exponent_bits fill_value ft_in ft_out impl index_dtype indices_are_sorted is_stable
    jaxpr length limit_indices linear mantissa_bits mode new_dtype new_sizes num_carry num_consts
    num_keys num_streams out_dtype out_sharding padding_config permutation precision
    preferred_element_type reverse rounding_method shape sharding sizes slice_sizes start_indices
    strides unique_indices unroll update_consts update_jaxpr weak_type words y"""
_KNOWN = frozenset(_PARAMETERS.split())


def evaluate(program: Any, inputs: Sequence[Any], width: int) -> list[Any]:
    """The program's outputs, for inputs of which some are `Lanes` or `LaneKeys`."""
    if width < _LEAST_WIDTH and not lapack.factorises(program):
        return _by_vmap(lambda *given: interpret(program, given, _plainly), inputs)
    return _walk(program, inputs, width)


def _walk(program: Any, inputs: Sequence[Any], width: int, within: str = "") -> list[Any]:
    return interpret(program, inputs, functools.partial(_equation, width, within))


def _plainly(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
    return apply_equation(jaxpr, equation, *operands)


def _by_vmap(function: Callable[..., list[Any]], operands: Sequence[Any]) -> list[Any]:
    if not any(map(varies, operands)):
        return function(*operands)
    given = [as_array(value) if varies(value) else value for value in operands]
    axes = [-1 if varies(value) else None for value in operands]
    return [from_array(result) for result in jax.vmap(function, axes, -1)(*given)]


def _equation(width: int, within: str, jaxpr: Any, equation: Any, operands: list[Any]) -> Any:
    if not any(map(varies, operands)) and not lapack.calls_lapack(equation):
        return _plainly(jaxpr, equation, operands)
    plainly = functools.partial(apply_equation, jaxpr, equation)
    try:
        results = _in_lanes(width, within, equation, operands)
    except Exception as error:  # the rules lean on parts of JAX that may change
        results = _by_vmap(plainly, operands)  # a fault of the model's own is raised here
        warnings.warn(
            f"jaxsimopt's rule for {equation.primitive.name} failed on JAX {jax.__version__} "
            f"({error!r}). The results are right, but come more slowly.",
            RuntimeWarning,
            stacklevel=1,
        )
    return _by_vmap(plainly, operands) if results is None else results


def _in_lanes(width: int, within: str, equation: Any, operands: list[Any]) -> list[Any] | None:
    """`None` if no rule applies."""
    name, params = equation.primitive.name, equation.params
    if name in CALLS:  # nothing here is differentiated, so a derivative rule can be ignored
        body = params[CALLS[name]]
        return _walk(body, operands, width, params.get("name", "") if is_jax_code(body) else "")
    if name in lapack.ROUTINES:
        return lapack.one_by_one(equation, width, operands)
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return _walk(params["jaxprs"].solve, [*own, *operands[sum(lengths) :]], width)
    if name in _CONTROL and not equation.effects:
        _check_parameters(equation)
        return _CONTROL[name](equation, width, operands)
    if equation.primitive is IN_ANY_RUN:
        return [jnp.any(operands[0].data)]
    return _by_rule(width, within, equation, operands) or None


def _check_parameters(equation: Any) -> None:
    for name in equation.params.keys() - _KNOWN:
        if equation.params[name] is not None:
            raise NotImplementedError(f"the parameter {name} is new")


def _by_rule(width: int, within: str, equation: Any, operands: list[Any]) -> list[Any] | None:
    name = equation.primitive.name

    def listed(rule: arrays.Rule, operands: list[Any]) -> list[Any]:
        _check_parameters(equation)
        results = rule(equation, width, *operands)
        many = isinstance(results, list | tuple) and not varies(results)
        return [] if results is None else list(results) if many else [results]

    rule = draws.RULES.get(name) or draws.WITHIN.get((within, name))
    if rule is None and name in _MOVING and is_our_key(equation.outvars[0].aval):
        words = [listed(_MOVING[name], [word(value, i) for value in operands]) for i in range(2)]
        return [LaneKeys(*pair) for pair in zip(*words, strict=True)]
    avals = [v.aval for v in (*equation.invars, *equation.outvars)]
    if rule is None and all(getattr(a.dtype, "kind", "V") in "biuf" for a in avals):
        rule = _RULES.get(name)
    return rule and [r if varies(r) else Lanes(r) for r in listed(rule, operands)]


@functools.lru_cache(maxsize=512)
def varying_outputs(program: Any, inputs: Flags) -> Flags:
    """Which outputs may differ between replications, if these inputs do."""
    jaxpr = getattr(program, "jaxpr", program)
    varying = {v for v, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

    def read(variables: Sequence[Any]) -> Flags:
        return tuple(not isinstance(v, Literal) and v in varying for v in variables)

    for equation in jaxpr.eqns:
        flags = _varying_results(equation, read(equation.invars))
        varying.update(v for v, flag in zip(equation.outvars, flags, strict=True) if flag)
    return read(jaxpr.outvars)


def _varying_results(equation: Any, flags: Flags) -> Flags:
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if not any(flags) or equation.primitive is IN_ANY_RUN:
        return (False,) * count
    if equation.effects and name not in CALLS:
        return (True,) * count
    if name in CALLS:
        return varying_outputs(params[CALLS[name]], flags)
    if name == "scan":
        (fixed, carried), body = scan_counts(equation), params["jaxpr"]
        rows = flags[fixed + carried :]
        carry = _settled(body, flags[:fixed], flags[fixed : fixed + carried], rows)
        return carry + varying_outputs(body, flags[:fixed] + carry + rows)[carried:]
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = _settled(params["body_jaxpr"], flags[first:second], flags[second:], ())
        apart = varying_outputs(params["cond_jaxpr"], flags[:first] + carry)[0]
        return (True,) * count if apart else carry
    if name == "cond" and not flags[0] and not params.get("branches_platforms"):
        each = (varying_outputs(branch, flags[1:]) for branch in params["branches"])
        return tuple(map(any, zip(*each, strict=True)))
    return (True,) * count


def _settled(body: Any, before: Flags, carry: Flags, after: Flags) -> Flags:
    """The parts of a loop's carry that vary at some turn."""
    while True:
        results = varying_outputs(body, before + carry + after)
        widened = tuple(old or new for old, new in zip(carry, results, strict=False))
        if widened == carry:
            return carry
        carry = widened


def _lifting(equation: Any, width: int, operands: list[Any]) -> Callable[[Any], list[Any]]:
    """A function that gives the equation's first results the form that they have at every turn."""
    flags = _varying_results(equation, tuple(map(varies, operands)))
    return lambda values: [
        lifted(value, width) if flag else value for value, flag in zip(values, flags, strict=False)
    ]


def _scan(equation: Any, width: int, operands: list[Any]) -> list[Any]:
    params, (fixed, carried) = equation.params, scan_counts(equation)
    lift = _lifting(equation, width, operands)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = lift(_walk(params["jaxpr"], [*operands[:fixed], *carry, *row], width))
        return results[:carried], results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    start, rows = lift(operands[fixed : fixed + carried]), operands[fixed + carried :]
    end, stacked = lax.scan(step, start, rows, **options)
    return [*end, *stacked]


def _where(flag: Any, new: list[Any], old: list[Any]) -> list[Any]:
    return jax.tree.map(lambda a, b: lax.select(jnp.broadcast_to(flag, a.shape), a, b), new, old)


def _while(equation: Any, width: int, operands: list[Any]) -> list[Any]:
    params, lift = equation.params, _lifting(equation, width, operands)
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def test(carry: list[Any]) -> Any:
        return _walk(params["cond_jaxpr"], [*operands[:first], *carry], width)[0]

    def turn(both: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        going, carry = both
        new = lift(_walk(params["body_jaxpr"], [*operands[first:second], *carry], width))
        new = _where(going.data, new, carry) if varies(going) else new
        return test(new), new

    def anyone(both: tuple[Any, list[Any]]) -> Any:
        return jnp.any(both[0].data) if varies(both[0]) else both[0]

    start = lift(operands[second:])
    return lax.while_loop(anyone, turn, (test(start), start))[1]


def _cond(equation: Any, width: int, operands: list[Any]) -> list[Any]:
    (index, *given), lift = operands, _lifting(equation, width, operands)

    def branch(program: Any) -> list[Any]:
        return lift(_walk(program, given, width))

    programs = equation.params["branches"]
    if equation.params.get("branches_platforms"):  # only the one for this back end may be lowered
        bind = functools.partial(equation.primitive.bind, **equation.params)
        return _by_vmap(bind, operands)
    if not varies(index):
        return lax.switch(index, [functools.partial(branch, program) for program in programs])
    results = branch(programs[0])
    for place, program in enumerate(programs[1:], 1):
        results = _where(index.data >= place, branch(program), results)
    return results


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}
