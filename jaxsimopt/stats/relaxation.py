"""How far a sampled constraint may exceed zero and still pass (Nagaraj and Pasupathy)."""

import jax.numpy as jnp
from jax import Array

from jaxsimopt.base.checks import in_range
from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.request import Estimates
from jaxsimopt.stats import chance

_LOOSEST, _TIGHTEST = 0.1, 0.45  # from the paper: the range of exponents in rule (8)


class Relaxation(Node):
    """A constraint passes when its sample mean is at most `sd / sample_size ** exponent`.

    Without this, a point whose constraint binds is rejected half of the time at any sample size.

    Args:
        exponent: The paper's delta, in (0, 1/2); smaller is looser.
        adaptive: Choose each next exponent by the paper's rule (8), starting from `exponent`.

    >>> estimates = jso.Estimates.from_samples([[[0.0, -1.0], [0.0, 1.0]]])
    >>> round(float(jso.solvers.Relaxation().tolerance(estimates)[0, 0]), 3)
    1.035
    """

    exponent: float = _TIGHTEST
    adaptive: bool = static(default=False)

    def __post_init__(self) -> None:
        in_range("exponent", self.exponent, above=0, below=0.5)

    def tolerance(self, estimates: Estimates, exponents: Array | None = None) -> Array:
        """The paper's epsilon, for each row and constraint."""
        deviation = jnp.sqrt(estimates.variance[..., 1:])
        if not self.adaptive:
            # One rare event in a small sample would otherwise buy its own pardon.
            limits = chance.seen_limits(estimates)
            deviation = jnp.where(limits > 0, jnp.sqrt(limits * (1 - limits)), deviation)
        exponent = jnp.broadcast_to(
            self.exponent if exponents is None else exponents, deviation.shape
        )
        return deviation * jnp.maximum(estimates.count, 1).astype(float)[..., None] ** -exponent

    def next_exponents(self, estimates: Estimates, exponents: Array) -> Array:
        """The exponents for the next sample path, from one row: the last path's solution."""
        if not self.adaptive:
            return exponents
        # Rule (8) clips -mean between two tolerances, which is to clip its exponent.
        slack = jnp.maximum(-estimates.mean[1:], 0)
        exponent = jnp.log(jnp.sqrt(estimates.variance[1:]) / slack) / jnp.log(estimates.count)
        return jnp.where(jnp.isnan(exponent), exponents, jnp.clip(exponent, _LOOSEST, _TIGHTEST))


def check_relaxation(relaxation: object) -> None:
    if not isinstance(relaxation, Relaxation | None):
        raise TypeError(f"relaxation must be a Relaxation or None, not {relaxation!r}.")
