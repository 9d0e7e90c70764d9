"""The search that `solve` uses on a `Box` when it is given no solver."""

from jaxsimopt.core.problem import Problem
from jaxsimopt.core.solver import Solver
from jaxsimopt.solvers.chain import Chain
from jaxsimopt.solvers.continuous import stencil
from jaxsimopt.solvers.continuous.gradient_descent import GradientDescent
from jaxsimopt.solvers.continuous.random_search import RandomSearch
from jaxsimopt.solvers.continuous.spas import SPAS
from jaxsimopt.solvers.continuous.spsa import SPSA

_SURROGATE_DIMENSION = 12  # above it, the points kept are too few to fit a surrogate well
_FEW_GRADIENTS = 60  # a descent needs about this many to find its step sizes
_MANY_GRADIENTS = 500
_LEAST_FOR_A_SURVEY = 500  # replications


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
