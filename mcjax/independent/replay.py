"""The weighted draws of importance sampling, in batches that are kept or made again."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from mcjax.compiling.data import Data
from mcjax.independent import batches
from mcjax.independent.batches import Stream, fit_program, in_order
from mcjax.independent.ratio import Ratio
from mcjax.independent.sums import Sums
from mcjax.independent.tails import Tail, tail_size
from mcjax.independent.weights import exponentiate, require_some_weight
from mcjax.progress import Progress

# Batches are kept up to this many bytes. The rest are made again from their keys when needed.
KEPT_BYTES = 2**28
ALIGNMENT = 64


class Replay:
    """Batches of draws and log weights, which are the same whenever they are asked for."""

    def __init__(self, ratio: Ratio, stream: Stream, count: int) -> None:
        def weighted(size: int, words: Array, data: Data) -> tuple[Any, Array]:
            return ratio.propose(size, words, data)[:2]

        self.count, self._stream, self._data = count, stream, ratio.data
        size = batches.batch_size_to_sum(count)
        self._program, self.size = fit_program(weighted, size, stream.words(0), self._data)
        self.indices = range(batches.num_batches(count, self.size))
        shapes = self._program.output_shapes
        fitting = KEPT_BYTES // (self.size * batches.bytes_per_point(shapes))
        self._room = min(max(fitting, 1), len(self.indices))
        self._shelves = jax.tree.map(lambda x: _shelf((self._room, *x.shape), x.dtype), shapes)
        self._kept: set[int] = set()
        self._smoothing: tuple[np.ndarray, np.ndarray] | None = None

    def padded(self, index: int) -> tuple[Any, Any]:
        """A whole batch, though the run may end within it."""
        batch = self._raw(index)
        if self._smoothing is None:
            return batch
        log_weights = np.array(batch[1], float)
        in_tail = log_weights >= self._smoothing[0][0]
        log_weights[in_tail] = np.interp(log_weights[in_tail], *self._smoothing)
        return batch[0], log_weights

    def on_host(self, index: int) -> tuple[Any, np.ndarray]:
        return batches.to_host(self.padded(index), self.count - index * self.size)

    def smooth(self, tail: Tail, log_scale: float) -> None:
        """From now on, give the weights in `tail` as the fitted law would have them."""
        if len(tail.values) and math.isfinite(tail.k):
            raw = np.log(np.append(tail.values[0] * (1 - 1e-12), tail.values))
            new = np.log(tail.smoothed())
            self._smoothing = raw + log_scale, np.append(new[0], new) + log_scale

    def weigh(self, progress: bool | None) -> tuple[Sums, np.ndarray]:
        """The sums of all the weights, and the total of each batch on the same scale."""
        keep = tail_size(self.count) + 1
        sums: Sums | None = None

        def summarise(index: int) -> Sums:
            weights, log_scale = exponentiate(self.on_host(index)[1])
            return Sums.of(weights[None, None], 0, keep, log_scale, sums)

        totals = []
        with Progress(progress) as bar:
            for part in in_order(summarise, self.indices):
                sums = part if sums is None else sums.merge(part, keep)
                totals.append((part.total.item(), part.log_scale))
                bar.show("weighing", sums.length / self.count)
        assert sums is not None
        require_some_weight(sums)
        total, log_scale = np.transpose(totals)
        return sums, total * np.exp(log_scale - sums.log_scale)

    def _raw(self, index: int) -> tuple[Any, Any]:
        if index not in self._kept:
            batch = self._program(self._stream.words(index), self._data)
            if index >= self._room:
                return batch
            jax.tree.map(lambda shelf, leaf: np.copyto(shelf[index], leaf), self._shelves, batch)
            self._kept.add(index)
        return jax.tree.map(lambda shelf: shelf[index], self._shelves)


def _shelf(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array, aligned so that XLA reads its rows where they are.

    NumPy asks for huge pages, so copying batches here is quicker than keeping XLA's own arrays.
    """
    raw = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    skipped = -raw.ctypes.data % ALIGNMENT
    return raw[skipped : skipped - ALIGNMENT].view(dtype).reshape(shape)
