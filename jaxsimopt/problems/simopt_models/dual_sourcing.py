"""SimOpt's DUALSOURCING-1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import all_positive, whole_number
from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Lattice

_INITIAL_STOCK = 40.0


def dual_sourcing(
    *,
    mean_demand: float = 30.0,
    demand_deviation: float = 10.0,
    regular_cost: float = 100.0,
    expedited_cost: float = 110.0,
    holding_cost: float = 5.0,
    penalty_cost: float = 495.0,
    horizon: int = 1000,
) -> Problem:
    """Minimise the daily cost over two order-up-to levels: same-day supply, then two-day supply."""
    parameters = {
        "mean_demand": mean_demand,
        "demand_deviation": demand_deviation,
        "regular_cost": regular_cost,
        "expedited_cost": expedited_cost,
        "holding_cost": holding_cost,
        "penalty_cost": penalty_cost,
    }
    all_positive(**parameters)
    oracle = _DailyCost(**parameters, horizon=whole_number("horizon", horizon, most=10**6))
    return Problem(oracle, Lattice([0, 0], np.inf), x0=[50, 80], name="DUALSOURCING-1")


class _DailyCost(Node):
    mean_demand: float
    demand_deviation: float
    regular_cost: float
    expedited_cost: float
    holding_cost: float
    penalty_cost: float
    horizon: int = static()

    def __call__(self, x: Array, key: Array) -> Array:
        noise = jax.random.normal(key, (self.horizon,))
        demands = jnp.round(jnp.maximum(self.mean_demand + self.demand_deviation * noise, 0))

        def day(carry: tuple[Array, ...], demand: Array) -> tuple[tuple[Array, ...], None]:
            stock, due_today, due_tomorrow, total = carry
            expedited = jnp.maximum(x[0] - stock - due_today, 0)
            on_hand = stock + due_today + expedited
            regular = jnp.maximum(x[1] - on_hand - due_tomorrow, 0)
            stock = on_hand - demand
            total += self.expedited_cost * expedited + self.regular_cost * regular
            total += jnp.where(stock > 0, self.holding_cost, -self.penalty_cost) * stock
            return (stock, due_tomorrow, regular, total), None

        zero = jnp.zeros(())
        start: tuple[Array, ...] = (zero + _INITIAL_STOCK, zero, zero, zero)
        return jax.lax.scan(day, start, demands)[0][-1] / self.horizon
