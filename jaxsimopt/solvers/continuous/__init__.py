"""Solvers for continuous spaces."""

from jaxsimopt.solvers.continuous.astrodf import ASTRODF
from jaxsimopt.solvers.continuous.gradient_descent import GradientDescent
from jaxsimopt.solvers.continuous.nelder_mead import NelderMead
from jaxsimopt.solvers.continuous.random_search import RandomSearch
from jaxsimopt.solvers.continuous.spas import PAS, SPAS
from jaxsimopt.solvers.continuous.spsa import SPSA
from jaxsimopt.solvers.continuous.strong import STRONG
from jaxsimopt.solvers.continuous.surrogates import CubicRBF, Kriging, Surrogate

__all__ = [
    "ASTRODF",
    "PAS",
    "SPAS",
    "SPSA",
    "STRONG",
    "CubicRBF",
    "GradientDescent",
    "Kriging",
    "NelderMead",
    "RandomSearch",
    "Surrogate",
]
