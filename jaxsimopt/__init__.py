"""Simulation optimisation on JAX."""

from jaxsimopt import problems, random, schedules, solvers
from jaxsimopt._version import __version__
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.pytree import static
from jaxsimopt.core.run import History, Trace, run
from jaxsimopt.core.sampling import Estimates, Request
from jaxsimopt.core.simulate import simulate
from jaxsimopt.core.solver import Solver, State
from jaxsimopt.core.spaces import Box, Lattice, Space
from jaxsimopt.core.status import Status
from jaxsimopt.stats.summary import Summary
from jaxsimopt.study.estimate import Evaluation, estimate
from jaxsimopt.study.solve import Result, solve

__all__ = [
    "Box",
    "Estimates",
    "Evaluation",
    "History",
    "Lattice",
    "Problem",
    "Request",
    "Result",
    "Solver",
    "Space",
    "State",
    "Status",
    "Summary",
    "Trace",
    "__version__",
    "estimate",
    "problems",
    "random",
    "run",
    "schedules",
    "simulate",
    "solve",
    "solvers",
    "static",
]
