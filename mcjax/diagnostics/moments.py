"""The means, variances and autocovariances of chains, and how far statistics stray by chance."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

# BLAS starts threads of its own for longer dot products, which is slower and not reproducible.
MAX_DOT_LENGTH = 8192


class Moments(NamedTuple):
    """A block, centred chain by chain.

    Attributes:
        centred: `(quantity, chain, draw)` deviations from each chain's mean.
        means: `(quantity, chain)`.
        within: `(quantity,)` the mean of the chains' variances; 0 with one draw per chain.
    """

    centred: np.ndarray
    means: np.ndarray
    within: np.ndarray

    @classmethod
    def of(cls, block: np.ndarray) -> "Moments":
        """Centre `block`, which is overwritten."""
        num_draws = block.shape[2]
        means = np.einsum("qcd->qc", block) / num_draws
        block -= means[..., None]
        return cls(block, means, lag_covariance(block, 0) * num_draws / max(num_draws - 1, 1))


def lag_covariance(centred: np.ndarray, lag: int) -> np.ndarray:
    """The autocovariance at one lag, averaged over chains: `(quantity,)`."""
    num_quantities, num_chains, num_draws = centred.shape
    early, late = centred[..., : num_draws - lag], centred[..., lag:]
    total = np.zeros(num_quantities)
    for start in range(0, num_draws - lag, MAX_DOT_LENGTH):
        piece = np.s_[..., start : start + MAX_DOT_LENGTH]
        total += np.vecdot(early[piece], late[piece]).sum(1)
    return total / (num_chains * num_draws)


def lag_covariances(centred: np.ndarray, *, pooled: bool) -> np.ndarray:
    """The autocovariances at all lags: `(quantity, chain, lag)`, or the mean over chains."""
    num_draws = centred.shape[2]
    power_of_two = 1 << (2 * num_draws - 1).bit_length()
    # Twice the length keeps the ends from wrapping round, and small factors keep the FFT fast.
    length = min(n for n in np.array([5, 6, 8]) * power_of_two // 8 if n >= 2 * num_draws)
    spectrum = np.fft.rfft(centred, length)
    power = spectrum.real**2 + spectrum.imag**2
    return np.fft.irfft(power.mean(1) if pooled else power, length)[..., :num_draws] / num_draws


def variance(values: np.ndarray) -> np.ndarray:
    """The unbiased variance along the last axis, or 0 for a single value."""
    count = values.shape[-1]
    deviations = values - values.sum(-1, keepdims=True) / count
    return (deviations**2).sum(-1) / max(count - 1, 1)


def chance_score(num_statistics: int, prob: float = 0.05) -> float:
    """The normal score that the largest of `num_statistics` exceeds with probability `prob`."""
    return -NormalDist().inv_cdf(prob / max(num_statistics, 1))


def chance_factor(degrees_of_freedom: int, num_statistics: int, prob: float = 0.05) -> float:
    """As `chance_score` for variance estimates, as a multiple of their mean.

    The approximation is that of Wilson and Hilferty (1931).
    """
    variance = 2 / (9 * max(degrees_of_freedom, 1))
    return (1 - variance + chance_score(num_statistics, prob) * variance**0.5) ** 3
