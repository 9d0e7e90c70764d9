"""Tools for discrete convex problems: the Lovász extension, convexity checks and gap bounds."""

from jaxsimopt.convex.convexity import (
    ConvexityCheck,
    check_convexity,
    check_oracle_convexity,
)
from jaxsimopt.convex.lovasz import (
    estimate_subgradient,
    in_running_totals,
    lovasz_extension,
    lovasz_subgradient,
    project,
    round_point,
)
from jaxsimopt.convex.optimality_gap import GapBound, gap_bound

__all__ = [
    "ConvexityCheck",
    "GapBound",
    "check_convexity",
    "check_oracle_convexity",
    "estimate_subgradient",
    "gap_bound",
    "in_running_totals",
    "lovasz_extension",
    "lovasz_subgradient",
    "project",
    "round_point",
]
