"""What `mcjax.sample_many` returns."""

import operator
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, overload

import jax
import numpy as np

from mcjax.diagnosis import Diagnosis, Problem, listed
from mcjax.diagnostics.stacked_summary import DATA_SET, OK, StackedSummary
from mcjax.diagnostics.summary import COLUMNS, Summary
from mcjax.errors import ArgumentError, StorageError
from mcjax.storage import archive, contents, stacked
from mcjax.storage.archive import Archive, Header
from mcjax.storage.datatree import build_datatree
from mcjax.storage.folder import Folder
from mcjax.storage.stacked import StackedResults
from mcjax.target.layout import Layout
from mcjax.version import __version__

R = TypeVar("R")
# The kinds of archive: saved results, the head of a checkpoint, and one of its parts.
RESULTS, MANY_CHECKPOINT, PART = "results", "checkpoint of many", "data sets"
UNFINISHED = Problem(
    "unfinished",
    "the run",
    "this data set had not been finished when the checkpoint was read.",
    "Wait for the run to end, or if it has stopped, make the same call to sample_many again.",
)


class Results(Sequence[R]):
    """A `Result` for each data set, in the order of `data`.

    Attributes:
        ok: for each data set, whether its diagnosis is ok.
        diagnosis: of them all. It has a problem for each kind, which names the data sets with it.
    """

    def __init__(
        self,
        count: int,
        layout: Layout,
        found: Sequence[StackedResults],
        make: Callable[..., R],
        missing: Problem = UNFINISHED,
    ) -> None:
        """`make` is `Result._of`. Data sets that no stack holds have the problem `missing`."""
        # Pickles hold these attributes by name.
        self._layout, self._make, self._blocks = layout, make, list(found)
        absent = np.setdiff1d(np.arange(count), np.concatenate([[], *(x.indices for x in found)]))
        if len(absent):
            self._blocks.append(StackedResults.empty(absent, missing))
        self._blocks.sort(key=lambda stack: stack.indices[0])
        self._places = np.empty((count, 2), int)
        failures: dict[int, Diagnosis] = {}
        for number, stack in enumerate(self._blocks):
            self._places[stack.indices, 0] = number
            self._places[stack.indices, 1] = np.arange(len(stack.indices))
            failures |= {int(stack.indices[i]): x for i, x in stack.diagnoses.items() if not x.ok}
        self.ok = ~np.isin(np.arange(count), list(failures))
        self.ok.flags.writeable = False
        self.diagnosis = _summed_up(dict(sorted(failures.items())), count)

    def __len__(self) -> int:
        return len(self.ok)

    @overload
    def __getitem__(self, index: int) -> R: ...

    @overload
    def __getitem__(self, index: slice) -> list[R]: ...

    def __getitem__(self, index: int | slice) -> R | list[R]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        number, place = self._places[operator.index(index)].tolist()
        stack = self._blocks[number]
        output = stack.output(place, self._layout)
        return self._make(output, stack.as_run and partial(stack.as_run, place, output))

    def summary(self) -> Summary:
        """One table of every scalar of every data set, with the columns `data_set` and `ok`.

        The rows of a data set that has no draws are NaN.
        """
        size = self._layout.size
        table = np.full((len(self), size, len(COLUMNS)), np.nan)
        for stack in self._blocks:
            if stack.summarised() is not None:
                table[stack.indices] = stack.table
        labels = {DATA_SET: np.arange(len(self)).repeat(size), OK: self.ok.repeat(size)}
        columns = dict(zip(COLUMNS, table.reshape(-1, len(COLUMNS)).T, strict=True))
        return StackedSummary(self._layout.names() * len(self), labels | columns)

    def to_datatree(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
    ) -> Any:
        """The draws and statistics as an `xarray.DataTree`, with axes `(chain, draw, data_set)`.

        It has the numbers of chains and draws that most data sets have. A data set with more is
        thinned evenly, and one with fewer is filled up with NaN. The coordinate `ok` tells which
        data sets passed their diagnosis.

        Args:
            dims: for each variable, the names of its own axes, as in `{"effect": ["school"]}`.
            coords: the labels along each such axis, and along "data_set".
        """
        kept = [x for x in self._blocks if x.values is not None and x.num_draws]
        if not kept:
            raise ArgumentError(
                "These results hold no draws. If keep_draws was False, use summary()."
            )
        shapes = Counter((x.num_chains, x.num_draws) for x in kept for _ in x.indices)
        shape = shapes.most_common(1)[0][0]

        def gathered(arrays: list[Any]) -> np.ndarray:
            return _gathered(arrays, [x.indices for x in kept], (*shape, len(self)))

        draws = [self._layout.unflatten(x.values) for x in kept]
        names = [name for name in kept[0].stats if all(name in x.stats for x in kept)]
        groups = {
            "posterior": jax.tree.map(lambda *leaves: gathered(list(leaves)), *draws),
            "sample_stats": {name: gathered([x.stats[name] for x in kept]) for name in names},
        }
        shapes_by_name = {x.name.replace("/", "."): x.shape for x in self._layout.leaves}
        shapes_by_name |= {name: kept[0].stats[name].shape[3:] for name in names}
        own = {k: [f"{k}_dim_{i}" for i in range(len(x))] for k, x in shapes_by_name.items()}
        own |= {k: [x] if isinstance(x, str) else list(x) for k, x in (dims or {}).items()}
        axes = {name: [DATA_SET, *x] for name, x in own.items()}
        tree = build_datatree(groups, shape, axes, coords or {})
        if OK not in tree["posterior"].variables:
            tree["posterior"].coords[OK] = DATA_SET, self.ok.copy()
        return tree

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `mcjax.load` and `numpy.load` read. It replaces any at `path`."""
        target = archive.as_path("path", path)
        if target.is_dir():
            raise StorageError(f"{target} is a folder. Pass the name of a file, such as 'run.npz'.")
        header, arrays = stacked.pack(self._blocks)
        archive.write(target, overview(RESULTS, len(self), self._layout) | header, arrays)

    def __repr__(self) -> str:
        size = f"{len(self):,} data sets of {self._layout.size:,} scalars"
        return f"Results: {size}, {self.ok.sum():,} ok\n{self.diagnosis}"

    @classmethod
    def _read(cls, path: Any, make: Callable[..., R]) -> "Results[R]":
        """What a saved file or the folder of a checkpoint holds."""
        path = archive.as_path("path", path)
        with Folder(path).head() if path.is_dir() else archive.reading(path) as file:
            header = file.header
            if header["kind"] != RESULTS and not path.is_dir():
                raise StorageError(f"{path} is only part of a checkpoint. Load its folder.")
            layout = contents.unpack_layout(header["tree"], header["leaves"], header["dtype"])
            found = [*_read_parts(Folder(path))] if path.is_dir() else stacked.unpack(file)
            return cls(header["num_data_sets"], layout, found, make)


def overview(kind: str, count: int, layout: Layout) -> Header:
    """What the header of saved results and the head of a checkpoint have in common."""
    header = {"kind": kind, "written_by": __version__, "num_data_sets": count}
    return header | contents.pack_layout(layout)


@contextmanager
def reading_part(path: Path) -> Iterator[Archive]:
    """Open a checkpoint's file of finished data sets."""
    with archive.reading(path, "Delete it, and its data sets are sampled again.") as file:
        yield file


def _read_parts(folder: Folder) -> Iterator[StackedResults]:
    for path in folder.parts():
        with reading_part(path) as file:
            yield from stacked.unpack(file)


def _summed_up(failures: dict[int, Diagnosis], count: int) -> Diagnosis:
    """A problem for each kind that comes first in some diagnosis, in the words of one example."""
    by_kind: dict[str, list[int]] = {}
    for index, diagnosis in failures.items():
        by_kind.setdefault(diagnosis.problems[0].kind, []).append(index)
    problems = []
    for kind, indices in by_kind.items():
        first, are_several = failures[indices[0]].problems[0], len(indices) > 1
        subject = f"data set{'s' * are_several} {listed(indices)}"
        cause = f"in data set {indices[0]}, " * are_several + f"{first.subject}: {first.cause}"
        problems.append(Problem(kind, subject, cause, first.remedy))
    note = (
        f"{len(failures):,} of {count:,} data sets are not ok. results.ok tells which, and "
        "results[i].diagnosis tells why."
    )
    return Diagnosis(tuple(problems), (note,) * bool(failures))


def _gathered(arrays: list[Any], indices: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Arrays `(data set, chain, draw, ...)` as one array `(chain, draw, data set, ...)`."""
    is_full = sum(map(len, indices)) == shape[2]
    is_full &= all(x.shape[1] >= shape[0] and x.shape[2] >= shape[1] for x in arrays)
    dtype = arrays[0].dtype if is_full else np.result_type(arrays[0].dtype, np.float32)
    whole = np.full((*shape, *arrays[0].shape[3:]), 0 if is_full else np.nan, dtype)
    for array, places in zip(arrays, indices, strict=True):
        sizes = zip(array.shape[1:3], shape, strict=False)
        chains, draws = (np.arange(min(x)) * x[0] // min(x) for x in sizes)
        whole[: len(chains), : len(draws), places] = np.moveaxis(
            array[:, chains][:, :, draws], 0, 2
        )
    return whole
