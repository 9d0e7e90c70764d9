"""Discrete problems."""

__all__: list[str] = []
