"""Turning a user's function into one vector-valued replication, with errors that explain."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import is_traced
from jaxsimopt.core.request import Estimates, Request
from jaxsimopt.engine.streams import wrap_words

_OUTSIDE_JAX = (
    "To run a simulator written in NumPy or plain Python as it is, wrap it: "
    "Problem(HostOracle(fn), space), where fn(x, rng) takes a NumPy Generator."
)
_KEY_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)
_RETURN_SHAPE = "Return a scalar objective, or (objective, constraints) with a vector of them."


class ConstraintsDiscovered(ValueError):
    """An external oracle's first call showed constraints. It now knows them, so start again."""


class SimulationError(RuntimeError):
    """A `HostOracle`'s function raised an exception.

    Attributes:
        x: The point that it was called at.
        seed: `fn(x, np.random.default_rng(seed))` repeats the call.
        trace: The run up to its last complete step, if one was under way. Once the simulator is
            mended, `resume(solver, problem, trace.state)` carries on from there.
        solver: The solver of that run.

    >>> broken = jso.Problem(jso.HostOracle(lambda x, rng: 1 / 0), jso.Box([0], [1]))
    >>> try:
    ...     jso.estimate(broken, [0.5], replications=2)
    ... except jso.SimulationError as error:
    ...     error.x.tolist()
    [0.5]
    """

    x: Any = None
    seed: Any = None
    trace: Any = None
    solver: Any = None


class ExternalOracle:
    """An oracle that JAX cannot trace. The front doors drive it from the host."""

    constraint_count: int
    _settled: bool = True  # false while `constraint_count` is only assumed

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def simulate(self, request: Request, maximize: bool) -> Estimates:
        raise NotImplementedError


class _ByIdentity:
    """Makes an unhashable callable usable as part of a pytree's structure."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, *args: Any) -> Any:
        return self.__wrapped__(*args)


def as_pytree(function: Any) -> Any:
    """A plain function becomes a pytree without leaves; a callable pytree is left as it is."""
    if not jax.tree_util.all_leaves([function]):
        return function
    try:
        hash(function)
    except TypeError:
        function = _ByIdentity(function)
    return jax.tree_util.Partial(function)


def output_count(oracle: Any, point: jax.ShapeDtypeStruct) -> int:
    if isinstance(oracle, ExternalOracle):
        return 1 + oracle.constraint_count
    return jax.eval_shape(_output_shape, oracle, point, _KEY_WORDS).shape[0]


def _output_shape(oracle: Any, x: Array, key_words: Array) -> Array:
    """A function of its own, so that JAX caches the checks with the shape."""
    program = _checked_program(oracle, x, key_words)
    return jnp.zeros(program.out_avals[0].shape)


def _checked_program(*arguments: Any) -> Any:
    """Refuse an oracle that draws from NumPy or `random`: tracing would freeze one draw for ever.

    An oracle that ignores its key is traced a second time; only such a draw makes the two differ.
    """
    first = jax.make_jaxpr(replicate)(*arguments)
    equations, words = first.jaxpr.eqns, first.jaxpr.invars[-1]
    keys = {id(e.outvars[0]) for e in equations if any(used is words for used in e.invars)}
    if any(id(used) in keys for equation in equations for used in equation.invars):
        return first
    second = jax.make_jaxpr(functools.partial(replicate))(*arguments)  # a new function: no cache
    texts = {re.sub(r"0x[0-9a-f]+", "", str(program)) for program in (first, second)}
    constants = zip(first.consts, second.consts, strict=False)
    if len(texts) > 1 or any(
        a is not b and not is_traced(a, b) and not np.array_equal(a, b, equal_nan=True)
        for a, b in constants
    ):
        raise TypeError(
            "The oracle ignores its key, yet gives a different result each time it is traced. JAX "
            f"would repeat one draw for ever; draw from the key with jax.random. {_OUTSIDE_JAX}"
        )
    return first


def replicate(oracle: Any, x: Array, key_words: Array) -> Array:
    """One replication as a vector: the objective, then the constraints."""
    return as_vector(call_oracle(oracle, x, key_words))


def call_oracle(oracle: Any, x: Array, key_words: Array) -> Any:
    """What the oracle returns for the key with this raw data."""
    if isinstance(oracle, ExternalOracle):
        raise TypeError(
            "A HostOracle cannot run inside jit or vmap. Use solve, estimate or sweep, or call "
            "ask, simulate and tell from Python."
        )
    _check_signature(oracle)
    try:
        try:
            return oracle(x, wrap_words(key_words))
        except NotImplementedError as error:
            if "threefry" not in str(error):
                raise
            # jax.random.poisson accepts only JAX's default generator.
            return oracle(x, jax.random.wrap_key_data(key_words, impl="threefry2x32"))
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            "The oracle branches in Python (if, while, min, max) on x or on a random value. "
            f"Write jnp.where, jnp.minimum or jax.lax.while_loop instead. {_OUTSIDE_JAX}"
        ) from error
    except (TypeError, ValueError, AttributeError) as error:
        if not (_is_tracing_error(error) or _is_tracing_error(error.__cause__)):
            raise
        raise TypeError(
            "JAX cannot trace the oracle: it treats x or the key as a NumPy or Python value. "
            f"Write it with jax.numpy and jax.random. {_OUTSIDE_JAX}"
        ) from error


def _is_tracing_error(error: BaseException | None) -> bool:
    return isinstance(error, jax.errors.JAXTypeError) or any(
        word in str(error) for word in ("Tracer", "PRNGKey", "key<")
    )


def _check_signature(oracle: Any) -> None:
    try:
        signature = inspect.signature(oracle)
    except (TypeError, ValueError):
        return  # built-ins have none; calling one will tell
    try:
        signature.bind("x", "key")
    except TypeError:
        raise TypeError(
            f"The oracle takes {signature}, but it is called as oracle(x, key). Write "
            "`def oracle(x, key)` and draw random numbers from the key with jax.random; bind other "
            f"arguments first with jax.tree_util.Partial. {_OUTSIDE_JAX}"
        ) from None


def as_vector(output: Any, numpy: Any = jnp) -> Any:
    """Flatten what an oracle or `exact` returns. `numpy` is `jax.numpy` or NumPy itself."""
    if isinstance(output, tuple) and len(output) != 2:
        raise TypeError(f"The oracle returned a tuple of {len(output)} items. {_RETURN_SHAPE}")
    parts = output if isinstance(output, tuple) else (output, ())
    if any(part is None or isinstance(part, dict | str) for part in parts):
        raise TypeError(f"The oracle returned {output!r}. {_RETURN_SHAPE}")
    objective, constraints = (numpy.asarray(part, float) for part in parts)
    if objective.size != 1:
        raise TypeError(
            f"The oracle's objective has shape {objective.shape}, but must be a scalar: sum or "
            f"average it. {_RETURN_SHAPE}"
        )
    if constraints.ndim > 1:
        raise TypeError(f"The constraints have shape {constraints.shape}. {_RETURN_SHAPE}")
    return numpy.concatenate([objective.reshape(1), constraints.reshape(-1)])
