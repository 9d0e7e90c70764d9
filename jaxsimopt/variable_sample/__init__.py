"""Tools for methods that draw a new sample at each iteration: paths, bounds and stopping rules."""

from jaxsimopt.stats.stopping import Anova, TTest
from jaxsimopt.variable_sample.changing_laws import (
    cumulative_bound,
    estimate_path,
    fresh_bound,
    run_with_law,
)

__all__ = ["Anova", "TTest", "cumulative_bound", "estimate_path", "fresh_bound", "run_with_law"]
