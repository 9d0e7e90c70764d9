"""Solvers for continuous spaces."""
