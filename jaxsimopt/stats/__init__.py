"""Statistics that solvers and results share."""
