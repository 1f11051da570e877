"""What is kept of draws that are not: sums over batches of each chain, and pooled totals."""

import math
import threading
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mcjax.engine.draws.scores import BULK, LINEAR, NUM_FEATURES, Scorer, bins_of, features_of
from mcjax.storage.codec import stored

# Batches over all chains. More give a steadier ESS, so they are as many as `BATCH_VALUES` allows.
FEWEST_BATCHES, MOST_BATCHES, BATCH_VALUES = 512, 4096, 2**22
# With this many in a chain, some boundary always lies within its middle third.
MIN_BATCHES_PER_CHAIN = 4
FEWEST_BINS, MOST_BINS, BIN_VALUES = 512, 4096, 2**21


@stored("num_draws", "sums", "squares", "lowest", "highest")
class Totals(NamedTuple):
    """Sums over draws and chains: of features and their squares `(feature, k)`, and extremes."""

    num_draws: int
    sums: np.ndarray
    squares: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def zero(cls, size: int) -> "Totals":
        sums = np.zeros((NUM_FEATURES, size))
        return cls(0, sums, sums, np.full(size, np.inf), np.full(size, -np.inf))

    def plus(self, other: "Totals") -> "Totals":
        return Totals(
            self.num_draws + other.num_draws,
            self.sums + other.sums,
            self.squares + other.squares,
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
        )


class TileSums(NamedTuple):
    """The part of a tile's `Totals` that its batches do not give, in NumPy or on a device.

    Attributes:
        linear: the sum of the `LINEAR` feature, with more digits than the batches have.
    """

    linear: Any
    squares: Any
    lowest: Any
    highest: Any

    @classmethod
    def zero(cls, size: int, dtype: Any) -> "TileSums":
        _, _, squares, lowest, highest = Totals.zero(size)
        return cls(*(x.astype(dtype) for x in (np.zeros(size), squares, lowest, highest)))

    def added(self, values: Any, features: Any, linear: Any, is_real: Any, xp: Any) -> "TileSums":
        """With more draws `(draw, chain, k)`, and what `features_of` gave for them.

        `is_real` is True, or a mask `(chain, 1)` of the chains that are not padding. `xp` is
        `numpy` or `jax.numpy`.
        """

        def of_real(by_chain: Any, neutral: float) -> Any:
            return by_chain if is_real is True else xp.where(is_real, by_chain, neutral)

        def pooled(by_chain: Any) -> Any:
            return xp.einsum("...ck->...k", of_real(by_chain, 0).astype(linear.dtype))

        def sum_of_squares(x: Any) -> Any:
            return pooled(xp.einsum("...dck,...dck->...ck", x, x))

        is_linear = np.arange(NUM_FEATURES)[:, None] == LINEAR
        return TileSums(
            self.linear + pooled(linear.sum(0)),
            self.squares + xp.where(is_linear, sum_of_squares(linear), sum_of_squares(features)),
            xp.minimum(self.lowest, of_real(values.min(0), np.inf).min(0)),
            xp.maximum(self.highest, of_real(values.max(0), -np.inf).max(0)),
        )


@stored("batches", "totals", "counts", "batch_size", "num_draws", scorer="ruler")
@dataclass
class Sketch:
    """When the batches are full, neighbours merge, so that a batch is twice as long.

    Attributes:
        batches: `(batch, feature, chain, k)` sums of features.
        counts: `(k, bin)`, a histogram of the scores.
    """

    scorer: Scorer
    batches: np.ndarray
    totals: Totals
    counts: np.ndarray
    batch_size: int = 1
    num_draws: int = 0

    @classmethod
    def empty(cls, scorer: Scorer, num_chains: int) -> "Sketch":
        size = len(scorer.unit)
        batches = np.zeros((num_batches(num_chains, size), NUM_FEATURES, num_chains, size), "f4")
        num_bins = int(np.clip(BIN_VALUES // size, FEWEST_BINS, MOST_BINS))
        return cls(scorer, batches, Totals.zero(size), np.zeros((size, num_bins), np.int64))

    def add(self, segment: "SegmentSketch") -> None:
        with np.errstate(all="ignore"):
            if not self.num_draws:  # there is nothing to merge yet
                self.batch_size = segment.batch_size
            if not self.num_draws and len(segment.batches) == len(self.batches):
                self.batches = segment.batches
            else:
                self._add_batches(segment)
            self.totals = self.totals.plus(segment.totals)
        self.counts += segment.counts
        self.num_draws += segment.count

    def _add_batches(self, segment: "SegmentSketch") -> None:
        # Batches that came straight from a device are read-only.
        batches = self.batches = np.require(self.batches, requirements="W")
        half = len(batches) // 2
        while self.batch_size < segment.batch_size:
            for index in range(half):
                batches[index] = batches[2 * index] + batches[2 * index + 1]
            batches[half:] = 0
            self.batch_size *= 2
        first = self.num_draws // self.batch_size
        batches[first : first + len(segment.batches)] += segment.batches


class SegmentSketch:
    """The next `count` draws of a sketch, which tiles write side by side."""

    def __init__(self, sketch: Sketch, count: int) -> None:
        self.sketch, self.count = sketch, count
        self._scorer_rows, self._start = sketch.scorer.rows(), sketch.num_draws
        stop = sketch.num_draws + count
        self.batch_size = max(sketch.batch_size, power_of_two_above(stop / len(sketch.batches)))
        touched = (stop - 1) // self.batch_size - self._start // self.batch_size + 1
        self.batches = np.zeros((touched, *sketch.batches.shape[1:]), np.float32)
        self.counts = np.zeros(sketch.counts.shape, np.int64)
        self._tiles: dict[tuple[int, int], TileSums] = {}
        self._lock = threading.Lock()

    @property
    def totals(self) -> Totals:
        """Added in the tiles' order, so that the threads' timing cannot change the rounding."""
        totals, by_chain = Totals.zero(len(self.counts)), self.batches.sum(0)
        for (start, stop), (linear, squares, lowest, highest) in sorted(self._tiles.items()):
            tile = by_chain[:, start:stop]
            sums = np.einsum("fck->fk", tile, dtype=float)
            sums[LINEAR] = linear
            totals = totals.plus(Totals(self.count * tile.shape[1], sums, squares, lowest, highest))
        return totals

    def batch_numbers(self, offset: int, count: int) -> np.ndarray:
        """The place in `batches` of each of `count` draws, from `offset` into the segment on."""
        return (self._start % self.batch_size + offset + np.arange(count)) // self.batch_size

    def place(self, chains: slice, batches: np.ndarray, sums: TileSums, counts: np.ndarray) -> None:
        """Take in the sums that a device has made of all of a tile's draws."""
        if batches.shape == self.batches.shape:  # one tile has all the chains, so nothing is copied
            self.batches = batches
        else:
            self.batches[:, :, chains] = batches
        self._tiles[chains.start, chains.stop] = sums
        with self._lock:
            self.counts += counts

    def write(self, offset: int, chains: slice, values: np.ndarray) -> None:
        """Take in values `(draw, chain, k)`, which begin `offset` draws into the segment."""
        num_draws, num_chains, size = values.shape
        tile, num_bins = (chains.start, chains.stop), self.counts.shape[1]
        # NumPy is several times faster along one long axis than along a short last one, and it
        # joins the last two axes where both operands have them whole.
        values = np.ascontiguousarray(values)
        scorer_rows = self._scorer_rows[:, None].repeat(num_chains, 1)
        numbers = self.batch_numbers(offset, num_draws)
        edges = numbers.searchsorted(np.arange(numbers[0], numbers[-1] + 2)).tolist()
        with np.errstate(all="ignore"):
            features, linear = features_of(values, scorer_rows, np)
            for number, (start, stop) in enumerate(pairwise(edges), numbers[0]):
                self.batches[number, :, chains] += features[:, start:stop].sum(1)
            sums = self._tiles.get(tile) or TileSums.zero(size, float)
            self._tiles[tile] = sums.added(values, features, linear, True, np)
        first_bins = np.tile(num_bins * np.arange(size), (num_chains, 1))
        places = bins_of(features[BULK], num_bins, np) + first_bins
        with self._lock:
            np.add.at(self.counts.reshape(-1), places.ravel(), 1)


def num_batches(num_chains: int, size: int) -> int:
    """In each chain."""
    in_all = np.clip(BATCH_VALUES // size, FEWEST_BATCHES, MOST_BATCHES)
    return max(power_of_two_above(in_all / num_chains), MIN_BATCHES_PER_CHAIN)


def power_of_two_above(value: float) -> int:
    return 1 << (math.ceil(value) - 1).bit_length()
