"""The sets that solvers search."""

from jaxsimopt.core.spaces.base import Space
from jaxsimopt.core.spaces.box import Box
from jaxsimopt.core.spaces.lattice import Lattice

__all__ = ["Box", "Lattice", "Space"]
