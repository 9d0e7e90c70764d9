"""Solvers for continuous spaces."""

__all__: list[str] = []
