"""The stable part of the format: a result's layout, draws, statistics, diagnosis and summary."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mcjax.diagnosis import Diagnosis, Problem
from mcjax.diagnostics.summary import Summary
from mcjax.storage import structure
from mcjax.storage.archive import Archive, Arrays, Header, stored_names
from mcjax.target.layout import Layout, Leaf
from mcjax.version import __version__

DRAWS, STATS, SUMMARY, RESUME = "draws/", "stats/", "summary/", "resume/"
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


def pack_overview(output: Output) -> tuple[Header, dict[str, np.ndarray]]:
    """All of an output but its draws and their statistics."""
    summary = output._table
    header = {name: getattr(output, name) for name in NUMBERS} | {
        "acceptance_rate": output.acceptance_rate if output.num_draws else None,
        "written_by": __version__,
        "keep_draws": output._values is not None,
        **pack_layout(output._layout),
        "diagnosis": pack_diagnosis(output.diagnosis),
        "summary": None,
    }
    if summary is None:
        return header, {}
    header["summary"] = {
        "rows": summary.names,
        "columns": summary.columns,
        "nested": summary.nested,
    }
    return header, {SUMMARY + label: summary[label] for label in summary.columns}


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


def pack_draws(layout: Layout, values: np.ndarray, stats: Arrays) -> dict[str, np.ndarray]:
    """An array `(chain, draw, ...)` for each leaf and each statistic."""
    leaves = jax.tree.leaves(layout.unflatten(values))
    draws = dict(zip(_array_names(layout), leaves, strict=True))
    return draws | {STATS + name: array for name, array in stats.items()}


def unpack_draws(
    archive: Archive,
    layout: Layout,
    values: np.ndarray,
    place: Callable[[str, tuple[int, ...], np.dtype], np.ndarray],
) -> None:
    """Fill `values`, and for each statistic the array given by `place(name, shape, dtype)`."""
    for leaf, name in zip(layout.leaves, _array_names(layout), strict=True):
        archive.read_into(name, leaf.free(values))
    for name in archive:
        if name.startswith(STATS):
            shape, dtype = archive.describe(name)
            archive.read_into(name, place(name.removeprefix(STATS), shape[2:], dtype))


def _array_names(layout: Layout) -> list[str]:
    """Two leaves can share a name, as in {"a.b": ..., "a": {"b": ...}}."""
    names: dict[str, None] = {}
    for leaf in layout.leaves:
        name = DRAWS + leaf.name
        while name in names:
            name += "'"
        names[name] = None
    return list(names)
