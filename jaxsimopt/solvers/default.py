"""The solver that `solve` uses when it is given none."""

from typing import Any

import numpy as np

from jaxsimopt.core.problem import Problem, flat
from jaxsimopt.core.solver import Solver
from jaxsimopt.core.spaces import Box, Lattice
from jaxsimopt.core.spaces.hybrid import Hybrid
from jaxsimopt.core.spaces.polytope import Polytope
from jaxsimopt.solvers.annealing.annealing import Annealing
from jaxsimopt.solvers.continuous.gradient_descent import GradientDescent
from jaxsimopt.solvers.continuous.parts import stencil
from jaxsimopt.solvers.continuous.spas import SPAS
from jaxsimopt.solvers.continuous.spsa import SPSA
from jaxsimopt.solvers.lattice.cgrspline import CgRSPLINE
from jaxsimopt.solvers.lattice.rspline import MAX_DIMENSION, RSPLINE
from jaxsimopt.solvers.mixed.bayesian_search import BayesianSearch
from jaxsimopt.solvers.random_search import RandomSearch
from jaxsimopt.solvers.wrappers.chain import Chain
from jaxsimopt.solvers.wrappers.parts.backoff import Backoff
from jaxsimopt.solvers.wrappers.rescaled import Rescaled, may_mislead
from jaxsimopt.solvers.wrappers.select import Select
from jaxsimopt.stats.pool import LENIENT

# Every threshold here is fitted.
_SURROGATE_DIMENSION = 12  # above it, the points kept are too few to fit a surrogate well
_FEW_GRADIENTS = 60  # a descent needs about this many to find its step sizes
_MANY_GRADIENTS = 500
_LEAST_FOR_A_SURVEY = 500  # replications
# Replications for each coordinate of a lattice.
_ROOM_FOR_GRADIENTS = 50  # with fewer, R-SPLINE would see only a handful of simplices
_ROOM_FOR_RESTARTS = 1000  # with fewer, one search needs them all
_ROOM_TO_MEASURE = 1000  # replications for each coordinate of a box whose bounds look sound
_MANY_EVENTS = 400  # of a chance constraint at its limit, in the whole budget
_EVENTS_FOR_PROOF, _PROOF_SHARES = 400, (0.15, 0.7)  # those events, within these shares of it
_SELECTION_SHARE, _SELECTION_AFTER_RACES = 0.1, 0.03  # the second, if the search ends with a race
_SELECTION_AFTER_A_FIT = 0.08  # it has pooled the evidence of all points, so a race adds little
_FITTED_DIMENSION = 60  # of a mixed space, above which a Gaussian process sees too few points
_LEAST_SELECTION, _MOST_SELECTION_SHARE = 4.5, 0.3  # times the budget's root, up to that share


def choose_solver(
    problem: Problem, budget: int, events: tuple[np.ndarray, np.ndarray] | None = None
) -> Solver:
    """Every choice ends with a selection that includes the start, on fresh replications.

    `events` are the limits and spans of any chance constraints, as `Backoff` takes them.
    """
    problem = flat(problem)
    search, raced = _search_then_back_off(problem, budget, events), True
    if search is None:
        search = _choose_search(problem, budget)
        raced = isinstance(search, CgRSPLINE | Annealing)
    if isinstance(search, BayesianSearch):
        return Select(search, _SELECTION_AFTER_A_FIT)
    share = max(
        _SELECTION_AFTER_RACES if raced else _SELECTION_SHARE, _LEAST_SELECTION / budget**0.5
    )
    return Select(search, min(share, _MOST_SELECTION_SHARE))


def _search_then_back_off(problem: Problem, budget: int, events: Any) -> Solver | None:
    """For chance constraints: a search that presumes feasibility, and then a proof of it."""
    space = problem.space
    if events is None or not events[0].any() or not isinstance(space, Polytope):
        return None
    expected = budget * np.min(events[0][events[0] > 0])
    # On a box, a descent keeps its own margin once it sees enough events.
    if space.dimension > MAX_DIMENSION or (isinstance(space, Box) and expected >= _MANY_EVENTS):
        return None
    share = 1 - float(np.clip(_EVENTS_FOR_PROOF / expected, *_PROOF_SHARES))
    search = _choose_search(problem, int(share * budget))
    if isinstance(search, CgRSPLINE):
        search = search.replace(tolerance=LENIENT)
    return Chain(search, Backoff(*events), share)


def _choose_search(problem: Problem, budget: int) -> Solver:
    space = problem.space
    if isinstance(space, Box):
        return choose_continuous(problem, budget)
    if isinstance(space, Hybrid):
        return BayesianSearch() if space.dimension <= _FITTED_DIMENSION else RandomSearch()
    if isinstance(space, Lattice) and space.dimension <= MAX_DIMENSION:
        if budget >= _ROOM_FOR_RESTARTS * space.dimension:
            return CgRSPLINE()
        if budget >= _ROOM_FOR_GRADIENTS * space.dimension or problem.constraint_count:
            return RSPLINE()
    return RandomSearch() if problem.constraint_count else Annealing()


def choose_continuous(problem: Problem, budget: int) -> Solver:
    """A descent where gradients are affordable, after a global phase if the space is bounded."""
    space = problem.space
    dimension, bounded = space.dimension, getattr(space, "bounded", False)
    descent = GradientDescent().adapted_to(problem)
    # Along an infinite axis the scale is the start's size, unless that is under 1.
    doubtful = may_mislead(space) or (not bounded and bool(np.any(np.abs(problem.x0) < 1)))
    affordable = budget >= _ROOM_TO_MEASURE * dimension and not problem.constraint_count

    def rescaled(solver: Solver, wanted: bool = doubtful or affordable) -> Solver:
        return Rescaled.around(solver) if wanted else solver

    if problem.constraint_count:
        differentiable = descent.needs_gradients or dimension <= stencil.MAX_DIMENSION
        return rescaled(descent) if differentiable else RandomSearch()

    gradients = budget if descent.needs_gradients else budget // (2 * dimension + 1)
    # A surrogate takes several times as long to compile, which a cheap gradient does not repay.
    if not descent.needs_gradients and 1 < dimension <= _SURROGATE_DIMENSION:
        if gradients < (_MANY_GRADIENTS if bounded else _FEW_GRADIENTS):
            return rescaled(SPAS(), doubtful)
        if bounded:
            return Chain(SPAS(), rescaled(descent), share=0.4)
    if dimension > _SURROGATE_DIMENSION and (
        gradients < _FEW_GRADIENTS or descent.mismatch(problem)
    ):
        return rescaled(SPSA())
    if bounded and dimension <= _SURROGATE_DIMENSION and budget >= _LEAST_FOR_A_SURVEY:
        return Chain(RandomSearch(confirm=False, local_share=0.5), rescaled(descent), share=0.1)
    return rescaled(descent)
