"""Fast samplers for use in oracles, where those of `jax.random` are slow."""

from jaxsimopt.core.samplers import bits, exponential, poisson, uniform

__all__ = ["bits", "exponential", "poisson", "uniform"]
