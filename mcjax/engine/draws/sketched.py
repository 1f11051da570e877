"""The store of an accelerator's run: the draws, and beside them a sketch that the device makes.

Exact diagnostics of so many draws would take the host far longer than the device took to make them.
"""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mcjax.diagnostics.summary import Summary
from mcjax.engine.draws import readings
from mcjax.engine.draws.kept import DrawStore
from mcjax.engine.draws.scores import Scorer
from mcjax.engine.draws.sketch import SegmentSketch, Sketch
from mcjax.engine.draws.store import Arrays, Sample

# Exact diagnostics of fewer values than this take under a second.
MIN_VALUES = 2**23


class SketchedDrawStore(DrawStore):
    """A `DrawStore` whose diagnosis and summary come from a sketch, if its draws are many."""

    _sketch: Sketch | None = None

    def calibrate(self, preview: Callable[[], np.ndarray], num_draws: int) -> None:
        is_large = num_draws * self.num_chains * self.layout.size >= MIN_VALUES
        if is_large and not (self.num_draws or self.is_partial):
            self._sketch = Sketch.empty(Scorer.fit(preview()), self.num_chains)

    def open(self, count: int, expected: int | None) -> None:
        super().open(count, expected)
        self.segment = SegmentSketch(self._sketch, count) if self._sketch else None

    def write(self, offset: int, chains: slice, arrays: Arrays) -> None:
        self._sketch = self.segment = None  # these draws come from no device, so it misses them
        super().write(offset, chains, arrays)

    def write_picked(self, offset: int, chains: slice, arrays: Arrays) -> None:
        super().write(offset, chains, arrays)

    def commit(self, count: int) -> None:
        super().commit(count)
        if self._sketch and self.segment:
            self._sketch.add(self.segment)
        self.segment = None

    def fork(self, folder: Path | None) -> DrawStore:
        other = super().fork(folder)
        other.restore(self.values, self.stats, self._sketch)
        return other

    def sample(self, num_superchains: int | None, max_values: float, has_target: bool) -> Sample:
        if self._sketch is None:
            return super().sample(num_superchains, max_values, has_target)
        return Sample(self.values, self.stats, readings.convergence(self._sketch, num_superchains))

    def thins_convergence(self, max_values: float) -> bool:
        return self._sketch is None and super().thins_convergence(max_values)

    def contents(self, num_superchains: int | None) -> tuple[np.ndarray, Arrays, Summary | None]:
        if self._sketch is None or not self.num_draws:
            return super().contents(num_superchains)
        return self.values, self.stats, readings.summary(self._sketch, self.layout, num_superchains)

    def state(self) -> Any:
        return self._sketch

    def restore(self, values: np.ndarray | None, stats: Arrays, state: Any = None) -> None:
        super().restore(values, stats)
        # A checkpoint that has lost a chunk has fewer draws than its sketch.
        is_whole = state is not None and state.num_draws == self.num_draws and not self.is_partial
        self._sketch = copy.deepcopy(state) if is_whole else None
