"""Discrete problems."""
