"""Whether an oracle is continuous in x, read from its program.

The mean of the pathwise gradients is the gradient of the mean if each replication is Lipschitz in
x. A jump breaks that, and leaves no trace in the gradients themselves; a sampled check misses it
when it is rare. But a JAX program can jump only where a value that depends on x is compared or
rounded, and that can be seen without running it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxsimopt.base.compat import jaxprs_in_params
from jaxsimopt.core.oracle import replicate
from jaxsimopt.core.problem import Problem
from jaxsimopt.engine.jaxprs import names_hold, point_type
from jaxsimopt.engine.streams import KEY_WORDS

# Besides these, any step from a float to an integer or a boolean may jump.
_UNSAFE = {"floor", "ceil", "round", "sign", "rem", "atan2", "stop_gradient", "reduce_precision"}
_OPAQUE = ("callback", "ffi", "custom_vmap", "in_any_run")
_SEARCHES = {"sort", "top_k"}  # safe if only their sorted values are used


class _Jump(Exception):
    pass


def cannot_jump(problem: Problem) -> bool:
    """True only if no output can jump with x. A continuous `jnp.where` on x gives False too."""
    if not names_hold():
        return False
    x = point_type(problem.space)
    program = jax.make_jaxpr(replicate)(problem.oracle, x, KEY_WORDS).jaxpr
    count = len(program.invars)
    try:
        _follow(program, [index == count - 2 for index in range(count)])
    except (_Jump, LookupError):  # the latter if JAX has changed a loop's parameters
        return False
    return True


def _follow(program: Any, inputs: list[bool]) -> list[bool]:
    """Which outputs depend on the flagged inputs."""
    program = getattr(program, "jaxpr", program)
    if len(inputs) != len(program.invars):
        raise _Jump
    moving = {variable for variable, flag in zip(program.invars, inputs, strict=True) if flag}

    def flags(variables: Any) -> list[bool]:
        return [not isinstance(variable, Literal) and variable in moving for variable in variables]

    for equation in program.eqns:
        if any(given := flags(equation.invars)):
            outputs = zip(equation.outvars, _through(equation, given), strict=True)
            moving.update(variable for variable, flag in outputs if flag)
    return flags(program.outvars)


def _through(equation: Any, given: list[bool]) -> list[bool]:
    name, outputs = equation.primitive.name, equation.outvars
    inner = list(jaxprs_in_params(equation.params))
    if name in _UNSAFE or any(word in name for word in _OPAQUE):
        raise _Jump
    if name == "ne" and equation.invars[0] is equation.invars[1]:  # a test for NaN
        return [False]
    if name == "cond":
        return [any(flags) for flags in zip(*(_follow(b, given[1:]) for b in inner), strict=True)]
    if name == "while":
        settings = equation.params
        first, second = (
            settings["cond_nconsts"],
            settings["cond_nconsts"] + settings["body_nconsts"],
        )
        carried = _loop(settings["body_jaxpr"], given[first:], second - first, len(outputs))
        _follow(settings["cond_jaxpr"], given[:first] + carried)
        return carried
    if name == "scan":
        return _loop(inner[0], given, *_scan_layout(equation, inner[0]))
    if name in _SEARCHES:
        if len(outputs) > 1:
            raise _Jump
    elif inner and not name.startswith("scatter"):
        if len(inner) > 1 or len(found := _follow(inner[0], given)) != len(outputs):
            raise _Jump
        return found
    if not all(jnp.issubdtype(output.aval.dtype, jnp.inexact) for output in outputs):
        raise _Jump
    return [True] * len(outputs)


def _scan_layout(equation: Any, body: Any) -> tuple[int, int]:
    """The numbers of constants and of carried values: those without the axis of the loop."""

    def unscanned(outside: Any, inside: Any) -> int:
        if len(outside) != len(inside):
            raise _Jump
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outside, inside, strict=True))

    carried = unscanned(equation.outvars, body.outvars)
    return unscanned(equation.invars, body.invars) - carried, carried


def _loop(body: Any, given: list[bool], constants: int, carried: int) -> list[bool]:
    """Follow a loop's body until its carried values stop gaining dependence on x."""
    while True:
        found = _follow(body, given)
        before = given[constants : constants + carried]
        after = [old or new for old, new in zip(before, found[:carried], strict=True)]
        if after == before:
            return after + found[carried:]
        given = given[:constants] + after + given[constants + carried :]
