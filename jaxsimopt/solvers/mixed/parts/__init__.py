"""Pieces of the mixed searches."""
