"""Discrete problems."""

from jaxsimopt.problems.discrete.knapsack import knapsack
from jaxsimopt.problems.discrete.travelling_salesman import travelling_salesman

__all__ = ["knapsack", "travelling_salesman"]
