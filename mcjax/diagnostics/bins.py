"""Approximate ranks without a sort: draws that share a narrow bin count as tied."""

from typing import NamedTuple

import numpy as np

# With more bins, the counts would leave the cache for no gain in accuracy that matters.
MAX_BINS = 2**14
DRAWS_PER_BIN = 2
# Heavy tails, outliers and ties crowd the draws into few bins. Past this share, they need a sort.
MAX_SHARE = 1 / 128


class Binned(NamedTuple):
    """The bin of each draw in a block, and the counts `(quantity, bin)`.

    Bins are numbered on from one quantity to the next, so they index the flattened counts.
    """

    bins: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, block: np.ndarray) -> "Binned":
        """Cut the range of each quantity into bins of equal width."""
        num_bins = int(np.clip(block[0].size // DRAWS_PER_BIN, 2, MAX_BINS))
        low, high = block.min((1, 2), keepdims=True), block.max((1, 2), keepdims=True)
        factor = (num_bins - 1) / (high - low)
        scaled = block - low
        scaled *= factor
        scaled[~(np.isfinite(factor) & (factor > 0)).ravel()] = 0
        bins = scaled.astype(np.intp)
        bins += _first_bins(len(block), num_bins)
        return cls.counted(bins, num_bins)

    @classmethod
    def counted(cls, bins: np.ndarray, num_bins: int) -> "Binned":
        """Count draws whose bins are known."""
        counts = np.bincount(bins.ravel(), minlength=len(bins) * num_bins)
        return cls(bins, counts.reshape(len(bins), num_bins))

    def is_fine(self) -> np.ndarray:
        """For each quantity, whether the bins are narrow enough to stand for ranks."""
        return self.counts.max(1) <= MAX_SHARE * self.bins[0].size

    def folded(self) -> "Binned":
        """The distances from the median's bin."""
        num_quantities, num_bins = self.counts.shape
        distances = self.bins - self._locate(self.bins[0].size // 2)[0][:, None, None]
        np.abs(distances, out=distances)
        distances += _first_bins(num_quantities, num_bins)
        return Binned.counted(distances, num_bins)

    def order_statistic(self, block: np.ndarray, rank: int) -> np.ndarray:
        """Exactly the draw of each quantity that has `rank` draws before it in order."""
        holders, rank_within = self._locate(rank)
        places = np.flatnonzero(self.bins == holders[:, None, None])
        values, sizes = block.take(places), self.counts.take(holders)
        values = values[np.lexsort((values, self.bins.take(places)))]
        return values[sizes.cumsum() - sizes + rank_within]

    def _locate(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The bin of each quantity that holds a rank, and the rank within that bin."""
        ranks = rank + self.bins[0].size * np.arange(len(self.bins))
        ends = self.counts.cumsum()
        holders = ends.searchsorted(ranks, side="right")
        return holders, ranks - ends[holders] + self.counts.take(holders)


def _first_bins(num_quantities: int, num_bins: int) -> np.ndarray:
    return num_bins * np.arange(num_quantities)[:, None, None]
