"""Evaluating a traced program with some operations replaced, inside its calls and loops too."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax import lax

from jaxsimopt.base.compat import jaxprs_in_params
from jaxsimopt.base.pytree import Tree
from jaxsimopt.engine.jaxprs import CALLS, apply_equation, interpret, scan_counts

# From a program, one of its equations, the operands and a state, to the results and a new state.
Rule = Callable[[Any, Any, list[Any], Tree], tuple[list[Any], Tree]]

_CALLS = CALLS | {"remat2": "jaxpr"}


def equations(program: Any) -> Iterator[Any]:
    """All of them, at any depth."""
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def constants(program: Any) -> Iterator[Any]:
    """The arrays that a closed program holds, at any depth."""
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from constants_in(equation)


def constants_in(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else [value]:
            if hasattr(part, "eqns"):
                yield from constants(part)


def unchanged(jaxpr: Any, equation: Any, operands: list[Any], state: Tree) -> tuple[Any, Tree]:
    return apply_equation(jaxpr, equation, *operands), state


def evaluate(
    program: Any,
    inputs: Sequence[Any],
    enters: Callable[[Any], bool],
    rule: Rule[Tree] = unchanged,
    state: Any = None,
) -> tuple[list[Any], Tree]:
    """The program's outputs, and the last state.

    A call, branch or loop for which `enters(equation)` holds is traced again from its parts, and a
    call thereby loses its derivative rule. Every other equation is given to `rule`.
    """

    def inner(program: Any, inputs: Sequence[Any], state: Tree) -> tuple[list[Any], Tree]:
        return evaluate(program, inputs, enters, rule, state)

    def apply(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
        nonlocal state
        name = equation.primitive.name
        if name in _CALLS and enters(equation):
            results, state = inner(equation.params[_CALLS[name]], operands, state)
        elif (
            name in _CONTROL and not equation.params.get("branches_platforms") and enters(equation)
        ):
            results, state = _CONTROL[name](inner, equation, operands, state)
        else:
            results, state = rule(jaxpr, equation, operands, state)
        return results

    outputs = interpret(program, inputs, apply)
    return outputs, state


_Inner = Callable[[Any, Sequence[Any], Any], tuple[list[Any], Any]]


def _scan(inner: _Inner, equation: Any, operands: list[Any], state: Any) -> tuple[list[Any], Any]:
    params, (fixed, carried) = equation.params, scan_counts(equation)

    def step(both: tuple[list[Any], Any], row: list[Any]) -> tuple[Any, list[Any]]:
        results, state = inner(params["jaxpr"], [*operands[:fixed], *both[0], *row], both[1])
        return (results[:carried], state), results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
    (end, state), stacked = lax.scan(step, (start, state), rows, **options)
    return [*end, *stacked], state


def _while(inner: _Inner, equation: Any, operands: list[Any], state: Any) -> tuple[list[Any], Any]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tested(carry: list[Any], state: Any) -> tuple[Any, list[Any], Any]:
        (going,), state = inner(params["cond_jaxpr"], [*operands[:first], *carry], state)
        return going, carry, state

    def turn(now: tuple[Any, list[Any], Any]) -> tuple[Any, list[Any], Any]:
        return tested(*inner(params["body_jaxpr"], [*operands[first:second], *now[1]], now[2]))

    return lax.while_loop(lambda now: now[0].any(), turn, tested(operands[second:], state))[1:]


def _cond(inner: _Inner, equation: Any, operands: list[Any], state: Any) -> tuple[list[Any], Any]:
    def branch(program: Any) -> Callable[[], tuple[list[Any], Any]]:
        return lambda: inner(program, operands[1:], state)

    return lax.switch(operands[0], list(map(branch, equation.params["branches"])))


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}
