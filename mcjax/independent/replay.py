"""The weighted draws of importance sampling, in batches that are kept or made again."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from mcjax._util.progress import Progress
from mcjax.independent import batches
from mcjax.independent.batches import Stream, fit_program, in_order
from mcjax.independent.ratio import Ratio
from mcjax.independent.sums import Sums
from mcjax.independent.tails import Tail, tail_size
from mcjax.independent.weights import Weights, exponentiate, require_some_weight
from mcjax.target.data import Data

# Batches are kept up to this many bytes. The rest are made again from their keys when needed.
KEPT_BYTES = 2**28
WEIGHT_BYTES, ALIGNMENT = 8, 64


class Replay:
    """Batches of draws and weights, which are the same whenever they are asked for."""

    def __init__(self, ratio: Ratio, stream: Stream, count: int) -> None:
        def weighted(size: int, words: Array, data: Data) -> tuple[Any, Array]:
            return ratio.propose(size, words, data)[:2]

        self.count, self._stream, self._data = count, stream, ratio.data
        size = batches.batch_size_to_sum(count)
        self._program, self.size = fit_program(weighted, size, stream.words(0), self._data)
        self._program.prepare(stream.words(0), self._data)
        self.indices = range(batches.num_batches(count, self.size))
        shapes = self._program.output_shapes[0]
        fitting = KEPT_BYTES // (self.size * (batches.bytes_per_point(shapes) + WEIGHT_BYTES))
        room = min(max(fitting, 1), len(self.indices))
        self._draws = jax.tree.map(lambda x: _shelf((room, *x.shape), x.dtype), shapes)
        self._weights = np.empty((room, self.size))
        self._kept: dict[int, Weights] = {}
        self._smoothing: tuple[np.ndarray, np.ndarray] | None = None

    def padded(self, index: int) -> tuple[Any, Weights]:
        """A whole batch. If the run ends within it, the rest have no weight."""
        if index in self._kept:
            return jax.tree.map(lambda shelf: shelf[index], self._draws), self._kept[index]
        draws, log_weights = self._make(index)
        has_room = index < len(self._weights)
        values = self._weights[index] if has_room else np.empty(self.size)
        values[len(log_weights) :] = 0
        weights = Weights(values, exponentiate(log_weights, values[: len(log_weights)]).log_scale)
        if has_room:
            jax.tree.map(lambda shelf, leaf: np.copyto(shelf[index], leaf), self._draws, draws)
            self._kept[index] = weights
        return draws, weights

    def draws(self, index: int) -> Any:
        return batches.to_host(self.padded(index)[0], self.count - index * self.size)

    def log_weights(self, index: int) -> np.ndarray:
        """Made again, as the weights that are kept may have underflowed."""
        return self._make(index)[1]

    def smooth(self, tail: Tail, log_scale: float) -> None:
        """From now on, give the weights in `tail` as the fitted law would have them."""
        if len(tail.values) and math.isfinite(tail.k):
            raw = np.log(np.append(tail.values[0] * (1 - 1e-12), tail.values))
            new = np.log(tail.smoothed())
            self._smoothing = raw + log_scale, np.append(new[0], new) + log_scale
            for index, (values, scale) in self._kept.items():
                with np.errstate(divide="ignore"):
                    self._kept[index] = exponentiate(self._smoothed(np.log(values) + scale), values)

    def weigh(self, progress: bool | None) -> tuple[Sums, np.ndarray]:
        """The sums of all the weights, and the total of each batch on the same scale."""
        keep = tail_size(self.count) + 1
        sums: Sums | None = None

        def summarise(index: int) -> Sums:
            weights, log_scale = self.padded(index)[1]
            terms = weights[None, None, : self.count - index * self.size]
            return Sums.of(terms, terms[:0], keep, log_scale, sums)

        totals = []
        with Progress(progress) as bar:
            for part in in_order(summarise, self.indices, compiled=True):
                sums = part if sums is None else sums.merge(part, keep)
                totals.append((part.total.item(), part.log_scale))
                bar.show("weighing", sums.length / self.count)
        assert sums is not None
        require_some_weight(sums)
        total, log_scale = np.transpose(totals)
        return sums, total * np.exp(log_scale - sums.log_scale)

    def _make(self, index: int) -> tuple[Any, np.ndarray]:
        draws, log_weights = self._program(self._stream.words(index), self._data)
        return draws, self._smoothed(batches.to_host(log_weights, self.count - index * self.size))

    def _smoothed(self, log_weights: np.ndarray) -> np.ndarray:
        if self._smoothing is None:
            return log_weights
        log_weights = np.array(log_weights, float)
        in_tail = log_weights >= self._smoothing[0][0]
        log_weights[in_tail] = np.interp(log_weights[in_tail], *self._smoothing)
        return log_weights


def _shelf(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array, aligned so that XLA reads its rows where they are.

    NumPy asks for huge pages, so copying batches here is quicker than keeping XLA's own arrays.
    """
    raw = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    skipped = -raw.ctypes.data % ALIGNMENT
    return raw[skipped : skipped - ALIGNMENT].view(dtype).reshape(shape)
