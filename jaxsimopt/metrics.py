"""Summaries of a `Study`, as tables with 95% bootstrap intervals (`low`, `high`)."""

from jaxsimopt.analysis.metrics import (
    area_under_curve,
    compare,
    feasibility,
    final_gap,
    progress,
    solvability,
    solvability_difference,
    solve_time,
)

__all__ = [
    "area_under_curve",
    "compare",
    "feasibility",
    "final_gap",
    "progress",
    "solvability",
    "solvability_difference",
    "solve_time",
]
