"""The solvers, and the wrappers that compose them."""

from jaxsimopt.solvers.chain import Chain
from jaxsimopt.solvers.lattice.cgrspline import CgRSPLINE
from jaxsimopt.solvers.lattice.rspline import RSPLINE
from jaxsimopt.solvers.multistart import Multistart
from jaxsimopt.stats.relaxation import Relaxation

__all__ = [
    "RSPLINE",
    "CgRSPLINE",
    "Chain",
    "Multistart",
    "Relaxation",
]
