"""The effective sample size of a block, by Geyer's initial monotone sequence over all chains."""

import math

import numpy as np

from mcjax.diagnostics.moments import Moments, lag_covariance, lag_covariances, variance

# Most sums end within a few lags, so lags are added in these stages for those that have not.
# Past the last stage, one FFT is cheaper than going on.
STAGES = (8, 16, 32, 64)
# Split chains shorter than this cannot show where the sum ends, nor that they are antithetic.
MIN_LENGTH = 5


def effective_size(chains: Moments) -> np.ndarray:
    """The ESS of the mean of each quantity in split chains; NaN for a constant."""
    centred, means, within = chains
    num_quantities, num_chains, length = centred.shape
    times = np.full(num_quantities, np.nan)
    if num_chains < 2 or length < 2:
        return times
    total = within * (length - 1) / length + variance(means)
    last_pair = max(1, (length - 3) // 2)
    max_lags = 2 * last_pair + 2
    correlations = np.zeros((num_quantities, max_lags))
    correlations[:, 0] = 1
    rows, known = np.flatnonzero(total > 0), 1
    for stage in (*STAGES, max_lags):
        if not rows.size:
            break
        stop = min(stage, max_lags, length)
        active = centred if rows.size == num_quantities else centred[rows]
        if stop <= STAGES[-1]:
            covariances = np.array([lag_covariance(active, lag) for lag in range(known, stop)]).T
        else:
            covariances = lag_covariances(active, pooled=True)[:, known:stop]
        correlations[rows, known:stop] = 1 - (within[rows, None] - covariances) / total[rows, None]
        times[rows], ended = _monotone_sum(correlations[rows, :stage], last_pair)
        rows, known = rows[~ended], stop
    count = num_chains * length
    return count / np.maximum(times, 1 / math.log10(count) if length >= MIN_LENGTH else 1)


def _monotone_sum(correlations: np.ndarray, last_pair: int) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelation time of each row, and whether it had enough lags to be final."""
    even = correlations[:, ::2]
    pairs = even + correlations[:, 1::2]
    is_end = pairs <= 0
    is_end[:, last_pair:] = True
    end, rows = is_end.argmax(1), np.arange(len(pairs))
    before = np.arange(pairs.shape[1]) < end[:, None]
    body = np.minimum.accumulate(pairs, axis=1).sum(1, where=before)
    # Half of the closing pair lowers the variance of the estimate for antithetic chains.
    closing = np.where(pairs[rows, end] < 0, np.maximum(even[rows, end], 0), even[rows, end])
    return 2 * body - 1 + closing, is_end[rows, end]
