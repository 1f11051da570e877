"""Bulk and tail ESS and both R-hats at once, sharing the ranks that they all need."""

from typing import Any, NamedTuple

import numpy as np

from mcjax.diagnostics.bins import Binned
from mcjax.diagnostics.ess import TAILS, indicator_ess, quantile_rank, split_ess, tail_ess
from mcjax.diagnostics.mixing import as_num_superchains, nested_ratio, split_ratio
from mcjax.diagnostics.moments import Moments
from mcjax.diagnostics.quantities import as_draws, map_quantities, split_chains
from mcjax.diagnostics.ranks import RankNormaliser, Sorted


class Convergence(NamedTuple):
    """What the functions of the same names give, for each quantity."""

    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    rhat: np.ndarray
    nested_rhat: np.ndarray | None = None


def measure(
    draws: Any, num_superchains: int | None = None, *, approximate: bool = False
) -> Convergence:
    """Diagnose draws `(chain, draw, ...)`; nested R-hat only if given `num_superchains`.

    With `approximate`, ranks come from a fine histogram wherever the draws allow. That is much
    quicker, leaves the tail ESS exact, and changes the rest by far less than their own noise.
    """
    draws = as_draws(draws)
    diagnoser = BlockDiagnoser(draws, num_superchains)
    statistics = diagnoser.by_binning if approximate else lambda x: diagnoser.by_sorting(x)[0]
    return Convergence(*map_quantities(statistics, draws))


class BlockDiagnoser:
    """Gives, for the blocks of one array, a row for each field of `Convergence` that is wanted."""

    def __init__(self, draws: np.ndarray, num_superchains: int | None) -> None:
        if num_superchains is not None:
            num_superchains = as_num_superchains(num_superchains, len(draws))
        self._num_superchains = num_superchains
        self._normalise = RankNormaliser(draws)

    def by_sorting(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The exact rows, and the sorted draws."""
        ordered = Sorted.of(split_chains(block))
        values = ordered.values
        if values.size < block.size:  # Quantiles count the middle draws that splitting drops.
            values = np.sort(np.hstack([values, block[..., block.shape[2] // 2]]), kind="stable")
        bulk, folded = self._normalise(ordered), self._normalise(ordered.folded())
        return self._rows(block, bulk, folded, tail_ess(block, values)), values

    def by_binning(self, block: np.ndarray) -> np.ndarray:
        """The rows from binned draws, or from sorted ones for quantities that bin badly."""
        binned = Binned.of(block)
        is_fine = binned.is_fine()
        if not is_fine.all():
            coarse, _ = self.by_sorting(block[~is_fine])
            rows = np.empty((len(coarse), len(block)))
            rows[:, ~is_fine] = coarse
            if is_fine.any():
                rows[:, is_fine] = self.by_binning(block[is_fine])
            return rows
        cuts = np.array([binned.order_statistic(block, quantile_rank(p, block)) for p in TAILS])
        halves = Binned(split_chains(binned.bins), binned.counts)
        if halves.bins.size < block.size:
            halves = Binned.counted(halves.bins, binned.counts.shape[1])
        bulk, folded = self._normalise.of_bins(halves), self._normalise.of_bins(halves.folded())
        return self._rows(block, bulk, folded, np.fmin(*indicator_ess(block, cuts)))

    def _rows(
        self, block: np.ndarray, bulk: np.ndarray, folded: np.ndarray, tail: np.ndarray
    ) -> np.ndarray:
        both = (Moments.of(bulk), Moments.of(folded))
        rows = [split_ess(both[0], block), tail]
        rows.append(np.fmax(*(split_ratio(chains, block.shape[2]) for chains in both)))
        if self._num_superchains:
            rows.append(np.fmax(*(nested_ratio(chains, self._num_superchains) for chains in both)))
        return np.array(rows)
