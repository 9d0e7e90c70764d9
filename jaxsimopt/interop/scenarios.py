"""Oracles that draw from recorded data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.pytree import Node
from jaxsimopt.core.snapshot import as_pytree


class ScenarioOracle(Node):
    """An oracle whose replication is `fn(x, scenario)` for a scenario drawn from a record.

    Scenarios are drawn uniformly, with replacement, so estimates and their intervals concern the
    mean over the record. They say nothing of how well the record represents the world.

    Args:
        fn: A JAX function.
        scenarios: An array with a scenario in each row, or a dict or tuple of such arrays.

    >>> oracle = jso.ScenarioOracle(lambda x, demand: jnp.abs(x[0] - demand), [2, 3, 3, 3, 9])
    >>> jso.solve(jso.Problem(oracle, jso.Lattice([0], [9])), jso.solvers.RSPLINE(), budget=999).x
    array([3], dtype=int32)
    """

    fn: Callable[[Array, Any], Any]
    scenarios: Any

    def __post_init__(self) -> None:
        scenarios = jax.tree.map(_as_array, self.scenarios, is_leaf=lambda v: isinstance(v, list))
        lengths = {column.shape[0] if column.ndim else 0 for column in jax.tree.leaves(scenarios)}
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError(
                "scenarios must hold at least one scenario, along the first axis, and the same "
                f"number in every array; the lengths are {sorted(lengths)}."
            )
        self._set(fn=as_pytree(self.fn), scenarios=scenarios)

    def __call__(self, x: Array, key: Array) -> Any:
        index = jax.random.randint(key, (), 0, len(jax.tree.leaves(self.scenarios)[0]))
        return self.fn(x, jax.tree.map(lambda column: jnp.asarray(column)[index], self.scenarios))


def _as_array(column: Any) -> Any:
    array = column if isinstance(column, jax.Array) else np.asarray(column)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"scenarios must be numbers, not {array.dtype}; encode or drop the rest.")
    return array
