"""SimOpt's CONTAM-1."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsimopt.base.checks import in_range, whole_number
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces import Lattice
from jaxsimopt.engine import distributions

# Each rate is Beta(1, b). These are the b of the first level, of contamination and of restoration.
_INITIAL, _SPREAD, _RESTORATION = 30.0, 5.67, 0.429


def contamination(*, stages: int = 5, threshold: float = 0.1, risk: float = 0.2) -> Problem:
    """Clean the fewest stages of a food chain, each passing `threshold` with chance <= `risk`."""
    stages = whole_number("stages", stages, most=100)
    in_range("threshold", threshold, above=0, below=1)
    in_range("risk", risk, above=0, below=1)
    space = Lattice([0] * stages, 1)
    return Problem(Partial(_oracle, threshold, risk), space, x0=[1] * stages, name="CONTAM-1")


def _oracle(threshold: float, risk: float, x: Array, key: Array) -> tuple[Array, Array]:
    dirty, clean = distributions.open_uniform(key, (2, len(x)))
    # U^(1/b) is one minus a Beta(1, b) draw: the share that a step leaves as it was.
    levels = [1 - dirty[0] ** (1 / _INITIAL)]
    for stage in range(1, len(x)):
        restored = levels[-1] * clean[stage] ** (1 / _RESTORATION)
        spread = 1 - (1 - levels[-1]) * dirty[stage] ** (1 / _SPREAD)
        levels.append(jnp.where(x[stage] > 0, restored, spread))
    return jnp.sum(x), (jnp.stack(levels) > threshold) - risk
