"""The solvers, and the wrappers that compose them."""

from jaxsimopt.solvers.annealing import *  # noqa: F403
from jaxsimopt.solvers.chain import Chain
from jaxsimopt.solvers.continuous import *  # noqa: F403
from jaxsimopt.solvers.convex import *  # noqa: F403
from jaxsimopt.solvers.lattice.cgrspline import CgRSPLINE
from jaxsimopt.solvers.lattice.compass import COMPASS
from jaxsimopt.solvers.lattice.rspline import RSPLINE
from jaxsimopt.solvers.multistart import Multistart
from jaxsimopt.solvers.select import Select
from jaxsimopt.solvers.selection.kim_nelson import KimNelson
from jaxsimopt.solvers.selection.ocba import OCBA
from jaxsimopt.stats.relaxation import Relaxation

__all__ = [
    "COMPASS",
    "OCBA",
    "RSPLINE",
    "CgRSPLINE",
    "Chain",
    "KimNelson",
    "Multistart",
    "Relaxation",
    "Select",
]
