"""Confidence intervals and feasibility probabilities, on the host."""

import dataclasses
from typing import Any

import numpy as np

from jaxsimopt.core.request import Estimates

CONFIDENCE = 0.95


@dataclasses.dataclass(frozen=True, eq=False)
class Summary:
    """A sample mean with its standard error and 95% Student interval `(low, high)`.

    For constraints, each is an array with one entry for every constraint.

    >>> jso.Summary.of(10.0, 1.0, 1000)
    10 (95% interval 8.0377 to 11.962)
    """

    mean: Any
    stderr: Any
    interval: tuple[Any, Any]

    @classmethod
    def of(cls, mean: Any, stderr: Any, count: int) -> "Summary":
        from scipy.special import stdtrit

        reach = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * stderr
        values = [mean, stderr, mean - reach, mean + reach]
        if np.ndim(mean) == 0:
            values = [float(value) for value in values]
        return cls(values[0], values[1], (values[2], values[3]))

    def __repr__(self) -> str:
        rows = zip(*(np.atleast_1d(v) for v in (self.mean, *self.interval)), strict=True)
        return "; ".join(_format_interval(*row) for row in rows) or "none"


def _format_interval(mean: float, low: float, high: float) -> str:
    if low == high:
        return f"{mean:.7g} (no variation seen)"
    # Enough digits to tell the ends apart, however large the mean.
    ratio = abs(mean) / (high - low)
    digits = int(np.clip(4 + np.log10(ratio), 4, 12).round() + 1) if ratio > 1 else 4
    return f"{mean:.{digits}g} (95% interval {low:.{digits}g} to {high:.{digits}g})"


def pool_rows(batches: Estimates) -> tuple[np.ndarray, np.ndarray, int]:
    """The mean, its standard error and the successful count over all rows, in float64."""
    counts = np.asarray(batches.count, float) - np.asarray(batches.failures)
    used, total = counts > 0, int(counts.sum())
    means, variances = (np.asarray(v, float)[used] for v in (batches.mean, batches.variance))
    if total == 0:
        missing = np.full(means.shape[1], np.nan)
        return missing, missing, 0
    counts = counts[used]
    mean = means[0] + counts @ (means - means[0]) / total
    squares = (counts - 1) @ variances + counts @ (means - mean) ** 2
    stderr = np.sqrt(squares / (total - 1) / total) if total > 1 else np.full_like(mean, np.nan)
    return mean, stderr, total


def feasibility(batches: Estimates) -> float:
    """The probability that every constraint's true mean is <= 0, under a flat prior.

    The rows are batches at one point; their means give the correlation between constraints.
    """
    from scipy.special import ndtri, stdtr

    mean, stderr, count = pool_rows(batches)
    mean, stderr = mean[1:], stderr[1:]
    if np.isnan(stderr).any():
        return float("nan")
    noisy = stderr > 0
    chances = (mean <= 0).astype(float)
    chances[noisy] = stdtr(count - 1, -mean[noisy] / stderr[noisy])
    open_ones = (chances > 1e-9) & (chances < 1 - 1e-9)
    means = np.asarray(batches.mean, float)[:, 1:][:, open_ones]
    means = means[np.isfinite(means).all(axis=1)]
    if open_ones.sum() < 2 or not means.std(axis=0).all():
        return float(chances.prod())
    from scipy.stats import multivariate_normal

    joint = multivariate_normal(cov=np.corrcoef(means.T), allow_singular=True, seed=0)
    return float(joint.cdf(ndtri(chances[open_ones])) * chances[~open_ones].prod())
