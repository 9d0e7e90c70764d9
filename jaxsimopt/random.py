"""Fast samplers for use in oracles, where those of `jax.random` are slow."""

from jaxsimopt.engine.distributions import gamma, poisson

__all__ = ["gamma", "poisson"]
