"""SimOpt's CNTNEWS-1."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsimopt.base.checks import all_positive, in_range
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Box
from jaxsimopt.engine import distributions


def newsvendor(
    *,
    purchase_price: float = 5.0,
    sales_price: float = 9.0,
    salvage_price: float = 1.0,
    burr_c: float = 2.0,
    burr_k: float = 20.0,
) -> Problem:
    """Maximise a newsvendor's profit over the order quantity, for Burr XII demand."""
    all_positive(
        burr_c=burr_c, burr_k=burr_k, purchase_price=purchase_price, sales_price=sales_price
    )
    in_range("salvage_price", salvage_price)
    oracle = Partial(_profit, purchase_price, sales_price, salvage_price, burr_c, burr_k)
    return Problem(oracle, Box([0], [np.inf]), x0=[0], maximize=True, name="CNTNEWS-1")


def _profit(
    purchase: float, sale: float, salvage: float, c: float, k: float, x: Array, key: Array
) -> Array:
    demand = jnp.expm1(-jnp.log(distributions.open_uniform(key)) / k) ** (1 / c)
    return (salvage - purchase) * x[0] + (sale - salvage) * jnp.minimum(x[0], demand)
