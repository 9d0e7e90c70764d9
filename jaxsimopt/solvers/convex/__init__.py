"""Solvers for discrete convex problems."""
