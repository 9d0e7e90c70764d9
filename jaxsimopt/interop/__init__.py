"""Oracles that are not JAX functions of (x, key)."""
