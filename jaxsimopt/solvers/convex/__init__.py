"""Solvers for discrete convex problems."""

__all__: list[str] = []
