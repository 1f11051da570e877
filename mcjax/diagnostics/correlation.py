"""How each draw depends on those before it."""

from typing import Any

import numpy as np

from mcjax.diagnostics.ess import ess_mean
from mcjax.diagnostics.moments import Moments, lag_covariances
from mcjax.diagnostics.quantities import as_draws, map_quantities, standardise


def autocovariance(draws: Any) -> np.ndarray:
    """Each chain's autocovariance about its own mean: `(chain, lag, ...)`, or `(lag,)` for 1-D.

    Every lag is divided by the number of draws, which keeps the sequence positive definite.
    """
    return _by_lag(draws, normalise=False)


def autocorrelation(draws: Any) -> np.ndarray:
    """`autocovariance` divided by its value at lag 0; NaN for a chain that never moves."""
    return _by_lag(draws, normalise=True)


def autocorrelation_time(draws: Any) -> Any:
    """The integrated autocorrelation time: how many draws are worth one independent draw.

    It is 1 + 2 * (the sum of the autocorrelations), estimated from all chains as `ess_mean` is.
    """
    draws = as_draws(draws)
    num_chains, num_draws = draws.shape[:2]
    return num_chains * (num_draws - num_draws % 2) / ess_mean(draws)


def _by_lag(draws: Any, *, normalise: bool) -> np.ndarray:
    chains = as_draws(draws)

    def statistic(block: np.ndarray) -> np.ndarray:
        deviations, _, scale = standardise(block)
        covariances = lag_covariances(Moments.of(deviations).centred, pooled=False)[:, 0].T
        return covariances / covariances[0] if normalise else covariances * scale * scale

    # Each chain counts as a quantity of its own, so that a NaN in one spares the others.
    values = map_quantities(statistic, chains.swapaxes(0, 1)[None]).swapaxes(0, 1)
    return values.reshape(np.shape(draws))
