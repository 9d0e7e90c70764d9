"""SimOpt's MM1-1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import all_positive, whole_number
from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Box

_SLOWEST_SERVICE = 1e-3  # keeps the bound x = 0 finite


def single_queue(
    *, arrival_rate: float = 1.5, cost: float = 0.1, customers: int = 250, warmup: int = 50
) -> Problem:
    """Minimise an M/M/1 queue's mean sojourn time plus cost * x^2, x being the service rate."""
    all_positive(arrival_rate=arrival_rate, cost=cost)
    warmup = whole_number("warmup", warmup, least=0)
    customers = whole_number("customers", customers, least=warmup + 1, most=10**6)
    oracle = _Sojourn(arrival_rate, cost, customers, warmup)
    return Problem(oracle, Box([0], [np.inf]), x0=[5], name="MM1-1")


class _Sojourn(Node):
    arrival_rate: float
    cost: float
    customers: int = static()
    warmup: int = static()

    def __call__(self, x: Array, key: Array) -> Array:
        gaps, work = jax.random.exponential(key, (2, self.customers))
        service_rate = jnp.maximum(x[0], _SLOWEST_SERVICE)

        def lindley(sojourn: Array, customer: tuple[Array, Array]) -> tuple[Array, Array]:
            gap, size = customer
            sojourn = jnp.maximum(sojourn - gap / self.arrival_rate, 0) + size / service_rate
            return sojourn, sojourn

        _, sojourns = jax.lax.scan(lindley, jnp.zeros(()), (gaps, work))
        return jnp.mean(sojourns[self.warmup :]) + self.cost * x[0] ** 2
