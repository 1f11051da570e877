"""The stable part of the format: a result's layout, draws, statistics, diagnosis and summary."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from mcjax._util import memory
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.diagnostics.summary import Summary
from mcjax.storage import structure
from mcjax.storage.archive import Archive, Header, stored_names
from mcjax.storage.labels import Labels, pack_group, pack_labels, unpack_group, unpack_labels
from mcjax.target.deferred import POSITIONS, Deferred
from mcjax.target.layout import Layout, Leaf
from mcjax.version import __version__

DRAWS, STATS, SUMMARY, RESUME = "draws/", "stats/", "summary/", "resume/"
STORED_POSITIONS, LOG_PRIOR = "positions", "log_prior"
# The attributes of a result that are stored as they are.
NUMBERS = (
    "num_chains",
    "num_draws",
    "num_warmup",
    "num_evaluations",
    "num_superchains",
    "num_divergences",
    "acceptance_rate",
)
PROBLEM_PARTS = ("kind", "subject", "cause", "remedy")


@dataclass(frozen=True, eq=False, kw_only=True)
class Output:
    """The data of a `Result`, which describes the public fields.

    Attributes:
        _layout: how the k recorded scalars make up a draw.
        _values: `(chain, draw, k)`; None if the draws were not kept.
        _table: the summary, if it cannot be made from the draws or has been stored.
        _deferred: the leaves that the three above leave out; None if they are whole.
        _positions: `(chain, draw, size)`, flat and unconstrained, if the run deferred any leaves.
        _labels: those of the model, if it is of a library that has them.
        _log_prior: the terms of that model's prior, `(chain, draw, ...)`, once they are computed.
        _in_float64: whether that model needs 64-bit types, whatever JAX's settings are.
    """

    diagnosis: Diagnosis
    stats: dict[str, np.ndarray]
    num_chains: int
    num_draws: int
    num_warmup: int
    num_evaluations: int
    num_superchains: int | None
    num_divergences: int
    acceptance_rate: float
    _layout: Layout
    _values: np.ndarray | None
    _table: Summary | None = None
    _deferred: Deferred | None = None
    _positions: np.ndarray | None = None
    _labels: Labels | None = None
    _log_prior: dict[str, np.ndarray] | None = None
    _in_float64: bool = False

    @property
    def _whole_layout(self) -> Layout:
        """Of a draw with its deferred leaves."""
        return self._deferred.layout if self._deferred else self._layout

    def _leaves(self, chains: slice = slice(None), draws: slice = slice(None)) -> list[Any]:
        """An array `(chain, draw, ...)` for each leaf, which may be a `DeferredArray`."""
        assert self._values is not None
        if self._deferred is None:
            return jax.tree.leaves(self._layout.unflatten(self._values[chains, draws]))
        assert self._positions is not None
        return self._deferred.leaves(self._values[chains, draws], self._positions[chains, draws])

    def _in_full(self) -> Self:
        """The same output, with its deferred leaves computed."""
        if self._deferred is None:
            return self
        layout = self._deferred.layout
        shape = self.num_chains, self.num_draws, layout.size
        nbytes, remedy = math.prod(shape) * layout.dtype.itemsize, "Write them to disk with save()."
        memory.require_room("All the draws", nbytes, memory.limit(), "memory", remedy)
        values = np.empty(shape, layout.dtype)
        for leaf, array in zip(layout.leaves, self._leaves(), strict=True):
            for chain in range(self.num_chains):
                leaf.free(values)[chain] = array[chain, :]
        return dataclasses.replace(
            self, _layout=layout, _values=values, _table=None, _deferred=None
        )


def pack_overview(output: Output) -> tuple[Header, dict[str, np.ndarray]]:
    """All of an output but its draws and their statistics."""
    summary = None if output._deferred else output._table
    labels, arrays = pack_labels(output._labels)
    arrays |= pack_group(LOG_PRIOR, output._log_prior or {})
    header = {name: getattr(output, name) for name in NUMBERS} | {
        "acceptance_rate": output.acceptance_rate if output.num_draws else None,
        "written_by": __version__,
        "keep_draws": output._values is not None,
        **pack_layout(output._whole_layout),
        "diagnosis": pack_diagnosis(output.diagnosis),
        "summary": None,
        "labels": labels,
        "float64": output._in_float64,
    }
    if summary is None:
        return header, arrays
    header["summary"] = {
        "rows": summary.names,
        "columns": summary.columns,
        "nested": summary.nested,
    }
    return header, arrays | {SUMMARY + label: summary[label] for label in summary.columns}


def unpack_overview(archive: Archive) -> Output:
    """The inverse of `pack_overview`. If there are draws, an empty array stands in for them."""
    header, summary = archive.header, None
    if table := header["summary"]:
        columns = {label: archive[SUMMARY + label] for label in table["columns"]}
        summary = Summary(table["rows"], columns, nested=table["nested"])
    numbers = {name: header[name] for name in NUMBERS}
    if not header["num_draws"]:
        numbers["acceptance_rate"] = float("nan")
    return Output(
        **numbers,
        diagnosis=unpack_diagnosis(header["diagnosis"]),
        stats={},
        _layout=unpack_layout(header["tree"], header["leaves"], header["dtype"]),
        _values=np.empty(0) if header["keep_draws"] else None,
        _table=summary,
        _labels=unpack_labels(archive),
        _log_prior=unpack_group(LOG_PRIOR, archive) or None,
        _in_float64=header.get("float64", False),
    )


def pack_diagnosis(diagnosis: Diagnosis) -> Header:
    problems = [{x: getattr(one, x) for x in PROBLEM_PARTS} for one in diagnosis.problems]
    return {"ok": diagnosis.ok, "problems": problems, "notes": diagnosis.notes}


def unpack_diagnosis(described: Header) -> Diagnosis:
    problems = (Problem(*map(one.get, PROBLEM_PARTS)) for one in described["problems"])
    return Diagnosis(tuple(problems), tuple(described["notes"]))


def pack_layout(layout: Layout) -> Header:
    arrays = stored_names(_array_names(layout)).values()
    return {
        "dtype": layout.dtype.name,
        "leaves": [
            {"name": leaf.name, "array": array, "shape": leaf.shape, "dtype": leaf.dtype.name}
            for leaf, array in zip(layout.leaves, arrays, strict=True)
        ],
        "tree": structure.describe(layout.tree.unflatten([0] * len(layout.leaves))),
    }


def unpack_layout(tree: Any, described: list[dict[str, Any]], dtype: str) -> Layout:
    leaves: list[Leaf] = []
    for leaf in described:
        start = leaves[-1].stop if leaves else 0
        leaves.append(
            Leaf(leaf["name"], tuple(leaf["shape"]), np.dtype(leaf["dtype"]), None, start)
        )
    treedef: Any = jax.tree.structure(structure.rebuild(tree))
    if treedef.num_leaves != len(leaves):
        raise ValueError("its tree does not match its leaves")
    return Layout(treedef, tuple(leaves), np.dtype(dtype))


def pack_draws(
    output: Output, chains: slice = slice(None), draws: slice = slice(None)
) -> dict[str, np.ndarray]:
    """An array `(chain, draw, ...)` for each leaf and each statistic.

    A file must open without the model, so it has the deferred leaves too.
    """
    names, leaves = _array_names(output._whole_layout), output._leaves(chains, draws)
    arrays = dict(zip(names, leaves, strict=True))
    if output._positions is not None:
        arrays[STORED_POSITIONS] = output._positions[chains, draws]
    return arrays | {STATS + name: x[chains, draws] for name, x in output.stats.items()}


def unpack_draws(
    archive: Archive,
    layout: Layout,
    values: np.ndarray,
    place: Callable[[str, tuple[int, ...], np.dtype], np.ndarray],
) -> None:
    """Fill `values`, and for each statistic and the positions `place(name, shape, dtype)`."""
    for leaf, name in zip(layout.leaves, _array_names(layout), strict=True):
        archive.read_into(name, leaf.free(values))
    for name in archive:
        if name.startswith(STATS) or name == STORED_POSITIONS:
            shape, dtype = archive.describe(name)
            own = POSITIONS if name == STORED_POSITIONS else name.removeprefix(STATS)
            archive.read_into(name, place(own, shape[2:], dtype))


def _array_names(layout: Layout) -> list[str]:
    """Two leaves can share a name, as in {"a.b": ..., "a": {"b": ...}}."""
    names: dict[str, None] = {}
    for leaf in layout.leaves:
        name = DRAWS + leaf.name
        while name in names:
            name += "'"
        names[name] = None
    return list(names)
