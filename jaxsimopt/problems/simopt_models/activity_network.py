"""SimOpt's SAN-1."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsimopt.base.checks import all_positive, is_traced
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Box

# In an order in which every arc into a node comes before any arc out of it.
_ARCS = ((1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5), (4, 7), (5, 6), (5, 8), (6, 9),
         (7, 8), (8, 9))  # fmt: skip


def activity_network(*, arc_costs: float | Sequence[float] = 1.0) -> Problem:
    """Minimise a project's expected length plus sum(cost / x), x being 13 mean activity times."""
    all_positive(arc_costs=arc_costs)
    costs = arc_costs if is_traced(arc_costs) else np.asarray(arc_costs, float)
    if np.shape(costs) not in ((), (len(_ARCS),)):
        raise ValueError(f"arc_costs must be one number or {len(_ARCS)}, one for each arc.")
    space = Box([0.01] * len(_ARCS), np.inf)
    return Problem(Partial(_length_and_cost, costs), space, x0=[8] * len(_ARCS), name="SAN-1")


def _length_and_cost(costs: Array, x: Array, key: Array) -> Array:
    durations = x * jax.random.exponential(key, x.shape)
    reached = {1: jnp.zeros(())}
    for arc, (tail, head) in enumerate(_ARCS):
        finish = reached[tail] + durations[arc]
        reached[head] = jnp.maximum(reached[head], finish) if head in reached else finish
    return reached[max(reached)] + jnp.sum(costs / x)
