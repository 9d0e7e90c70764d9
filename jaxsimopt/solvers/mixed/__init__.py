"""Searches of spaces with variables of several kinds."""
