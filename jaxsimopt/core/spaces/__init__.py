"""The sets that solvers search."""

from jaxsimopt.core.spaces.base import Space
from jaxsimopt.core.spaces.box import Box
from jaxsimopt.core.spaces.lattice import Lattice
from jaxsimopt.core.spaces.mixed import Mixed
from jaxsimopt.core.spaces.permutations import Permutations
from jaxsimopt.core.spaces.variables import Choice, Integer, Real, Shares

__all__ = [
    "Box",
    "Choice",
    "Integer",
    "Lattice",
    "Mixed",
    "Permutations",
    "Real",
    "Shares",
    "Space",
]
