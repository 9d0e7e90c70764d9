"""The true or freshly estimated performance of recommendations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimopt.base.precision import working_precision
from jaxsimopt.core.oracle import as_vector
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.request import Estimates, Request
from jaxsimopt.core.simulate import simulate
from jaxsimopt.drivers import programs

_ROWS = 256  # fitted: in every call, so that one compiled program serves them all


def score(
    problem: Problem, points: np.ndarray, key_words: np.ndarray, replications: int
) -> tuple[np.ndarray, np.ndarray]:
    """Means in the user's sign, and standard errors; NaN where the oracle keeps failing.

    Each point is scored by `exact` if there is one, and else on the stream in its row of
    `key_words`. Repeats are scored once.
    """
    exact = problem.exact is not None
    identity = points if exact else np.column_stack([points, key_words])
    identity = np.ascontiguousarray(identity)
    rows = identity.view(f"V{identity.itemsize * identity.shape[1]}")[:, 0]
    _, distinct, inverse = np.unique(rows, return_index=True, return_inverse=True)
    if exact:
        mean = exact_means(problem, points[distinct])
        return mean[inverse], np.zeros_like(mean)[inverse]
    mean, stderr = sampled_means(problem, points[distinct], key_words[distinct], replications)
    return mean[inverse], stderr[inverse]


def _blocks(count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Indices in padded blocks, and which of them are real."""
    indices = np.arange(-(-count // _ROWS) * _ROWS).reshape(-1, _ROWS)
    return [(np.minimum(block, count - 1), block < count) for block in indices]


def exact_means(problem: Problem, points: np.ndarray) -> np.ndarray:
    try:
        with working_precision(problem.external):
            parts = [
                np.asarray(_exact_block(problem.exact, points[rows]), float)[real]
                for rows, real in _blocks(len(points))
            ]
    except TypeError:  # JAX's tracing errors: `exact` may be written in NumPy
        parts = [as_vector(problem.exact(x), np)[None] for x in points]
    means = np.concatenate(parts)
    if means.shape[1] != 1 + problem.constraint_count:
        raise ValueError(
            f"exact returns {means.shape[1] - 1} constraints and the oracle "
            f"{problem.constraint_count}; exact must return the oracle's shape."
        )
    return means


@jax.jit
def _exact_block(exact: Any, points: Any) -> Any:
    return jax.vmap(lambda x: as_vector(exact(x), jnp))(points)


def sampled_means(
    problem: Problem, points: np.ndarray, key_words: np.ndarray, replications: int
) -> tuple[np.ndarray, np.ndarray]:
    sample = _sample if problem.external else functools.partial(programs.call, _compiled_sample)
    means, errors = [], []
    for rows, real in _blocks(len(points)):
        counts = (real * replications).astype(np.int32)
        block = jax.device_get(sample(problem.blind(), points[rows], key_words[rows], counts))
        successes = np.maximum(block.successes, 1)[:, None]
        means.append(np.where(block.usable[:, None], block.mean.astype(float), np.nan)[real])
        errors.append(np.sqrt(block.variance / successes)[real])
    mean = np.concatenate(means)
    mean[:, 0] *= -1 if problem.maximize else 1
    return mean, np.concatenate(errors)


def _sample(problem: Problem, points: Any, key_words: Any, counts: Any) -> Estimates:
    with working_precision(problem.external):
        request = Request(points, key_words, counts)
    return simulate(problem, request)


_compiled_sample = jax.jit(_sample)
