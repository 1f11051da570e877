"""What a model tells of its variables beside their draws: dims, coords and data."""

import datetime
import itertools
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcjax.diagnosis import Problem
from mcjax.storage.archive import Archive, Header
from mcjax.target.layout import Layout, scalar_names

COORDS, DATE = "coords/", "date"
# These groups of a tree have no axes for the chain and the draw.
DATA_GROUPS = ("observed_data", "constant_data")


@dataclass(frozen=True)
class Labels:
    """It holds nothing of the model's library, so it can be stored. Pickles name its fields.

    Attributes:
        dims: for each variable that has them, the names of its axes.
        coords: for each axis that has them, its labels.
        attrs: of every group of the tree.
        evidence_problems: why the integral of the model's density is not its marginal likelihood.
    """

    dims: dict[str, list[str]]
    coords: dict[str, Any]
    observed_data: dict[str, np.ndarray]
    constant_data: dict[str, np.ndarray]
    attrs: dict[str, str] | None = None
    evidence_problems: tuple[Problem, ...] = ()

    def of_variables(
        self, *groups: dict[str, tuple[int, ...]]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The dims and coords of the variables, given by their shapes, that are the model's own.

        Others may come from the user's `track`, which can give an old name to a new array.
        """
        dims = {
            name: self.dims[name]
            for group in groups
            for name, shape in group.items()
            if name in self.dims and self._fits(self.dims[name], shape)
        }
        used = {axis for axes in dims.values() for axis in axes}
        return dims, {axis: labels for axis, labels in self.coords.items() if axis in used}

    def names(self, layout: Layout) -> list[str]:
        """A name for each scalar, with labels where it has them: "effect[Oslo]"."""
        dims, coords = self.of_variables({leaf.name: leaf.shape for leaf in layout.leaves})
        names: list[str] = []
        for leaf in layout.leaves:
            plain = scalar_names(leaf.name, leaf.shape)
            if dims.get(leaf.name):
                sizes = zip(dims[leaf.name], leaf.shape, strict=True)
                axes = [_texts(coords.get(axis, range(size))) for axis, size in sizes]
                own = [f"{leaf.name}[{', '.join(x)}]" for x in itertools.product(*axes)]
                names += own if len(set(own)) == len(plain) else plain
            else:
                names += plain
        return names

    def _fits(self, axes: list[str], shape: tuple[int, ...]) -> bool:
        pairs = zip(axes, shape, strict=False)
        sizes = (len(self.coords[axis]) == size for axis, size in pairs if axis in self.coords)
        return len(axes) == len(shape) and all(sizes)


def as_labels(given: Any) -> np.ndarray:
    """The labels of one axis as an array."""
    # ArviZ cannot select by a tuple, which is also what a pandas MultiIndex holds.
    if np.iterable(given) and any(isinstance(label, tuple) for label in given):
        given = [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in given]
    return np.asarray(given)


def _texts(given: Any) -> list[str]:
    """The labels of one axis as they stand in names."""
    labels = _plain(given)[0]
    is_time = labels.dtype.kind == "M"
    texts = [*map(str, np.datetime_as_string(labels, "auto") if is_time else labels)]
    indices = [*map(str, range(len(texts)))]
    if len(set(texts)) < len(texts):
        return indices
    # Scalars keep their names by index too, so a label such as 1 must not pass for another's index.
    known = set(indices)
    is_misleading = any(x in known and x != index for x, index in zip(texts, indices, strict=True))
    return [f"'{x}'" for x in texts] if is_misleading else texts


def pack_labels(labels: Labels | None) -> tuple[Header | None, dict[str, np.ndarray]]:
    if labels is None:
        return None, {}
    coords = {axis: _plain(given) for axis, given in labels.coords.items()}
    arrays = {COORDS + axis: array for axis, (array, _) in coords.items()}
    for group in DATA_GROUPS:
        arrays |= pack_group(group, getattr(labels, group))
    kinds = {axis: kind for axis, (_, kind) in coords.items()}
    problems = [(x.kind, x.subject, x.cause, x.remedy) for x in labels.evidence_problems]
    header = {"dims": labels.dims, "coords": kinds, "attrs": labels.attrs}
    return header | {"evidence_problems": problems}, arrays


def unpack_labels(archive: Archive) -> Labels | None:
    if (header := archive.header.get("labels")) is None:
        return None
    coords = {axis: _restored(archive[COORDS + axis], x) for axis, x in header["coords"].items()}
    observed, constant = (unpack_group(group, archive) for group in DATA_GROUPS)
    problems = tuple(Problem(*parts) for parts in header["evidence_problems"])
    return Labels(header["dims"], coords, observed, constant, header["attrs"], problems)


def pack_group(group: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A group of the tree. A Python object, such as a sparse matrix, cannot be stored."""
    return {f"{group}/{name}": x for name, x in arrays.items() if not x.dtype.hasobject}


def unpack_group(group: str, archive: Archive) -> dict[str, np.ndarray]:
    prefix = f"{group}/"
    return {name.removeprefix(prefix): archive[name] for name in archive if name.startswith(prefix)}


def _plain(given: Sequence[Any]) -> tuple[np.ndarray, str | None]:
    """Labels as numbers, times or text, and what `_restored` must know to make them again."""
    labels = as_labels(given)
    if not labels.dtype.hasobject:
        return labels, None
    if all(type(label) is datetime.date for label in labels):
        return labels.astype("datetime64[D]"), DATE
    import pandas  # only a model whose library needs pandas has such labels

    index, texts = pandas.Index(labels.tolist()), np.array([*map(str, labels)])
    if isinstance(index.dtype, np.dtype) and not index.dtype.hasobject:
        return index.to_numpy(), None
    is_timed = isinstance(index.dtype, pandas.PeriodDtype | pandas.DatetimeTZDtype)
    return texts, str(index.dtype) if is_timed else None


def _restored(labels: np.ndarray, kind: str | None) -> Iterable[Any]:
    if kind == DATE:
        return labels.astype(object)
    if kind is not None:
        with suppress(ImportError, TypeError, ValueError):  # their text will do
            import pandas

            return tuple(pandas.Index(labels.tolist(), dtype=kind))
    return labels
