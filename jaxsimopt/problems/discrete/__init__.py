"""Discrete problems."""

from jaxsimopt.problems.discrete.knapsack import knapsack
from jaxsimopt.problems.discrete.separable_convex import separable_convex
from jaxsimopt.problems.discrete.staffing import staffing
from jaxsimopt.problems.discrete.submodular_cut import submodular_cut
from jaxsimopt.problems.discrete.travelling_salesman import travelling_salesman

__all__ = ["knapsack", "separable_convex", "staffing", "submodular_cut", "travelling_salesman"]
