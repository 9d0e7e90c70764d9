"""SimOpt's DYNAMNEWS-1."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import whole_number
from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Box
from jaxsimopt.engine.distributions import open_uniform
from jaxsimopt.problems.simopt_models.parameters import length, numbers


def substitution(
    *,
    utilities: Sequence[float] = (6, 7, 8, 9, 10, 11, 12, 13, 14, 15),
    customers: int = 30,
    gumbel_scale: float = 1.0,
    prices: float | Sequence[float] = 9.0,
    costs: float | Sequence[float] = 5.0,
) -> Problem:
    """Maximise a newsvendor's profit over each product's stock, when customers substitute.

    Each customer buys the product in stock whose utility, plus a Gumbel draw, is highest. As in
    SimOpt's code, no customer prefers to buy nothing, and a fraction of a unit sells as a whole
    one. So with equal prices, which are the default, the profit is not random. SimOpt asks for
    x > 0; a stock of 0 is allowed here.
    """
    products = length("utilities", utilities, most=1000)
    oracle = _Profit(
        numbers("utilities", utilities, products),
        numbers("gumbel_scale", gumbel_scale, above=0),
        numbers("prices", prices, products, least=0),
        numbers("costs", costs, products, least=0),
        whole_number("customers", customers, most=10**5),
    )
    space = Box([0] * products, np.inf)
    return Problem(oracle, space, x0=[3] * products, maximize=True, name="DYNAMNEWS-1")


class _Profit(Node):
    utilities: Array
    gumbel_scale: float
    prices: Array
    costs: Array
    customers: int = static()

    def __call__(self, x: Array, key: Array) -> Array:
        gumbels = -jnp.log(-jnp.log(open_uniform(key, (self.customers, len(x)))))
        # Counted from the best, so that a large common part does not round the draws away.
        advantages = (self.utilities - self.utilities.max()) / self.gumbel_scale

        def buy(sold: Array, tastes: Array) -> tuple[Array, None]:
            choice = jnp.argmax(jnp.where(sold < x, tastes, -jnp.inf))
            return sold + ((jnp.arange(len(x)) == choice) & (sold < x)), None

        sold, _ = jax.lax.scan(buy, jnp.zeros(len(x)), advantages[None] + gumbels)
        return jnp.sum(self.prices * sold - self.costs * x)
