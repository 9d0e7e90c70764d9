"""Solvers for discrete convex problems."""

from jaxsimopt.solvers.convex.ssgd import SSGD, AdaptiveSSGD
from jaxsimopt.solvers.convex.steepest import SteepestDescent

__all__ = ["SSGD", "AdaptiveSSGD", "SteepestDescent"]
