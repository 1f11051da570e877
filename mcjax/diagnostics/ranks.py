"""Rank normalisation: each draw becomes the normal quantile of its rank among all chains."""

import math
from statistics import NormalDist

import numpy as np

from mcjax.diagnostics.blocks import split_chains

# Past the steep tail, one exact quantile serves a run of ranks, to about 1e-10.
EXACT_TAIL = 1024
RUN = 16


class RankNormaliser:
    """Normal scores for the split chains of draws of one shape, with ties averaged."""

    def __init__(self, draws: np.ndarray) -> None:
        count = math.prod(split_chains(np.empty((0, *draws.shape[:2]))).shape[1:])
        self._table = _score_table(count)
        self._untied = self._table[::2].copy()

    def bulk(self, chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores of a block of split chains, and its sorted draws `(quantity, count)`."""
        order, ordered = _sort(chains.reshape(len(chains), -1))
        return self._scores(order, ordered).reshape(chains.shape), ordered

    def folded(self, chains: np.ndarray, ordered: np.ndarray) -> np.ndarray:
        """The scores of the distances from the median, which show a difference in scale."""
        count = ordered.shape[1]
        median = ordered[:, (count - 1) // 2] / 2 + ordered[:, count // 2] / 2
        distances = chains - median[:, None, None]
        return self.bulk(np.abs(distances, out=distances))[0]

    def _scores(self, order: np.ndarray, ordered: np.ndarray) -> np.ndarray:
        count = ordered.shape[1]
        scores = np.empty(ordered.size)
        scores[order] = self._untied
        repeats = np.zeros(ordered.shape, bool)
        np.equal(ordered[:, 1:], ordered[:, :-1], out=repeats[:, 1:])
        tied = np.flatnonzero(repeats)
        if tied.size:
            breaks = np.flatnonzero(tied[1:] != tied[:-1] + 1)
            first = tied[np.append(0, breaks + 1)] - 1
            extra = tied[np.append(breaks, -1)] - first
            shared = self._table[2 * (first - first // count * count) + extra]
            scores[order.take(first)] = shared
            scores[order.take(tied)] = np.repeat(shared, extra)
        return scores


def _sort(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices that sort each row, and the sorted rows.

    Sorting integers that carry the index in their low bits is several times as fast as argsort.
    """
    mask = (1 << rows.size.bit_length()) - 1
    bits = rows.view(np.int64)
    keys = bits >> 63
    keys &= np.iinfo(np.int64).max
    keys ^= bits  # These integers are in the same order as the floats.
    keys &= ~mask
    keys |= np.arange(rows.size).reshape(rows.shape)
    keys.sort()
    keys &= mask
    ordered = rows.take(keys)
    # Draws that differ only in their low bits may be out of order. A stable sort mends that
    # in about one pass.
    for row in np.flatnonzero((ordered[:, 1:] < ordered[:, :-1]).any(1)):
        mended = ordered[row].argsort(kind="stable")
        keys[row], ordered[row] = keys[row, mended], ordered[row, mended]
    return keys, ordered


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
