"""SimOpt's IRONORECONT-1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import all_positive, whole_number
from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Box

_HIGHEST_PRICE = 200.0
_DAILY_OUTPUT = 100.0
_FULL_STOCK = 7000.0  # production stops here


def iron_ore(
    *,
    mean_price: float = 100.0,
    volatility: float = 7.5,
    holding_cost: float = 1.0,
    production_cost: float = 100.0,
    horizon: int = 365,
) -> Problem:
    """Maximise a mine's profit over three prices: to start producing, to stop, and to sell."""
    parameters = {
        "mean_price": mean_price,
        "volatility": volatility,
        "holding_cost": holding_cost,
        "production_cost": production_cost,
    }
    all_positive(**parameters)
    oracle = _Profit(**parameters, horizon=whole_number("horizon", horizon, least=2, most=10**6))
    space = Box([0] * 3, np.inf)
    return Problem(oracle, space, x0=[80, 40, 100], maximize=True, name="IRONORECONT-1")


class _Profit(Node):
    mean_price: float
    volatility: float
    holding_cost: float
    production_cost: float
    horizon: int = static()

    def __call__(self, x: Array, key: Array) -> Array:
        def day(carry: tuple[Array, ...], shock: Array) -> tuple[tuple[Array, ...], None]:
            price, producing, stock, profit = carry
            gap = self.mean_price - price
            price += jnp.sign(gap) * jnp.sqrt(jnp.sqrt(jnp.abs(gap))) + self.volatility * shock
            price = jnp.clip(price, 0, _HIGHEST_PRICE)
            producing = (stock < _FULL_STOCK) & (price >= jnp.where(producing, x[1], x[0]))
            output = _DAILY_OUTPUT * producing
            stock, selling = stock + output, price >= x[2]
            profit += jnp.where(selling, price, -self.holding_cost) * stock
            profit -= self.production_cost * output
            return (price, producing, jnp.where(selling, 0, stock), profit), None

        zero = jnp.zeros(())
        start: tuple[Array, ...] = (zero + self.mean_price, jnp.array(False), zero, zero)
        # The first day only sets the price.
        return jax.lax.scan(day, start, jax.random.normal(key, (self.horizon - 1,)))[0][-1]
