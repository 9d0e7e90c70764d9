"""A digest of a traced program and its constants, equal whenever the two would compile alike."""

import hashlib
import inspect
import re
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxsimopt.base.compat import jaxprs_in_params

_LIBRARY_SOURCE = re.compile(r"[/\\](jax[/\\]_src|jaxsimopt[/\\]engine)[/\\]")


class Digest:
    """What a walk over a closed program found.

    Attributes:
        text: The digest, which is the same in every process.
        whole: False if the program holds Python that runs later: a callback or a derivative rule.
        traced: Whether it closes over a value of an enclosing `jit` or `vmap`.
    """

    def __init__(self, program: Any) -> None:
        self.whole, self.traced = True, False
        self._hash = hashlib.sha256()
        self._done: dict[int, int] = {}
        self._program(program)
        self.text = self._hash.hexdigest()

    def _note(self, *facts: Any) -> None:
        self._hash.update(repr(facts).encode())

    def _constant(self, value: Any) -> None:
        if isinstance(value, jax.core.Tracer):
            self.traced = True
            return self._note("traced")
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        self._hash.update(np.asarray(value).tobytes())

    def _program(self, program: Any) -> None:
        if id(program) in self._done:
            return self._note("again", self._done[id(program)])
        self._done[id(program)] = len(self._done)
        for value in getattr(program, "consts", ()):
            self._constant(value)
        jaxpr = getattr(program, "jaxpr", program)
        numbers: dict[Any, int] = {}

        def variables(*group: Any) -> None:
            for variable in group:
                if isinstance(variable, Literal):
                    self._constant(variable.val)
                    number = -1
                else:
                    number = numbers.setdefault(variable, len(numbers))
                self._hash.update(f"{number}{variable.aval},".encode())

        variables(*jaxpr.constvars, *jaxpr.invars)
        for equation in jaxpr.eqns:
            self._note(equation.primitive.name, len(equation.invars))
            variables(*equation.invars, *equation.outvars)
            rule = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
            known_rule = _LIBRARY_SOURCE.search(str(getattr(rule, "func_src_info", "")))
            for name, value in sorted(equation.params.items()):
                if name != "name" and not (known_rule and name == "jvp_jaxpr_fun"):
                    self._parameter(name, value)
        variables(*jaxpr.outvars)

    def _parameter(self, name: str, value: Any) -> None:
        value = getattr(value, "rule", value)  # `custom_vmap` wraps its rule
        if hasattr(value, "eqns"):
            self._program(value)
        elif any(True for _ in jaxprs_in_params({name: value})):  # a tuple that holds programs
            for part in value:
                self._parameter(name, part)
        elif isinstance(value, np.ndarray | jax.Array):
            self._constant(value)
        elif type(value).__module__.startswith("jax") and hasattr(value, "key_shape"):
            self._note(name, value.name)  # a generator, which is known by its name
        elif inspect.isfunction(value) and _is_fixed(value):
            self._note(name, value.__module__, value.__qualname__)
        elif " at 0x" in (text := repr(value)) or hasattr(value, "call_wrapped"):
            self.whole = False
        else:
            self._note(name, text)


def _is_fixed(function: Any) -> bool:
    """Whether it belongs to JAX or this library, and holds nothing of the user's."""
    package = function.__globals__.get("__name__", "").partition(".")[0]
    return package in ("jax", "jaxsimopt") and not function.__closure__


def own_constants(program: Any) -> None:
    """Give a freshly traced program copies of its arrays, which the user may change in place."""
    constants = getattr(program, "consts", [])
    for index, value in enumerate(constants):
        is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        if np.ndim(value) and not is_key and not isinstance(value, jax.Array):
            constants[index] = np.array(value)
    for equation in getattr(program, "jaxpr", program).eqns:
        for value in equation.params.values():
            for part in value if isinstance(value, tuple) else [value]:
                if hasattr(part, "consts") or hasattr(part, "eqns"):
                    own_constants(part)
