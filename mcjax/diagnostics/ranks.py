"""Rank normalisation: each draw becomes the normal quantile of its rank among all chains."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcjax.diagnostics.bins import Binned
from mcjax.diagnostics.quantities import split_chains

# Past the steep tail, one exact quantile serves a run of ranks, to about 1e-9.
EXACT_TAIL = 1024
RUN = 32


class Sorted(NamedTuple):
    """The draws of a block in order, `(quantity, count)`, and their flat places in the block."""

    values: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, block: np.ndarray) -> "Sorted":
        """Sort each quantity, by radix on its draws rounded to 32 bits.

        NumPy sorts 16-bit integers by radix. Two such passes are several times as fast as
        argsort, and do not depend on the processor's vector instructions as np.sort does.
        """
        rows = block.reshape(len(block), -1)
        low, high = rows.min(1, keepdims=True), rows.max(1, keepdims=True)
        keys = ((rows - low) * ((2**32 - 1) / (high - low))).astype(np.uint32)
        places = _stable_order(keys.astype(np.uint16))
        places = places.take(_stable_order((keys >> 16).astype(np.uint16).take(places)))
        result = cls(rows.take(places), places)
        # Draws with one key may be out of order; a merge sort mends that in about one pass.
        return result.merged() if (result.values[:, 1:] < result.values[:, :-1]).any() else result

    def merged(self) -> "Sorted":
        """Put in order values that consist of a few ordered runs."""
        order = _stable_order(self.values)
        return Sorted(self.values.take(order), self.places.take(order))

    def folded(self) -> "Sorted":
        """The distances from the median, which show a difference in scale, in order."""
        count = self.values.shape[1]
        half = count // 2
        median = self.values[:, (count - 1) // 2] / 2 + self.values[:, half] / 2
        values, places = (np.hstack([x[:, :half][:, ::-1], x[:, half:]]) for x in self)
        values -= median[:, None]
        return Sorted(np.abs(values, out=values), places).merged()


class RankNormaliser:
    """Normal scores for the split chains of draws of one shape, with ties averaged."""

    def __init__(self, draws: np.ndarray) -> None:
        self._shape = split_chains(np.empty((0, *draws.shape[:2]))).shape[1:]
        self._table = _score_table(math.prod(self._shape))

    def __call__(self, ordered: Sorted) -> np.ndarray:
        """The scores of sorted split chains, as a block with each in the place of its draw."""
        values, places = ordered
        num_quantities, count = values.shape
        # Equal draws form a group. The edges of a group add up to twice its mean rank, less one.
        is_edge = np.ones(values.size + 1, bool)
        np.not_equal(values.ravel()[1:], values.ravel()[:-1], out=is_edge[1:-1])
        is_edge[::count] = True
        edges = np.flatnonzero(is_edge)
        indices = edges[:-1] + edges[1:] - 1
        if num_quantities > 1:
            indices -= indices // (2 * count) * (2 * count)
        is_edge[0] = False
        scores = np.empty(values.size)
        scores[places.ravel()] = self._table.take(indices).take(is_edge[:-1].cumsum())
        return scores.reshape(num_quantities, *self._shape)

    def of_bins(self, binned: Binned) -> np.ndarray:
        """The scores of binned split chains, as if the draws in each bin were equal."""
        indices = 2 * binned.counts.cumsum(1) - binned.counts - 1
        return self._table.take(indices, mode="clip").take(binned.bins)


def _stable_order(rows: np.ndarray) -> np.ndarray:
    """The flat indices that sort each row."""
    order = rows.argsort(kind="stable")
    order[1:] += np.arange(1, len(rows))[:, None] * rows.shape[1]
    return order


def _score_table(count: int) -> np.ndarray:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., `count`, without importing SciPy."""
    spacing = 0.5 / (count + 0.25)

    def exact(indices: np.ndarray) -> np.ndarray:
        levels = (indices + 1.25) * spacing
        return np.fromiter(map(NormalDist().inv_cdf, levels.tolist()), float, len(levels))

    tail = exact(np.arange(min(count - 1, EXACT_TAIL)))
    z = exact(np.arange(EXACT_TAIL, count - 1, RUN) + RUN // 2)[:, None]
    # The Taylor series of the normal quantile function, about the middle of each run.
    step = (np.arange(RUN) - RUN // 2) * (spacing * math.sqrt(2 * math.pi) * np.exp(z**2 / 2))
    middle = z + step * (1 + step * (z / 2 + step * ((1 + 2 * z**2) / 6)))
    lower = np.append(tail, middle)[: count - 1]
    return np.concatenate([lower, [0.0], -lower[::-1]])
