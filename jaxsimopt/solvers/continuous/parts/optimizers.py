"""Using an optax optimiser as a solver's update rule."""

from typing import Any

from jax import Array


def check_optimizer(optimizer: Any, step_size: Any = None) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), not {optimizer!r}."
        )
    if optimizer is not None and step_size is not None:
        raise ValueError("Give step_size or optimizer, not both: an optimiser has its own rate.")


def first_memory(optimizer: Any, x: Array) -> Any:
    return None if optimizer is None else optimizer.init(x)
