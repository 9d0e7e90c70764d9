"""The sample-path system: its mean, Jacobian and covariance at many points, in flat memory."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.base.checks import in_range, one_of
from jaxsimopt.base.pytree import Node, static
from jaxsimopt.core.oracle import ExternalOracle, as_pytree, call_oracle
from jaxsimopt.core.request import Request
from jaxsimopt.core.simulate import sample_moments
from jaxsimopt.core.spaces import Box

_WORDS = jax.ShapeDtypeStruct((2,), jnp.uint32)
# Fitted: times m^(-1/3). Wide enough that a path made of steps, such as an empirical distribution
# function, still shows its slope; central differences keep the bias on a smooth one small.
_DIFFERENCE_STEP = 0.1


class Linearisation(NamedTuple):
    """What a sample says at one point. `covariance` is that of the mean `residual`."""

    residual: Array
    jacobian: Array
    jacobian_stderr: Array
    covariance: Array
    objective: Array
    usable: Array
    failures: Array


class System(Node):
    """The equations E oracle(x, key) = 0; or, if `stationary`, those of the oracle's gradient."""

    oracle: Any
    space: Box
    difference_step: Any
    method: str = static()  # "reverse", "forward" or "differences"
    stationary: bool = static()

    @classmethod
    def of(
        cls, oracle: Any, space: Box, jacobian: str, difference_step: Any, stationary: bool
    ) -> Self:
        one_of("jacobian", jacobian, ("auto", "autodiff", "differences"))
        in_range("difference_step", difference_step, above=0, most=0.5)
        if isinstance(oracle, ExternalOracle):
            raise TypeError(
                "Root finding runs compiled, so it cannot take a HostOracle. Call the simulator "
                'through jax.pure_callback(..., vmap_method="sequential").'
            )
        if not callable(oracle):
            raise TypeError(f"oracle must be a function of (x, key), not {oracle!r}.")
        system = cls(as_pytree(oracle), space, difference_step, "differences", stationary)
        point = jax.ShapeDtypeStruct((space.dimension,), space.dtype)
        jax.eval_shape(cls._outputs, system, point, _WORDS)
        if jacobian == "differences":
            return system
        # An event loop of random length can be differentiated only forwards, a custom_vjp only
        # in reverse, and a callback not at all.
        for method in ("forward", "reverse"):
            candidate = system.replace(method=method)
            try:
                jax.eval_shape(cls._differentiate, candidate, point, _WORDS)
            except (TypeError, ValueError, NotImplementedError) as error:
                if method == "reverse" and jacobian == "autodiff":
                    raise TypeError(
                        'JAX cannot differentiate the oracle; use jacobian="differences".'
                    ) from error
            else:
                return candidate
        return system

    @property
    def cost(self) -> int:
        """Oracle calls for one replication of the residual and its Jacobian."""
        return 2 * self.space.dimension + 1 if self.method == "differences" else 1

    def linearise(self, points: Array, key: Array, counts: Array, scale: Array) -> Linearisation:
        """At each point, on the first `counts` replications of the stream `key`."""
        d = self.space.dimension
        relative = self.difference_step
        if relative is None:
            relative = _DIFFERENCE_STEP / jnp.cbrt(jnp.maximum(jnp.max(counts), 1).astype(float))
        bound, request = (self, relative * scale), Request(points, key, counts)
        moments = sample_moments(_replication, bound, request, checked=d + 1 + d * d)
        residual, objective, jacobian, products = jnp.split(
            moments.mean, [d, d + 1, d + 1 + d * d], axis=1
        )
        # Near a root the mean is small against the noise, so this subtraction loses no digits.
        spread = products.reshape(-1, d, d) - residual[:, :, None] * residual[:, None]
        noisy = moments.variance[:, :d] > 0
        spread = jnp.where(noisy[:, :, None] & noisy[:, None], spread, 0)
        return Linearisation(
            residual=residual,
            jacobian=jacobian.reshape(-1, d, d),
            jacobian_stderr=moments.stderr[:, d + 1 : d + 1 + d * d].reshape(-1, d, d),
            covariance=spread / jnp.maximum(moments.successes - 1, 1)[:, None, None],
            objective=objective[:, 0],
            usable=moments.usable,
            failures=moments.failures,
        )

    def _outputs(self, x: Array, key_words: Array) -> tuple[Array, Array]:
        """One replication of the residual, and of the objective if there is one."""

        def output(x: Array) -> Array:
            return jnp.asarray(call_oracle(self.oracle, x, key_words), float)

        if self.stationary:
            objective, gradient = _value_and_gradient(lambda x: output(x).reshape(()), x)
            return gradient, objective
        residual = jnp.atleast_1d(output(x))
        if residual.shape != x.shape:
            raise ValueError(
                f"The system is not square: the oracle returns shape {residual.shape} for "
                f"{len(x)} unknowns. Return a vector with one equation for each unknown."
            )
        return residual, jnp.zeros(())

    def _differentiate(self, x: Array, key_words: Array) -> tuple[Array, tuple[Array, Array]]:
        def twice(x: Array) -> tuple[Array, tuple[Array, Array]]:
            outputs = self._outputs(x, key_words)
            return outputs[0], outputs

        return (jax.jacfwd if self.method == "forward" else jax.jacrev)(twice, has_aux=True)(x)

    def _difference(
        self, x: Array, key_words: Array, steps: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        """Central differences on common random numbers; one-sided where a side is outside."""
        d, moves = len(x), jnp.diag(steps)
        points = x[None] + jnp.concatenate([moves, -moves, jnp.zeros((1, d))])
        points = jnp.where(jax.vmap(self.space.contains)(points)[:, None], points, x[None])
        residuals, objectives = jax.vmap(self._outputs, (0, None))(points, key_words)
        spans = jnp.diagonal(points[:d] - points[d:-1])
        return (residuals[:d] - residuals[d:-1]).T / spans[None], (residuals[-1], objectives[-1])


def _replication(bound: tuple[System, Array], x: Array, key_words: Array) -> Array:
    system, steps = bound
    if system.method == "differences":
        jacobian, (residual, objective) = system._difference(x, key_words, steps)
    else:
        jacobian, (residual, objective) = system._differentiate(x, key_words)
    products = jnp.outer(residual, residual)
    return jnp.concatenate([residual, objective[None], jacobian.ravel(), products.ravel()])


def _value_and_gradient(function: Any, x: Array) -> tuple[Array, Array]:
    try:
        return jax.value_and_grad(function)(x)
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        return function(x), jax.jacfwd(function)(x)
