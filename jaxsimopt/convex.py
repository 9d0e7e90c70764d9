"""Tools for discrete convex problems: the Lovász extension, convexity checks and gap bounds."""

from jaxsimopt.solvers.convex.lovasz import (
    estimate_subgradient,
    in_running_totals,
    lovasz_extension,
    lovasz_subgradient,
    project,
    round_point,
)
from jaxsimopt.study.convexity import (
    ConvexityCheck,
    GapBound,
    check_convexity,
    check_oracle_convexity,
    gap_bound,
)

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
