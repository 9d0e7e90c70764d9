"""The catalogue: one function a problem, with the model's parameters as keyword arguments."""

from jaxsimopt.problems._binding_constraint import binding_constraint
from jaxsimopt.problems._bus_scheduling import bus_scheduling
from jaxsimopt.problems._flowline import flowline

__all__ = [
    "binding_constraint",
    "bus_scheduling",
    "flowline",
]
