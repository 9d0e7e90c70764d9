"""Bootstrap intervals over macroreplications."""

import numpy as np

from jaxsimopt.stats.summary import CONFIDENCE

RESAMPLES = 1000  # chosen

Interval = tuple[np.ndarray, np.ndarray, np.ndarray]  # the estimate, low and high


def resampling_weights(runs: int) -> np.ndarray:
    """How often each resample draws each run, the first row being the sample itself.

    The weights are always the same for a number of runs. So all cells are resampled together, as
    their common random numbers require, and a table is the same each time.
    """
    counts = np.random.default_rng(0).multinomial(runs, np.full(runs, 1 / runs), RESAMPLES)
    return np.vstack([np.ones(runs, np.float32), counts.astype(np.float32)])


def weighted_means(weights: np.ndarray, values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For each resample, the mean of the rows of `values` that are `present`."""
    weights = weights[:, present]
    # Centring keeps a constant exact, and so its interval empty.
    centre = np.where(np.isfinite(values[present][0]), values[present][0], 0)
    with np.errstate(invalid="ignore"):
        return centre + weights @ (values[present] - centre[None]) / weights.sum(axis=1)[:, None]


def interval(statistics: np.ndarray, runs: int) -> Interval:
    """Hesterberg's expanded percentile interval, which makes up for a small sample's narrowness."""
    from scipy.special import ndtr, stdtrit

    estimate, resampled = statistics[0], statistics[1:]
    if runs < 2:
        return estimate, estimate * np.nan, estimate * np.nan
    tail = ndtr(np.sqrt(runs / (runs - 1)) * stdtrit(runs - 1, (1 - CONFIDENCE) / 2))
    # A resample may miss every run of a cell that is incomplete.
    resampled = np.where(np.isnan(resampled), estimate[None], resampled)
    low, high = np.quantile(resampled, [tail, 1 - tail], axis=0, method="nearest")
    return estimate, low, high


def at_least_binomial(bounds: Interval, runs: int, trials: int) -> Interval:
    """Give a proportion whose runs all agreed the exact interval, where resampling gives none."""
    estimate, low, high = bounds
    unseen = 1 - ((1 - CONFIDENCE) / 2) ** (1 / (runs * trials))
    return (
        estimate,
        np.where(low == 1, 1 - unseen, low),
        np.where(high == 0, unseen, high),
    )
