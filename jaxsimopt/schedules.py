"""Sample-size and budget schedules. A solver that takes one also takes a number or a function."""

from jaxsimopt.stats.schedules import Constant, Custom, Geometric, Logarithmic, Polynomial, Schedule

__all__ = ["Constant", "Custom", "Geometric", "Logarithmic", "Polynomial", "Schedule"]
