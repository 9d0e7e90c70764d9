"""SimOpt's SSCONT-1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import all_positive, whole_number
from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Box
from jaxsimopt.engine import distributions


def lead_time_inventory(
    *,
    mean_demand: float = 100.0,
    mean_lead_time: float = 6.0,
    backorder_cost: float = 4.0,
    holding_cost: float = 1.0,
    fixed_cost: float = 36.0,
    unit_cost: float = 2.0,
    horizon: int = 120,
    warmup: int = 20,
) -> Problem:
    """Minimise the daily cost of an (s, S) policy with Poisson lead times; x is (s, S - s)."""
    rates = {"mean_demand": mean_demand, "mean_lead_time": mean_lead_time}
    costs = {
        "backorder_cost": backorder_cost,
        "holding_cost": holding_cost,
        "fixed_cost": fixed_cost,
        "unit_cost": unit_cost,
    }
    all_positive(**rates, **costs)
    warmup = whole_number("warmup", warmup, least=0)
    horizon = whole_number("horizon", horizon, least=warmup + 1, most=10**6)
    oracle = _DailyCost(**rates, **costs, horizon=horizon, warmup=warmup)
    return Problem(oracle, Box([0, 0], np.inf), x0=[600, 600], name="SSCONT-1")


class _DailyCost(Node):
    mean_demand: float
    mean_lead_time: float
    backorder_cost: float
    holding_cost: float
    fixed_cost: float
    unit_cost: float
    horizon: int = static()
    warmup: int = static()

    def __call__(self, x: Array, key: Array) -> Array:
        demand_key, lead_key = jax.random.split(key)
        demands = self.mean_demand * jax.random.exponential(demand_key, (self.horizon,))
        leads = distributions.poisson(lead_key, self.mean_lead_time, (self.horizon,))

        # Orders depend only on the inventory position, which lead times do not touch.
        def review(position: Array, demand: Array) -> tuple[Array, Array]:
            position -= demand
            order = jnp.where(position < x[0], x[0] + x[1] - position, 0)
            return position + order, order

        _, orders = jax.lax.scan(review, x[0], demands)
        due = jnp.arange(self.horizon) + 1 + leads
        deliveries = jnp.zeros(self.horizon).at[due].add(orders, mode="drop")

        def trade(stock: Array, change: Array) -> tuple[Array, Array]:
            return stock + change, stock + change

        _, closing = jax.lax.scan(trade, x[0], deliveries - demands)
        costs = (
            jnp.where(orders > 0, self.fixed_cost + self.unit_cost * orders, 0)
            + self.holding_cost * jnp.maximum(closing, 0)
            + self.backorder_cost * jnp.clip(-closing, 0, demands)  # once, when demand goes unmet
        )
        return jnp.mean(costs[self.warmup :])
