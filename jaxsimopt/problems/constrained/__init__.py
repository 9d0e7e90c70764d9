"""Lattice problems with stochastic constraints."""
