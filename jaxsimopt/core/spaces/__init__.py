"""The sets that solvers search."""

from jaxsimopt.core.spaces.base import Space
from jaxsimopt.core.spaces.box import Box
from jaxsimopt.core.spaces.lattice import Lattice
from jaxsimopt.core.spaces.permutations import Permutations

__all__ = ["Box", "Lattice", "Permutations", "Space"]
