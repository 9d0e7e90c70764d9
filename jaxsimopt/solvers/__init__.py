"""The solvers, and the wrappers that compose them.

A file in a `parts` folder is a piece of a solver, and `default` is the choice that `solve` makes.
Every other file is a solver.
"""

from jaxsimopt.solvers.annealing.annealing import Annealing
from jaxsimopt.solvers.candidates.kim_nelson import KimNelson
from jaxsimopt.solvers.candidates.ocba import OCBA
from jaxsimopt.solvers.continuous.astrodf import ASTRODF
from jaxsimopt.solvers.continuous.gradient_descent import GradientDescent
from jaxsimopt.solvers.continuous.nelder_mead import NelderMead
from jaxsimopt.solvers.continuous.parts.surrogates import CubicRBF, Kriging, Surrogate
from jaxsimopt.solvers.continuous.spas import PAS, SPAS
from jaxsimopt.solvers.continuous.spsa import SPSA
from jaxsimopt.solvers.continuous.strong import STRONG
from jaxsimopt.solvers.convex.ssgd import SSGD, AdaptiveSSGD
from jaxsimopt.solvers.convex.steepest import SteepestDescent
from jaxsimopt.solvers.lattice.cgrspline import CgRSPLINE
from jaxsimopt.solvers.lattice.compass import COMPASS
from jaxsimopt.solvers.lattice.rspline import RSPLINE
from jaxsimopt.solvers.mixed.bayesian_search import BayesianSearch
from jaxsimopt.solvers.random_search import RandomSearch
from jaxsimopt.solvers.wrappers.chain import Chain
from jaxsimopt.solvers.wrappers.multistart import Multistart
from jaxsimopt.solvers.wrappers.select import Select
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
    "BayesianSearch",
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
