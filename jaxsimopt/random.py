"""Fast samplers for use in oracles, where those of `jax.random` are slow."""

from jaxsimopt.core.samplers import gamma, poisson

__all__ = ["gamma", "poisson"]
