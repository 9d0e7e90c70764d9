"""SimOpt's FACSIZE-1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsimopt.base.branching import in_any_run
from jaxsimopt.base.checks import in_range
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Box

_MEAN = np.full(3, 100.0)
_COVARIANCE = np.array([[2000.0, 1500, 500], [1500, 2000, 750], [500, 750, 2000]])


def facility_sizing(*, risk: float = 0.05) -> Problem:
    """Minimise three facilities' total capacity, with a chance of any stock-out within `risk`."""
    in_range("risk", risk, above=0, below=1)
    return Problem(Partial(_oracle, risk), Box([0] * 3, np.inf), x0=[300] * 3, name="FACSIZE-1")


def _oracle(risk: float, x: Array, key: Array) -> tuple[Array, Array]:
    return jnp.sum(x), jnp.any(_demand(key) > x) - risk


def _demand(key: Array) -> Array:
    """Normal, given that none of it is negative."""
    root = np.linalg.cholesky(_COVARIANCE)

    def redraw(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, demand = carry
        noise = jax.random.normal(jax.random.fold_in(key, tries), (1, 3))
        return tries + 1, jnp.where(demand.min() < 0, _MEAN + jnp.sum(root * noise, axis=1), demand)

    start = jnp.zeros((), jnp.int32), -jnp.ones(3)
    return jax.lax.while_loop(lambda carry: in_any_run(carry[1].min() < 0), redraw, start)[1]
