"""Monte Carlo standard errors, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each takes draws `(chain, draw, ...)` and returns an array `(...)`, which is NaN where the
effective sample size is.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from mcjax._util.arguments import as_probability
from mcjax.diagnostics.ess import mean_ess, quantile_ess, sort_draws
from mcjax.diagnostics.moments import variance
from mcjax.diagnostics.quantities import as_draws, map_quantities, standardise


def mcse_mean(draws: Any) -> Any:
    """The standard error of the mean of all draws."""
    return map_quantities(lambda block: mean_and_error(block)[1], as_draws(draws))


def mcse_sd(draws: Any) -> Any:
    """The standard error of the standard deviation of all draws."""
    return map_quantities(lambda block: sd_and_error(block)[1], as_draws(draws))


def mcse_quantile(draws: Any, prob: float) -> Any:
    """The standard error of the quantile at `prob`, with no estimate of the density."""
    from scipy.special import betaincinv

    prob = as_probability("prob", prob)
    one_sigma = np.array([[NormalDist().cdf(-1)], [NormalDist().cdf(1)]])

    def statistic(block: np.ndarray) -> np.ndarray:
        ordered = sort_draws(block)
        rows, count = np.arange(len(ordered)), ordered.shape[1]
        (ess,) = quantile_ess(block, ordered, [prob])
        levels = betaincinv(ess * prob + 1, ess * (1 - prob) + 1, one_sigma)
        low, high = np.clip(np.nan_to_num(levels) * count - 1, 0, count - 1)
        lower, upper = ordered[rows, low.astype(int)], ordered[rows, np.ceil(high).astype(int)]
        return np.where(np.isnan(ess), np.nan, upper / 2 - lower / 2)

    return map_quantities(statistic, as_draws(draws))


def mean_and_error(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each quantity in a block, and its standard error."""
    deviations, mean, scale = standardise(block)
    spread = variance(deviations.reshape(len(block), -1))
    return mean, scale * np.sqrt(spread / mean_ess(deviations))


def sd_and_error(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation of each quantity in a block, and its error by the delta method."""
    deviations, _, scale = standardise(block)
    squares, count = deviations**2, block[0].size
    mean_square = squares.mean((1, 2))
    error = np.sqrt(squares.var((1, 2)) / mean_ess(squares) / (4 * mean_square))
    return scale * np.sqrt(mean_square * count / (count - 1)), scale * error
