"""The store of a run with `keep_draws=False`."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mcjax import memory
from mcjax.diagnostics.convergence import Convergence
from mcjax.diagnostics.summary import Summary
from mcjax.engine.hosts import Hosts
from mcjax.engine.store import VALUES, Store
from mcjax.engine.streaming import readings
from mcjax.engine.streaming.ruler import NUM_FEATURES, Ruler
from mcjax.engine.streaming.sketch import Sketch, Stretch, Totals, num_batches, power_of_two_above
from mcjax.target.layout import Layout

# The verdict gains nothing from a longer share, and each checkpoint would have to write it.
MAX_SHARE_ROWS = 512


class SketchStore(Store):
    """Keeps a sketch of all the draws, and every `stride`th draw itself.

    Attributes:
        sketch: None until `calibrate` has been called.
        share: arrays `(draw, chain, ...)`.
    """

    def __init__(self, num_chains: int, layout: Layout) -> None:
        self.num_chains, self.layout = num_chains, layout
        self.sketch: Any = None
        self.share: dict[str, np.ndarray] = {}
        self.stride = 1
        rows = memory.share_rows(num_chains, layout.size, memory.SHARE_VALUES)
        self._rows = int(min(rows, MAX_SHARE_ROWS))
        batch_bytes = num_batches(num_chains, layout.size) * NUM_FEATURES * 4
        self.working_bytes = 2 * num_chains * layout.size * (batch_bytes + 8 * self._rows)
        # The totals and counts that all hosts have in common; None if they have not parted.
        self._pooled: tuple[Totals, np.ndarray] | None = None

    @property
    def num_draws(self) -> int:  # type: ignore[override]
        return 0 if self.sketch is None else self.sketch.num_draws

    def calibrate(self, preview: Callable[[], np.ndarray], hosts: Hosts) -> None:
        if self.sketch is None:
            self.sketch = Sketch.empty(hosts.follow(Ruler.fit(preview())), self.num_chains)
        if hosts.count > 1 and self._pooled is None:
            self._pooled = self.sketch.totals, self.sketch.counts.copy()
            self.sketch.totals = Totals.zero(self.layout.size)

    def open(self, count: int, expected: int | None) -> None:
        stop = self.num_draws + count
        self._stretch = Stretch(self.sketch, count)
        self._next_stride = max(self.stride, power_of_two_above(stop / self._rows))
        self._picked = np.arange(-self.num_draws % self._next_stride, count, self._next_stride)
        self._new: dict[str, np.ndarray] = {}

    def write(self, offset: int, chains: slice, arrays: dict[str, np.ndarray]) -> None:
        self._stretch.write(offset, chains, arrays[VALUES])
        first, stop = self._picked.searchsorted([offset, offset + len(arrays[VALUES])])
        for name, rows in arrays.items() if stop > first else ():
            if name not in self._new:
                shape = (len(self._picked), self.num_chains, *rows.shape[2:])
                self._new.setdefault(name, np.zeros(shape, rows.dtype))
            self._new[name][first:stop, chains] = rows[self._picked[first:stop] - offset]

    def commit(self, count: int) -> None:
        self.sketch.add(self._stretch)
        old = {name: x[:: self._next_stride // self.stride] for name, x in self.share.items()}
        if old and self._new:
            old = {k: np.concatenate([old[k], x]) for k, x in self._new.items() if k in old}
        self.share, self.stride = old or self._new, self._next_stride
        del self._stretch, self._new

    def fork(self, folder: Path | None) -> "SketchStore":
        other = copy.copy(self)
        other.sketch, other.share = copy.deepcopy((self.sketch, self.share))
        return other

    def pool(self, hosts: Hosts, shares: list[slice]) -> None:
        if self._pooled is None:
            return
        sketch, own, (totals, counts) = self.sketch, shares[hosts.index], self._pooled
        thinned = {name: x[:, own] for name, x in self.share.items()}
        parts = hosts.gather(
            (sketch.batches[:, :, own], thinned, sketch.totals, sketch.counts - counts)
        )
        for chains, (batches, thinned, new_totals, new_counts) in zip(shares, parts, strict=True):
            sketch.batches[:, :, chains] = batches
            for name, rows in thinned.items():
                self.share[name][:, chains] = rows
            totals, counts = totals.plus(new_totals), counts + new_counts
        sketch.totals, sketch.counts, self._pooled = totals, counts, None

    def ess(self, chains: slice) -> np.ndarray:
        sketch = copy.copy(self.sketch)
        if self._pooled is not None:  # its own totals go back only as far as the last pooling
            sketch.totals = self._pooled[0].plus(sketch.totals)
        return np.fmin(*readings.effective_sizes(sketch, chains))

    def evidence(
        self, num_superchains: int | None, most: float, has_target: bool
    ) -> tuple[np.ndarray, dict[str, np.ndarray], Convergence]:
        stats = {name: x.swapaxes(0, 1) for name, x in self.share.items()}
        values, totals = stats.pop(VALUES), self.sketch.totals
        if (broken := ~(np.isfinite(totals.lowest) & np.isfinite(totals.highest))).any():
            values = values.copy()
            values[0, 0, broken] = np.nan  # thinning must not hide it
        return values, stats, readings.convergence(self.sketch, num_superchains)

    def summary(self, num_superchains: int | None) -> Summary | None:
        return (
            readings.summary(self.sketch, self.layout, num_superchains) if self.num_draws else None
        )
