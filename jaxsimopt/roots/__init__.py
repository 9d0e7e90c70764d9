"""More on `find_roots`: its pure form, stationary points, and the measure of a set of roots."""

from jaxsimopt.roots.find import Roots, StationaryPoints, find_stationary_points
from jaxsimopt.roots.hausdorff import hausdorff_distance
from jaxsimopt.roots.plan import restarts_for
from jaxsimopt.roots.restarts import RootSet, search

__all__ = [
    "RootSet",
    "Roots",
    "StationaryPoints",
    "find_stationary_points",
    "hausdorff_distance",
    "restarts_for",
    "search",
]
