"""The two estimators of a subgradient: what each asks for, and how it reads the answer."""

import jax.numpy as jnp
from jax import Array

from jaxsimopt.core.request import Request

ESTIMATORS = ("shared", "independent")


def rows(estimator: str, dimension: int) -> int:
    return dimension + 1 if estimator == "shared" else 2 * dimension


def request(
    estimator: str, corners: Array, key: Array, sample_size: Array | int, single: bool = False
) -> Request:
    """(EC.10) simulates each corner once, all on one sample.

    (4) gives every row a sample of its own, and simulates the inner corners a second time so that
    no two differences share a replication.
    """
    if estimator == "shared":
        return Request(corners, key, sample_size, single=single)
    points = jnp.concatenate([corners, corners[1:-1]])
    return Request(points, key, sample_size, jnp.arange(len(points)) * sample_size, single=single)


def ends(estimator: str, values: Array) -> tuple[Array, Array]:
    """The values before and after each step of the chain."""
    if estimator == "shared":
        return values[:-1], values[1:]
    dimension = len(values) // 2
    return jnp.concatenate([values[:1], values[dimension + 1 :]]), values[1 : dimension + 1]
