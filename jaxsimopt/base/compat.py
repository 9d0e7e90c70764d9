"""What differs between the releases of JAX that the package runs on."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax

UNOPTIMISED = {"xla_backend_optimization_level": 0}


def enable_x64(enabled: bool) -> contextlib.AbstractContextManager[Any]:
    """`jax.enable_x64`, which was experimental before JAX 0.8."""
    home: Any = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(enabled)


def compiled(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA's options only save time, and it refuses any that it has dropped."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile()


def quickly_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with no optimisation, if XLA still has the option."""
    quick, plain = jax.jit(function, compiler_options=UNOPTIMISED), jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return quick(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if not any(name in str(error) for name in UNOPTIMISED):
                raise
            return plain(*arguments)

    return call


def jaxprs_in_params(params: Mapping[str, Any]) -> Iterator[Any]:
    """The programs among an equation's parameters. JAX's function for this has moved about."""
    for value in params.values():
        for part in value if isinstance(value, tuple) else [value]:
            if hasattr(part, "eqns"):
                yield getattr(part, "jaxpr", part)


def varies_by_device(kind: Any) -> bool:
    """Whether `shard_map` has marked a value of this type as differing between devices."""
    return bool(kind.vma if jax.__version_info__ < (0, 10) else kind.manual_axis_type.varying)


def mark_varying(tree: Any, axes: tuple[Any, ...]) -> Any:
    lax: Any = jax.lax
    return lax.pcast(tree, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(tree, axes)
