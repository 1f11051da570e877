"""The summary of a run's output."""

from collections.abc import Callable

import numpy as np

from mcjax._util import memory
from mcjax.diagnostics.lazy_summary import LazySummary
from mcjax.diagnostics.mixing import nested_rhat
from mcjax.diagnostics.summary import COLUMNS, Summary, summarise
from mcjax.engine.draws import readings, replay
from mcjax.storage.contents import Output
from mcjax.target.layout import Layout

# The draws of deferred scalars are computed and summarised about this many values at a time.
PART_VALUES = 2**24


def summary_of(output: Output) -> Summary:
    """A row for each scalar. Those of deferred leaves are computed when they are read."""
    groups, deferred, kept = output.num_superchains, output._deferred, output._table
    if kept is None:
        assert output._values is not None
        kept = _of_values(output._values, output._layout, groups)
    if deferred is None:
        return kept
    arrays, width = output._leaves(), max(PART_VALUES // (output.num_chains * output.num_draws), 1)

    def compute(rows: np.ndarray) -> np.ndarray:
        parts = []
        for leaf, array in zip(deferred.layout.leaves, arrays, strict=True):
            own = rows[(leaf.start <= rows) & (rows < leaf.stop)] - leaf.start
            for start in range(0, len(own), width):
                values = array.columns(own[start : start + width])
                table = _of_values(values, Layout.of(values[0, 0]), groups)
                parts.append([table[label] for label in COLUMNS])
        return np.concatenate(parts, axis=1)

    names = deferred.layout.names()
    return LazySummary(names, kept, deferred.kept_columns, compute, deferred.names)


def streamed_summary(
    values: np.ndarray, transform: Callable[..., np.ndarray], layout: Layout, groups: int | None
) -> Summary:
    """The summary of a `transform` of the values, in one pass and in little memory."""
    return readings.summary(replay.sketch_of(values, transform), layout, groups)


def _of_values(values: np.ndarray, layout: Layout, groups: int | None) -> Summary:
    if not memory.can_diagnose(values, memory.limit()):
        return streamed_summary(values, np.asarray, layout, groups)
    names = layout.names()
    if groups is None or len(values) % groups == 0:
        return summarise(values, names, groups)
    table = summarise(values, names)
    columns = {label: table[label] for label in table.columns}
    columns["r_hat"] = nested_rhat(values[: -(len(values) % groups)], groups)
    return Summary(names, columns, nested=True)
