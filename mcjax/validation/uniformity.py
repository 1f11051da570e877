"""A band that holds the whole empirical distribution function of uniform numbers.

It joins binomial intervals at the points of a grid, whose level is set so that they all hold
together with the stated probability (Säilynoja, Bürkner and Vehtari 2022).
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, gammaln

GRID = np.linspace(0, 1, 51)[1:]
# The level of the intervals is found to within a hundredth of itself.
NUM_BISECTIONS = 9


class Band(NamedTuple):
    """The least and the greatest count that may lie at or below each point of the `GRID`."""

    lower: np.ndarray
    upper: np.ndarray

    def excess(self, values: np.ndarray) -> float:
        """How far the counts of `values` stray, where 1 is the edge of the band."""
        expected = len(values) * GRID
        offsets = counts_on_grid(values) - expected
        reach = np.where(offsets > 0, self.upper - expected, expected - self.lower) + 0.5
        return float((abs(offsets) / reach).max())


def counts_on_grid(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sort(values), GRID, side="right")


@functools.lru_cache(64)
def band(count: int, false_alarm: float) -> Band:
    """The band that `count` independent uniform numbers leave with at most this probability."""
    below = bdtr(np.arange(count + 1), count, GRID[:, None])

    def at_level(level: float) -> Band:
        return Band((below < level / 2).sum(1), (below < 1 - level / 2).sum(1))

    # Bonferroni's level is certain to be safe, and that of a single interval is not.
    safe, risky = false_alarm / len(GRID), false_alarm
    for _ in range(NUM_BISECTIONS):
        level = np.sqrt(safe * risky)
        if 1 - _coverage(at_level(level), count) <= false_alarm:
            safe = level
        else:
            risky = level
    return at_level(safe)


def _coverage(band: Band, count: int) -> float:
    """The chance to stay within a band.

    Uniform numbers are a Poisson process given its total, and such a process has independent
    steps. So the chances of the counts are carried from point to point by a convolution.
    """

    def poisson(values: np.ndarray, mean: float) -> np.ndarray:
        return np.exp(values * np.log(mean) - mean - gammaln(values + 1))

    chances, least = np.ones(1), 0
    for lower, upper in zip(*band, strict=True):
        step = poisson(np.arange(upper - least + 1), count / len(GRID))
        chances, least = np.convolve(chances, step)[lower - least : upper - least + 1], lower
    return float(chances.sum() / poisson(np.array(count), count))
