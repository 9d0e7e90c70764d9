"""Solvers for integer-ordered spaces."""
