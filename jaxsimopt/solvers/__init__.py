"""The solvers, and the wrappers that compose them."""

from jaxsimopt.solvers.annealing.annealing import Annealing
from jaxsimopt.solvers.chain import Chain
from jaxsimopt.solvers.continuous.astrodf import ASTRODF
from jaxsimopt.solvers.continuous.gradient_descent import GradientDescent
from jaxsimopt.solvers.continuous.nelder_mead import NelderMead
from jaxsimopt.solvers.continuous.random_search import RandomSearch
from jaxsimopt.solvers.continuous.spas import PAS, SPAS
from jaxsimopt.solvers.continuous.spsa import SPSA
from jaxsimopt.solvers.continuous.strong import STRONG
from jaxsimopt.solvers.continuous.surrogates import CubicRBF, Kriging, Surrogate
from jaxsimopt.solvers.convex.ssgd import SSGD, AdaptiveSSGD
from jaxsimopt.solvers.convex.steepest import SteepestDescent
from jaxsimopt.solvers.lattice.cgrspline import CgRSPLINE
from jaxsimopt.solvers.lattice.compass import COMPASS
from jaxsimopt.solvers.lattice.rspline import RSPLINE
from jaxsimopt.solvers.multistart import Multistart
from jaxsimopt.solvers.select import Select
from jaxsimopt.solvers.selection.kim_nelson import KimNelson
from jaxsimopt.solvers.selection.ocba import OCBA
from jaxsimopt.stats.relaxation import Relaxation

__all__ = [
    "ASTRODF",
    "COMPASS",
    "OCBA",
    "PAS",
    "RSPLINE",
    "SPAS",
    "SPSA",
    "SSGD",
    "STRONG",
    "AdaptiveSSGD",
    "Annealing",
    "CgRSPLINE",
    "Chain",
    "CubicRBF",
    "GradientDescent",
    "KimNelson",
    "Kriging",
    "Multistart",
    "NelderMead",
    "RandomSearch",
    "Relaxation",
    "Select",
    "SteepestDescent",
    "Surrogate",
]
