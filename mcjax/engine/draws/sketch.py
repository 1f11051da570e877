"""What is kept of draws that are not: sums over batches of each chain, and pooled totals."""

import math
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcjax.engine.draws.scores import BULK, LINEAR, NUM_FEATURES, Scorer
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

    def add(self, segment: "Segment") -> None:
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

    def _add_batches(self, segment: "Segment") -> None:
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


class Segment:
    """The next `count` draws of a sketch, which tiles write side by side."""

    def __init__(self, sketch: Sketch, count: int) -> None:
        self.sketch, self.count = sketch, count
        self._scorer, self._start = sketch.scorer, sketch.num_draws
        stop = sketch.num_draws + count
        self.batch_size = max(sketch.batch_size, power_of_two_above(stop / len(sketch.batches)))
        touched = (stop - 1) // self.batch_size - self._start // self.batch_size + 1
        self.batches = np.zeros((touched, *sketch.batches.shape[1:]), np.float32)
        self.counts = np.zeros(sketch.counts.shape, np.int64)
        self._tiles: dict[int, Totals] = {}
        self._lock = threading.Lock()

    @property
    def totals(self) -> Totals:
        """Added in the tiles' order, so that the threads' timing cannot change the rounding."""
        totals = Totals.zero(len(self.counts))
        for _, tile in sorted(self._tiles.items()):
            totals = totals.plus(tile)
        return totals

    def place(self, chains: slice, batches: np.ndarray, totals: Totals, counts: np.ndarray) -> None:
        """Take in the sums that a device has made of all of a tile's draws."""
        if batches.shape == self.batches.shape:  # one tile has all the chains, so nothing is copied
            self.batches = batches
        else:
            self.batches[:, :, chains] = batches
        self._tiles[chains.start] = totals
        with self._lock:
            self.counts += counts

    def write(self, offset: int, chains: slice, values: np.ndarray) -> None:
        """Take in values `(draw, chain, k)`, which begin `offset` draws into the segment."""
        num_draws, num_chains, size = values.shape
        first = self._start % self.batch_size + offset
        with np.errstate(all="ignore"):
            features, linear = self._scorer.features(values)
            sums = np.zeros((NUM_FEATURES, num_chains, size))
            for start in range(-(first % self.batch_size), num_draws, self.batch_size):
                part = features[:, max(start, 0) : start + self.batch_size].sum(1)
                part = part.reshape(sums.shape)
                self.batches[(first + start) // self.batch_size, :, chains] += part
                sums += part
            squares = np.einsum("fdj,fdj->fj", features, features).astype(float)
            sums[LINEAR] = linear.sum(0).reshape(num_chains, size)
            squares[LINEAR] = np.einsum("dj,dj->j", linear, linear)
            totals = Totals(
                num_draws * num_chains,
                np.einsum("fck->fk", sums),
                np.einsum("fck->fk", squares.reshape(sums.shape)),
                values.min(0).min(0),
                values.max(0).max(0),
            )
            self._tiles[chains.start] = totals.plus(
                self._tiles.get(chains.start, Totals.zero(size))
            )
        bins = self._scorer.bins(features[BULK], self.counts.shape[1])
        with self._lock:
            np.add.at(self.counts.reshape(-1), bins, 1)


def num_batches(num_chains: int, size: int) -> int:
    """In each chain."""
    in_all = np.clip(BATCH_VALUES // size, FEWEST_BATCHES, MOST_BATCHES)
    return max(power_of_two_above(in_all / num_chains), MIN_BATCHES_PER_CHAIN)


def power_of_two_above(value: float) -> int:
    return 1 << (math.ceil(value) - 1).bit_length()
