"""Effective sample sizes, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each takes draws `(chain, draw, ...)` and returns an array `(...)`. It is NaN for a quantity that
is constant or not finite, and for chains of fewer than four draws.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcjax._util.arguments import as_probability
from mcjax.diagnostics.geyer import effective_size
from mcjax.diagnostics.moments import Moments
from mcjax.diagnostics.quantities import (
    MIN_DRAWS_TO_SPLIT,
    as_draws,
    map_quantities,
    split_chains,
    standardise,
)
from mcjax.diagnostics.ranks import RankNormaliser, Sorted

TAILS = (0.05, 0.95)


def ess_bulk(draws: Any) -> Any:
    """The ESS of rank-normalised draws: how well the centre of the distribution is known.

    >>> draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    >>> ess_bulk(draws).shape
    (3,)
    """
    draws = as_draws(draws)
    normalise = RankNormaliser(draws)

    def statistic(block: np.ndarray) -> np.ndarray:
        scores = normalise(Sorted.of(split_chains(block)))
        return split_ess(Moments.of(scores), block)

    return map_quantities(statistic, draws)


def ess_tail(draws: Any) -> Any:
    """The smaller ESS of the 5% and the 95% quantile."""
    return map_quantities(lambda block: tail_ess(block, sort_draws(block)), as_draws(draws))


def ess_mean(draws: Any) -> Any:
    """The ESS of the mean, which needs a finite variance."""
    return map_quantities(lambda block: mean_ess(standardise(block)[0]), as_draws(draws))


def ess_quantile(draws: Any, prob: float) -> Any:
    """The ESS of the quantile at `prob`."""
    probs = [as_probability("prob", prob)]
    return map_quantities(
        lambda block: quantile_ess(block, sort_draws(block), probs)[0], as_draws(draws)
    )


def sort_draws(block: np.ndarray) -> np.ndarray:
    """All the draws of each quantity in order: `(quantity, count)`."""
    return Sorted.of(block).values


def split_ess(chains: Moments, block: np.ndarray) -> np.ndarray:
    """The ESS of `chains`, or NaN where `block`, which they come from, was too short to split."""
    if block.shape[2] < MIN_DRAWS_TO_SPLIT:
        return np.full(len(chains.means), np.nan)
    return effective_size(chains)


def mean_ess(block: np.ndarray) -> np.ndarray:
    """The ESS of the mean of each quantity in a block of moderate scale."""
    chains = split_chains(block)
    # Measured from one of its draws, a constant is exactly zero and gains no rounding noise.
    return split_ess(Moments.of(chains - chains[:, :1, :1]), block)


def quantile_ess(block: np.ndarray, ordered: np.ndarray, probs: Sequence[float]) -> np.ndarray:
    """The ESS `(prob, quantity)` of lying at or below each quantile."""
    cuts = ordered[:, [quantile_rank(prob, block) for prob in probs]].T
    # Where ties put a quantile at the maximum, every draw is at or below it: cut just under it.
    return indicator_ess(block, np.minimum(cuts, np.nextafter(ordered[:, -1], -np.inf)))


def quantile_rank(prob: float, block: np.ndarray) -> int:
    """The index, in order, of the last draw that is at or below the quantile at `prob`."""
    return int(prob * (block[0].size - 1))


def indicator_ess(block: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The ESS of lying at or below each of `cuts`, which has shape `(cut, quantity)`."""
    below = (block <= cuts[..., None, None]).reshape(-1, *block.shape[1:])
    return split_ess(Moments.of(split_chains(below).astype(float)), block).reshape(cuts.shape)


def tail_ess(block: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """The tail ESS of each quantity in a block, given its sorted draws."""
    return np.fmin(*quantile_ess(block, ordered, TAILS))
