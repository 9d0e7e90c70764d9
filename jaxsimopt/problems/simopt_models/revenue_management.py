"""SimOpt's RMITD-1."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import is_traced
from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Lattice
from jaxsimopt.engine import distributions
from jaxsimopt.problems.simopt_models.parameters import numbers

_PERIODS = 3  # SimOpt's


def revenue_management(
    *,
    prices: float | Sequence[float] = (100, 300, 400),
    mean_demands: float | Sequence[float] = (50, 20, 30),
    unit_cost: float = 80.0,
    gamma_shape: float = 1.0,
) -> Problem:
    """Maximise the profit of three periods over the stock bought and two reserves, in that order.

    A period's demand is its mean, times an exponential draw, times a gamma draw that all periods
    share. SimOpt describes x[1] and x[2] as the stock saved for the second and third periods. Its
    code, followed here, holds back x[t] during period t: nothing is sold in the first, and x[2] is
    never sold. It also inverts the gamma's scale, so that the shared factor has the mean
    `gamma_shape ** 2` rather than 1.
    """
    shape = numbers("gamma_shape", gamma_shape, above=0)
    oracle = _Profit(
        numbers("prices", prices, _PERIODS, above=0),
        numbers("mean_demands", mean_demands, _PERIODS, above=0),
        numbers("unit_cost", unit_cost, above=0),
        shape,
        exponential=not is_traced(shape) and shape == 1,
    )
    falling = np.diff(np.eye(_PERIODS), axis=0)
    space = Lattice([0] * _PERIODS, np.inf, A=falling, b=np.zeros(_PERIODS - 1))
    return Problem(oracle, space, x0=[100, 50, 30], maximize=True, name="RMITD-1")


class _Profit(Node):
    prices: Array
    mean_demands: Array
    unit_cost: float
    gamma_shape: float
    exponential: bool = static()  # a gamma draw of shape 1, which needs no loop

    def __call__(self, x: Array, key: Array) -> Array:
        if self.exponential:
            market, *noise = jax.random.exponential(key, (1 + _PERIODS,))
        else:
            market_key, noise_key = jax.random.split(key)
            market = self.gamma_shape * distributions.gamma(market_key, self.gamma_shape)
            noise = list(jax.random.exponential(noise_key, (_PERIODS,)))
        stock = x[0].astype(float)
        profit = -self.unit_cost * stock
        for period in range(1, _PERIODS):
            demand = self.mean_demands[period] * market * noise[period]
            sold = jnp.clip(stock - x[period], 0, demand)
            stock, profit = stock - sold, profit + self.prices[period] * sold
        return profit
