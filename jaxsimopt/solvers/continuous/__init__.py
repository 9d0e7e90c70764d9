"""Solvers for continuous spaces."""

from jaxsimopt.solvers.continuous.spsa import SPSA

__all__ = ["SPSA"]
