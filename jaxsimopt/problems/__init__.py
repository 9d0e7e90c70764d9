"""The catalogue: one function a problem, with the model's parameters as keyword arguments."""

from jaxsimopt.problems.constrained.binding_constraint import binding_constraint
from jaxsimopt.problems.constrained.bus_scheduling import bus_scheduling
from jaxsimopt.problems.constrained.flowline import flowline
from jaxsimopt.problems.continuous import *  # noqa: F403
from jaxsimopt.problems.discrete import *  # noqa: F403
from jaxsimopt.problems.simopt_models import testbed

__all__ = [
    "binding_constraint",
    "bus_scheduling",
    "flowline",
    "testbed",
]
