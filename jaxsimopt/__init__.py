"""Simulation optimisation on JAX."""

from jaxsimopt import (
    convex,
    metrics,
    plots,
    problems,
    random,
    roots,
    schedules,
    solvers,
    variable_sample,
)
from jaxsimopt._version import __version__
from jaxsimopt.core.oracle import SimulationError
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.pytree import static
from jaxsimopt.core.run import History, Trace, resume, run
from jaxsimopt.core.sampling import Estimates, Request
from jaxsimopt.core.simulate import simulate
from jaxsimopt.core.solver import Solver, State
from jaxsimopt.core.spaces import Box, Lattice, Permutations, Space
from jaxsimopt.core.status import Status
from jaxsimopt.interop.host import HostOracle
from jaxsimopt.interop.scenarios import ScenarioOracle
from jaxsimopt.interop.simopt import from_simopt
from jaxsimopt.stats.summary import Summary
from jaxsimopt.study.estimate import Evaluation, estimate
from jaxsimopt.study.roots import find_roots
from jaxsimopt.study.saved_states import load_state, save_state
from jaxsimopt.study.solve import Result, solve
from jaxsimopt.study.sweeping.grid import grid
from jaxsimopt.study.sweeping.results import Study, load
from jaxsimopt.study.sweeping.sweep import sweep

__all__ = [
    "Box",
    "Estimates",
    "Evaluation",
    "History",
    "HostOracle",
    "Lattice",
    "Permutations",
    "Problem",
    "Request",
    "Result",
    "ScenarioOracle",
    "SimulationError",
    "Solver",
    "Space",
    "State",
    "Status",
    "Study",
    "Summary",
    "Trace",
    "__version__",
    "convex",
    "estimate",
    "find_roots",
    "from_simopt",
    "grid",
    "load",
    "load_state",
    "metrics",
    "plots",
    "problems",
    "random",
    "resume",
    "roots",
    "run",
    "save_state",
    "schedules",
    "simulate",
    "solve",
    "solvers",
    "static",
    "sweep",
    "variable_sample",
]
