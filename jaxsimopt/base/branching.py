"""Control flow that stays cheap when many runs share one `vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxsimopt.base.pytree import Tree, select


@custom_vmap
def in_any_run(flag: Array) -> Array:
    """Whether `flag` holds in any run of the enclosing `vmap`s.

    The answer is unbatched, so a `cond` on it skips work and a `while_loop` on it does not copy
    its carry.
    """
    return jnp.any(flag)


@in_any_run.def_vmap
def _in_any_run_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_run(jnp.any(flag)), False


def when(condition: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Apply `change` if `condition` holds; skip its cost if no run in the batch needs it."""
    return jax.lax.cond(
        in_any_run(condition), lambda old: select(condition, change(old), old), lambda x: x, tree
    )
