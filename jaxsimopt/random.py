"""Fast samplers for use in oracles, where those of `jax.random` are slow."""

from jaxsimopt.core.samplers import poisson

__all__ = ["poisson"]
