"""More on `find_roots`: its pure form, stationary points, and the measure of a set of roots."""

from jaxsimopt.solvers.roots.plan import restarts_for
from jaxsimopt.solvers.roots.restarts import RootSet, search
from jaxsimopt.stats.hausdorff import hausdorff_distance
from jaxsimopt.study.roots import Roots, StationaryPoints, find_stationary_points

__all__ = [
    "RootSet",
    "Roots",
    "StationaryPoints",
    "find_stationary_points",
    "hausdorff_distance",
    "restarts_for",
    "search",
]
