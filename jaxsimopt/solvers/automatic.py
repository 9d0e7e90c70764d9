"""The solver that `solve` uses when it is given none."""

import importlib

from jaxsimopt.core.problem import Problem
from jaxsimopt.core.solver import REGISTRY, Solver
from jaxsimopt.core.spaces import Box, Lattice
from jaxsimopt.solvers.lattice.cgrspline import CgRSPLINE
from jaxsimopt.solvers.lattice.rspline import RSPLINE
from jaxsimopt.solvers.select import Select

_ROOM_FOR_RESTARTS = 1000  # replications a coordinate; with fewer, one search needs them all


def choose_solver(problem: Problem, budget: int) -> Solver:
    """Every choice ends with a selection among its best candidates, on fresh replications."""
    if isinstance(problem.space, Lattice):
        restarts = budget >= _ROOM_FOR_RESTARTS * problem.space.dimension
        return CgRSPLINE() if restarts else Select(RSPLINE())
    if isinstance(problem.space, Box):
        continuous = importlib.import_module("jaxsimopt.solvers.continuous.automatic")
        return Select(continuous.choose_continuous(problem, budget))
    return Select(REGISTRY["Annealing"]())
