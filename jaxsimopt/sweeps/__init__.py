"""Sweeps: many solvers on many problems, many times over."""
