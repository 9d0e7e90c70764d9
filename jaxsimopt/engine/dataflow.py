"""Following which values of a traced program depend on some of its inputs, without running it."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal

from jaxsimopt.base.compat import jaxprs_in_params
from jaxsimopt.engine.jaxprs import scan_counts

Flags = list[bool]
Rule = Callable[[Any, Flags], Flags]  # from an equation and its flagged operands to its results


def follow(program: Any, inputs: Sequence[bool], rule: Rule) -> Flags:
    """Which outputs are flagged, if these inputs are.

    `rule` is asked about each equation that has a flagged operand. Raises a `LookupError` or a
    `ValueError` if a program does not nest in the way that is known here.
    """
    jaxpr = getattr(program, "jaxpr", program)
    flagged = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

    def flags(variables: Sequence[Any]) -> Flags:
        return [not isinstance(variable, Literal) and variable in flagged for variable in variables]

    for equation in jaxpr.eqns:
        if any(given := flags(equation.invars)):
            results = zip(equation.outvars, rule(equation, given), strict=True)
            flagged.update(variable for variable, flag in results if flag)
    return flags(jaxpr.outvars)


def follow_inside(equation: Any, given: Flags, rule: Rule) -> Flags | None:
    """`follow` through a call, a branch or a loop; `None` for any other equation."""
    name, params = equation.primitive.name, equation.params
    inner = list(jaxprs_in_params(params))
    if name == "cond":
        branches = (follow(branch, given[1:], rule) for branch in inner)
        return [any(flags) for flags in zip(*branches, strict=True)]
    if name == "while":
        first, fixed = params["cond_nconsts"], params["body_nconsts"]
        carried = _loop(params["body_jaxpr"], given[first:], fixed, len(equation.outvars), rule)
        follow(params["cond_jaxpr"], given[:first] + carried, rule)
        return carried
    if name == "scan":
        return _loop(inner[0], given, *scan_counts(equation), rule)
    if not inner or name.startswith("scatter"):  # a scatter's program only combines two entries
        return None
    (body,) = inner
    return follow(body, given, rule)


def _loop(body: Any, given: Flags, fixed: int, carried: int, rule: Rule) -> Flags:
    """Follow a loop's body until no more of its carried values become flagged."""
    while True:
        found = follow(body, given, rule)
        before = given[fixed : fixed + carried]
        after = [old or new for old, new in zip(before, found[:carried], strict=True)]
        if after == before:
            return after + found[carried:]
        given = given[:fixed] + after + given[fixed + carried :]


def data_operands(equation: Any) -> range:
    """The positions of the operands whose entries reach the result; the others are indices."""
    name, count = equation.primitive.name, len(equation.invars)
    if name.startswith("scatter"):
        return range(0, count, 2)
    ends = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
    return range(name == "select_n", ends.get(name, count))
