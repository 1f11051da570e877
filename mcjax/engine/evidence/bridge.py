"""The optimal bridge estimator (Meng and Wong 1996), and its error (Frühwirth-Schnatter 2004)."""

from typing import NamedTuple

import numpy as np

from mcjax.diagnostics import ess_bulk, mcse_mean


class Bridge(NamedTuple):
    """The log of the target's integral.

    Attributes:
        overlap: one if the proposal is the normalised target, and zero if they share no mass.
    """

    value: float
    stderr: float
    overlap: float


def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> Bridge:
    """Estimate from the log of the ratio of the target's density to the proposal's.

    Args:
        at_draws: that log ratio at `(chain, draw)` draws from the target.
        at_proposals: the same at independent draws from the proposal.
    """
    from scipy.optimize import brentq
    from scipy.special import log_expit, logsumexp, softmax

    finite = [x[np.isfinite(x)] for x in (at_draws, at_proposals)]
    if not all(map(len, finite)):
        return Bridge(np.nan, np.inf, 0.0)
    # The best bridge weighs each side by its effective number of draws.
    effective = np.fmin(ess_bulk(np.minimum(at_draws, finite[0].max())), at_draws.size)
    log_odds = np.log(effective / at_proposals.size)

    def log_terms(value: float) -> tuple[np.ndarray, np.ndarray]:
        """The log of each point's chance to have come from the other side."""
        return log_expit(value - log_odds - at_draws), log_expit(at_proposals + log_odds - value)

    def imbalance(value: float) -> float:
        ours, theirs = (logsumexp(x) - np.log(x.size) for x in log_terms(value))
        return ours + log_odds - theirs

    # The imbalance rises with the value. Further than this from every ratio, its sign is certain.
    margin = 1 + abs(log_odds) + np.log(at_draws.size + at_proposals.size)
    ratios = np.concatenate(finite)
    value = brentq(imbalance, ratios.min() - margin, ratios.max() + margin, maxiter=2000)

    # The estimate is a ratio of two independent means, so their relative variances add.
    ours, theirs = log_terms(value)
    correlated = mcse_mean(softmax(ours) * ours.size)
    independent = softmax(theirs).std() * np.sqrt(theirs.size)
    overlap = np.exp(ours).mean() + np.exp(theirs).mean()
    return Bridge(float(value), float(np.hypot(correlated, independent)), float(overlap))
