"""Estimate each observation's log predictive density from its terms at `(chain, draw)` draws."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from mcjax.diagnostics.ess import ess_mean
from mcjax.validation.with_arviz import smoothed_log_weights

# A score is precise up to the first Monte Carlo error. Above the second, so few draws carry the
# weight that the error itself cannot be trusted.
PRECISE, COARSE = 0.1, 0.2
# If this share of the draws carries the weight, a large error only means that the run is short.
EVEN_SHARE = 0.1


class Scores(NamedTuple):
    """Arrays with an entry for each observation.

    Attributes:
        error: the Monte Carlo standard error of `value`.
        pareto_k: of the importance ratios; zero where there are none.
        is_unreliable: whether the estimate needs other draws than those that it has.
    """

    value: Any
    error: Any
    pareto_k: Any
    is_unreliable: Any

    @classmethod
    def unknown(cls, count: int) -> "Scores":
        value, error = np.full((2, count), np.nan)
        return cls(value, error, np.zeros(count), np.zeros(count, bool))

    def put(self, observations: Any, scores: "Scores") -> None:
        for whole, part in zip(self, scores, strict=True):
            whole[observations] = part


def largest_good_k(num_draws: int) -> float:
    """The Pareto k up to which so many draws give a reliable estimate (Vehtari et al. 2024)."""
    return float(min(1 - 1 / np.log10(max(num_draws, 2)), 0.7))


@np.errstate(all="ignore")
def left_out_by_reweighting(terms: np.ndarray) -> Scores:
    """Leave-one-out scores from the fit to all the data, by Pareto-smoothed importance sampling."""
    flat, efficiency = terms.reshape(-1, terms.shape[-1]), relative_efficiency(terms)
    log_weights, k = _smoothed(-flat, efficiency, np.ptp(flat, axis=0) > 0)
    error, is_uneven = _error(log_weights, efficiency)
    is_unreliable = (k > largest_good_k(len(flat))) | is_uneven & (error > COARSE)
    return Scores(logsumexp(log_weights + flat, 0), error, k, is_unreliable)


@np.errstate(all="ignore")
def held_out(terms: np.ndarray) -> Scores:
    """The scores of observations that a fit did not see: the log of their mean likelihood."""
    flat, efficiency = terms.reshape(-1, terms.shape[-1]), relative_efficiency(terms)
    error, is_uneven = _error(flat, efficiency)
    is_doubtful = is_uneven & ~(error <= PRECISE)
    _, k = _smoothed(flat, efficiency, is_doubtful & (error <= COARSE))
    is_unreliable = is_doubtful & (~(error <= COARSE) | (k > largest_good_k(len(flat))))
    return Scores(log_mean(terms), error, np.zeros_like(k), is_unreliable)


def log_mean(terms: np.ndarray) -> np.ndarray:
    """The log of each observation's mean likelihood."""
    return logsumexp(terms, (0, 1)) - np.log(terms.shape[0] * terms.shape[1])


@np.errstate(all="ignore")
def relative_efficiency(terms: np.ndarray) -> np.ndarray:
    """The share of the draws that is effective for each observation's likelihood, at most one."""
    likelihood = np.exp(terms - terms.max((0, 1)))
    return np.fmin(ess_mean(likelihood) / (terms.shape[0] * terms.shape[1]), 1)


def _error(log_weights: np.ndarray, efficiency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error of the log of the mean weight, and whether a few draws have most of the weight."""
    squares, count = np.square(softmax(log_weights, 0)).sum(0), len(log_weights)
    error = np.sqrt(np.maximum(squares - 1 / count, 0) / efficiency)
    return error, ~(squares * count * EVEN_SHARE < 1)


def _smoothed(
    log_ratios: np.ndarray, efficiency: np.ndarray, is_wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Normalised log weights `(draw, observation)`, smoothed where that is wanted, and their k."""
    log_weights, k = log_ratios - logsumexp(log_ratios, 0), np.zeros(len(efficiency))
    for column in np.flatnonzero(is_wanted):
        if found := smoothed_log_weights(log_ratios[:, column], efficiency[column]):
            log_weights[:, column], k[column] = found
    return log_weights, k
