"""A system whose simulator is ordinary Python."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxsimopt.core.oracle import SimulationError
from jaxsimopt.core.request import Estimates
from jaxsimopt.core.spaces import Box
from jaxsimopt.roots import differences
from jaxsimopt.roots.system import Linearisation, System, check_square, summarised

_ROUND = 2**14  # a limit: replications held in memory at once


class HostSystem(System):
    """`oracle` is a `HostOracle`, whose function returns the equations."""

    @classmethod
    def of(
        cls, oracle: Any, space: Box, jacobian: str, difference_step: Any, stationary: bool
    ) -> Self:
        if jacobian == "autodiff":
            raise ValueError('A HostOracle has no derivative; leave out jacobian="autodiff".')
        if getattr(oracle, "executor", None) is not None:
            warnings.warn(
                "find_roots does not use a HostOracle's executor; it makes one call at a time.",
                RuntimeWarning,
                stacklevel=6,
            )
        return cls(oracle, space, difference_step, "differences", stationary, eager=True)

    def linearise(self, points: Array, spacings: Array, key: Array, counts: Array) -> Linearisation:
        d, ends = self.space.dimension, differences.ends(self.space, points, spacings)
        stencils = self._inside(jax.vmap(differences.stencil)(points, ends))

        def outputs(stencil: np.ndarray, values: np.ndarray) -> np.ndarray:
            residual, size = values[:, -1], len(values)
            slopes = (values[:, :d] - values[:, d:-1]).transpose(0, 2, 1)
            slopes = slopes / np.diagonal(stencil[:d] - stencil[d:-1])
            products = residual[:, :, None] * residual[:, None]
            parts = residual, np.zeros(size), slopes, products
            return np.column_stack([part.reshape(size, -1) for part in parts])

        return summarised(self._moments(stencils, key, counts, outputs, d + 1 + 2 * d * d), d)

    def residuals(self, points: Array, key: Array, counts: Array) -> Estimates:
        stencils, d = self._inside(points)[:, None], self.space.dimension
        return self._moments(stencils, key, counts, lambda stencil, values: values[:, 0], d)

    def _inside(self, points: Array) -> np.ndarray:
        """In float64. A bound such as 0.1 may have been rounded outwards, so keep just off it."""
        lower, upper = np.asarray(self.space.lower), np.asarray(self.space.upper)
        if lower.dtype != np.float64:
            lower, upper = (
                np.where(bound == np.round(bound), bound, np.nextafter(bound, other))
                for bound, other in ((lower, upper), (upper, lower))
            )
        return np.clip(np.asarray(points), lower, upper).astype(np.float64)

    def _moments(
        self,
        stencils: np.ndarray,
        key: Array,
        counts: Any,
        outputs: Callable[[np.ndarray, np.ndarray], np.ndarray],
        columns: int,
    ) -> Estimates:
        """Each replication calls the simulator at all points of a row's stencil, on one seed."""
        words, counts = np.asarray(jax.random.key_data(key)).tolist(), np.asarray(counts)
        total = None
        for done in range(0, max(int(counts.max()), 1), _ROUND):
            samples = [np.empty((0, columns))] * len(counts)
            for row in np.flatnonzero(counts > done):
                indices = range(done, min(counts[row], done + _ROUND))
                values = [[self._call(x, [*words, j]) for x in stencils[row]] for j in indices]
                with np.errstate(all="ignore"):  # what is not finite is counted as a failure
                    samples[row] = outputs(stencils[row], np.array(values))
            latest = Estimates.from_samples(samples)
            total = latest if total is None else total.merge(latest)
        assert total is not None
        return total

    def _call(self, x: np.ndarray, seed: list[int]) -> np.ndarray:
        try:
            output = self.oracle.fn(x.copy(), np.random.default_rng(seed))
            if output is None:
                raise TypeError("it returned None in place of the equations")
            residual = np.array(output, float, ndmin=1)
        except Exception as cause:
            error = SimulationError(
                f"The simulator failed with {cause!r} at x = {x.tolist()}. To repeat the call, "
                f"pass it rng = np.random.default_rng({seed})."
            )
            error.x, error.seed = x, seed
            raise error from cause
        check_square(residual.shape, len(x))
        return residual
