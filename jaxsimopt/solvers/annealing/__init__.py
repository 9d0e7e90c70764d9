"""Simulated annealing with variable samples."""

from jaxsimopt.solvers.annealing.annealing import Annealing

__all__ = ["Annealing"]
