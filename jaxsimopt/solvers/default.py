"""The solver that `solve` uses when it is given none."""

from jaxsimopt.core.problem import Problem
from jaxsimopt.core.solver import Solver
from jaxsimopt.core.spaces import Box, Lattice
from jaxsimopt.solvers.annealing.annealing import Annealing
from jaxsimopt.solvers.continuous.gradient_descent import GradientDescent
from jaxsimopt.solvers.continuous.parts import stencil
from jaxsimopt.solvers.continuous.spas import SPAS
from jaxsimopt.solvers.continuous.spsa import SPSA
from jaxsimopt.solvers.lattice.cgrspline import CgRSPLINE
from jaxsimopt.solvers.lattice.rspline import MAX_DIMENSION, RSPLINE
from jaxsimopt.solvers.random_search import RandomSearch
from jaxsimopt.solvers.wrappers.chain import Chain
from jaxsimopt.solvers.wrappers.select import Select

# Every threshold here is fitted.
_SURROGATE_DIMENSION = 12  # above it, the points kept are too few to fit a surrogate well
_FEW_GRADIENTS = 60  # a descent needs about this many to find its step sizes
_MANY_GRADIENTS = 500
_LEAST_FOR_A_SURVEY = 500  # replications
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


def choose_continuous(problem: Problem, budget: int) -> Solver:
    """A descent where gradients are affordable, after a global phase if the space is bounded."""
    space = problem.space
    dimension, bounded = space.dimension, getattr(space, "bounded", False)
    descent = GradientDescent().adapted_to(problem)
    if problem.constraint_count:
        differentiable = descent.needs_gradients or dimension <= stencil.MAX_DIMENSION
        return descent if differentiable else RandomSearch()

    gradients = budget if descent.needs_gradients else budget // (2 * dimension + 1)
    # A surrogate takes several times as long to compile, which a cheap gradient does not repay.
    if not descent.needs_gradients and 1 < dimension <= _SURROGATE_DIMENSION:
        if gradients < (_MANY_GRADIENTS if bounded else _FEW_GRADIENTS):
            return SPAS()
        if bounded:
            return Chain(SPAS(), descent, share=0.4)
    if dimension > _SURROGATE_DIMENSION and (
        gradients < _FEW_GRADIENTS or descent.mismatch(problem)
    ):
        return SPSA()
    if bounded and dimension <= _SURROGATE_DIMENSION and budget >= _LEAST_FOR_A_SURVEY:
        return Chain(RandomSearch(confirm=False, local_share=0.5), descent, share=0.1)
    return descent
