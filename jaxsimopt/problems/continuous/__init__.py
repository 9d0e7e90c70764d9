"""Continuous problems."""

__all__: list[str] = []
