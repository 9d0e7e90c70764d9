"""Simulated annealing with variable samples."""
