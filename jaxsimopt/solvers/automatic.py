"""The solver that `solve` uses when it is given none."""

from jaxsimopt.core.problem import Problem
from jaxsimopt.core.solver import Solver
from jaxsimopt.core.spaces import Box, Lattice
from jaxsimopt.solvers.annealing.annealing import Annealing
from jaxsimopt.solvers.continuous.automatic import choose_continuous
from jaxsimopt.solvers.continuous.random_search import RandomSearch
from jaxsimopt.solvers.lattice.cgrspline import CgRSPLINE
from jaxsimopt.solvers.lattice.rspline import MAX_DIMENSION, RSPLINE
from jaxsimopt.solvers.select import Select

# Replications for each coordinate of a lattice.
_ROOM_FOR_GRADIENTS = 50  # with fewer, R-SPLINE would see only a handful of simplices
_ROOM_FOR_RESTARTS = 1000  # with fewer, one search needs them all


def choose_solver(problem: Problem, budget: int) -> Solver:
    """Every choice ends with a selection among its best candidates, on fresh replications."""
    space = problem.space
    if isinstance(space, Box):
        return Select(choose_continuous(problem, budget))
    if isinstance(space, Lattice) and space.dimension <= MAX_DIMENSION:
        if budget >= _ROOM_FOR_RESTARTS * space.dimension:
            return CgRSPLINE()
        if budget >= _ROOM_FOR_GRADIENTS * space.dimension or problem.constraint_count:
            return Select(RSPLINE())
    return Select(RandomSearch()) if problem.constraint_count else Annealing()
