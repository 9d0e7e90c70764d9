"""The solver that `solve` uses when it is given none."""

from jaxsimopt.core.problem import Problem
from jaxsimopt.core.solver import Solver
from jaxsimopt.solvers.lattice.cgrspline import CgRSPLINE


def choose_solver(problem: Problem, budget: int) -> Solver:
    return CgRSPLINE()
