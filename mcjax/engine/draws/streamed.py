"""The store of a run with `keep_draws=False`."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mcjax._util import memory
from mcjax.diagnostics.summary import Summary
from mcjax.engine.draws import readings
from mcjax.engine.draws.scores import NUM_FEATURES, Scorer
from mcjax.engine.draws.sketch import SegmentSketch, Sketch, Totals, num_batches, power_of_two_above
from mcjax.engine.draws.store import VALUES, Arrays, Collect, Sample, Store
from mcjax.target.layout import Layout

# The diagnosis gains nothing from more thinned draws, and each checkpoint would have to write them.
MAX_THINNED_DRAWS = 512


class SketchStore(Store):
    """Keeps a sketch of all the draws, and every `stride`th draw itself.

    Attributes:
        thinned: those draws and their statistics, as arrays `(draw, chain, ...)`.
    """

    def __init__(self, num_chains: int, own: slice, layout: Layout) -> None:
        super().__init__(num_chains, own)
        self.layout, self.stride = layout, 1
        self.thinned: Arrays = {}
        self._sketch: Sketch | None = None
        rows = memory.share_rows(num_chains, layout.size, memory.SHARE_VALUES)
        self._rows = int(min(rows, MAX_THINNED_DRAWS))
        batch_bytes = num_batches(num_chains, layout.size) * NUM_FEATURES * 4
        self.working_bytes = 2 * num_chains * layout.size * (batch_bytes + 8 * self._rows)
        # If other chains are missing, the totals and counts from when the store was last complete.
        self._common: tuple[Totals, np.ndarray] | None = None

    @property
    def sketch(self) -> Sketch:
        assert self._sketch is not None, "calibrate comes first"
        return self._sketch

    def calibrate(self, preview: Callable[[], np.ndarray], num_draws: int) -> None:
        self._sketch = self._sketch or Sketch.empty(Scorer.fit(preview()), self.num_chains)

    def open(self, count: int, expected: int | None) -> None:
        if self.is_partial and self._common is None:
            self._common = self.sketch.totals, self.sketch.counts.copy()
            self.sketch.totals = Totals.zero(self.layout.size)
        self.segment, stop = SegmentSketch(self.sketch, count), self.num_draws + count
        self._next_stride = max(self.stride, power_of_two_above(stop / self._rows))
        self._picked = np.arange(-self.num_draws % self._next_stride, count, self._next_stride)
        self._new: Arrays = {}

    def write(self, offset: int, chains: slice, arrays: Arrays) -> None:
        assert self.segment is not None
        self.segment.write(offset, chains, arrays[VALUES])
        if len(picked := self.picked(offset, len(arrays[VALUES]))):
            self.write_picked(offset, chains, {name: x[picked] for name, x in arrays.items()})

    def picked(self, offset: int, count: int) -> np.ndarray:
        return self._picked[slice(*self._picked.searchsorted([offset, offset + count]))] - offset

    def write_picked(self, offset: int, chains: slice, arrays: Arrays) -> None:
        first = self._picked.searchsorted(offset)
        for name, rows in arrays.items():
            if name not in self._new:
                shape = (len(self._picked), self.num_chains, *rows.shape[2:])
                self._new.setdefault(name, np.zeros(shape, rows.dtype))
            self._new[name][first : first + len(rows), chains] = rows

    def commit(self, count: int) -> None:
        assert self.segment is not None
        self.sketch.add(self.segment)
        old = {name: x[:: self._next_stride // self.stride] for name, x in self.thinned.items()}
        if old and self._new:
            old = {k: np.concatenate([old[k], x]) for k, x in self._new.items() if k in old}
        self.thinned, self.stride = old or self._new, self._next_stride
        self.num_draws += count
        self.segment, self._new = None, {}

    def fork(self, folder: Path | None) -> "SketchStore":
        other = copy.copy(self)
        other.restore(None, {}, self.state())
        return other

    def complete(self, collect: Collect) -> None:
        if self._common is None:
            return
        sketch, (totals, counts) = self.sketch, self._common
        thinned = {name: x[:, self.own] for name, x in self.thinned.items()}
        own = sketch.batches[:, :, self.own], thinned, sketch.totals, sketch.counts - counts
        for chains, (batches, thinned, new_totals, new_counts) in collect(own):
            sketch.batches[:, :, chains] = batches
            for name, rows in thinned.items():
                self.thinned[name][:, chains] = rows
            totals, counts = totals.plus(new_totals), counts + new_counts
        sketch.totals, sketch.counts, self._common = totals, counts, None

    def own_ess(self) -> np.ndarray:
        sketch = copy.copy(self.sketch)
        if self._common is not None:
            sketch.totals = self._common[0].plus(sketch.totals)
        return np.fmin(*readings.effective_sizes(sketch, self.own))

    def sample(self, num_superchains: int | None, max_values: float, has_target: bool) -> Sample:
        stats = {name: x.swapaxes(0, 1) for name, x in self.thinned.items()}
        values, totals = stats.pop(VALUES), self.sketch.totals
        if (broken := ~(np.isfinite(totals.lowest) & np.isfinite(totals.highest))).any():
            values = values.copy()
            values[0, 0, broken] = np.nan  # thinning must not hide it
        return Sample(values, stats, readings.convergence(self.sketch, num_superchains))

    def contents(self, num_superchains: int | None) -> tuple[None, Arrays, Summary | None]:
        if not self.num_draws:
            return None, {}, None
        return None, {}, readings.summary(self.sketch, self.layout, num_superchains)

    def state(self) -> Any:
        return self._sketch, self.thinned, self.stride

    def restore(self, values: np.ndarray | None, stats: Arrays, state: Any) -> None:
        self._sketch, self.thinned, self.stride = copy.deepcopy(state)
        self.num_draws = self._sketch.num_draws if self._sketch else 0
