"""Read the `data` of `sample_many` into stacks of data sets that one program can serve."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.errors import ArgumentError
from mcjax.target.data_forms import Contents, Form
from mcjax.target.groups import as_data_sets
from mcjax.target.inspection.doubts import recorded_doubts
from mcjax.target.inspection.traced import concrete, is_key

# A model is tried on about so many data sets of a stack before it is taken to be at fault itself.
NUM_EXAMPLES = 8
HOW_TO_PASS = (
    "Pass a list with one item for each data set, or a pytree whose arrays all have one entry for "
    "each data set along their first axis. Let logdensity capture the arrays that all share."
)


@dataclass(frozen=True, eq=False)
class StackedData:
    """Data sets of one structure and shape. A data set's place in its stack is called its row.

    Attributes:
        indices: the place of each in the user's `data`.
        arrays: the leaves that may differ, each with a leading axis of rows.
        shared: all the leaves, with None in the places of `arrays`.
        originals: the data sets as the user wrote them, if they came in a list.
        python_ints: the places in `arrays` of the leaves that are Python integers in a data set.
        doubted: the rows whose reading raised a doubt.
    """

    indices: np.ndarray
    tree: Any
    arrays: list[Any]
    shared: list[Any]
    originals: Sequence[Any] | None = None
    python_ints: tuple[int, ...] = ()
    doubted: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.indices)

    def assemble(self, arrays: Sequence[Any]) -> Any:
        """A data set that has these in the places of `arrays`."""
        own = iter(arrays)
        return self.tree.unflatten([next(own) if x is None else x for x in self.shared])

    def plain(self, row: int) -> Any:
        """One data set, with NumPy arrays in place of lists and of pandas objects."""
        return self.assemble([x[row, ...] for x in self.arrays])

    def given(self, row: int) -> Any:
        """One data set, as a call to `sample` would be given it."""
        return self.plain(row) if self.originals is None else self.originals[row]

    def examples(self) -> list[int]:
        """A few rows that are far apart. Those whose data are all finite come first."""
        is_finite = np.ones(len(self), bool)
        for array in self.arrays:
            if isinstance(array, np.ndarray) and array.dtype.kind in "fc":
                is_finite &= np.isfinite(array).reshape(len(self), -1).all(1)
        parts = np.flatnonzero(is_finite), np.flatnonzero(~is_finite)
        return [int(row) for rows in parts for row in rows[:: len(rows) // NUM_EXAMPLES + 1]]

    def digest(self) -> str:
        """Changes if any array or number does. A change within another object shows in probes."""
        digest = hashlib.sha256(self.indices.astype("<i8").tobytes())
        for array in self.arrays:
            digest.update(np.ascontiguousarray(concrete(array)).tobytes())
        digest.update(repr([x for x in self.shared if isinstance(x, int | float | str)]).encode())
        return digest.hexdigest()


def read_stacks(data: Any) -> list[StackedData]:
    """The stacks of `data`, in the order of their first data sets."""
    data = as_data_sets(data)
    if isinstance(data, list):
        return _from_list(data)
    entries, tree = jax.tree.flatten_with_path(_plain(Contents(data)))
    leaves = [x if is_key(x) or not np.ndim(x) else np.asarray(x) for _, x in entries]
    lengths = {
        f"data{jax.tree_util.keystr(path)}": len(x)
        for (path, _), x in zip(entries, leaves, strict=True)
        if np.ndim(x)
    }
    if not lengths:
        raise ArgumentError(f"data holds no arrays. {HOW_TO_PASS}")
    (first, count), *others = lengths.items()
    for name, length in others:
        if length != count:
            raise ArgumentError(
                f"The first axis of {first} has {count} entries, but that of {name} has {length}. "
                f"{HOW_TO_PASS}"
            )
    arrays = [x for x in leaves if np.ndim(x)]
    stack = StackedData(np.arange(count), tree, arrays, [None if np.ndim(x) else x for x in leaves])
    if count and all(map(_is_numeric, arrays)):
        return [stack]
    # Python may branch on a string, so only data sets with equal strings share a program.
    return _from_list([stack.assemble([x[row] for x in arrays]) for row in range(count)])


def _from_list(data_sets: list[Any]) -> list[StackedData]:
    if not data_sets:
        raise ArgumentError(f"data holds no data sets. {HOW_TO_PASS}")
    members: dict[Hashable, dict[int, list[Any]]] = {}
    doubted = set()
    with recorded_doubts() as doubts:
        for index, one in enumerate(data_sets):
            try:
                plain, labels = Contents(one).for_stacking()
                leaves, tree = jax.tree.flatten(plain)
                kind = tree, labels, *map(_signature, leaves)
            except Exception:  # it is raised again when this data set is sampled by itself
                leaves, kind = [object()], (jax.tree.structure(0), index)
            members.setdefault(kind, {})[index] = leaves
            if doubts:
                doubted.add(index)
                doubts.clear()
    return [_stacked(kind, found, data_sets, doubted) for kind, found in members.items()]


def _stacked(
    kind: Any, members: dict[int, list[Any]], data_sets: list[Any], doubted: set[int]
) -> StackedData:
    arrays: list[Any] = []
    shared, python_ints = [], []
    for column in zip(*members.values(), strict=True):
        # An integer that all share stays a Python value, as it may be a size.
        is_integer = isinstance(column[0], int)
        varies = len(set(column)) > 1 if is_integer else _is_numeric(column[0])
        shared.append(None if varies else column[0])
        if varies and is_integer:
            python_ints.append(len(arrays))
        if varies:
            arrays.append(jnp.stack(column) if is_key(column[0]) else np.array(column))
    return StackedData(
        indices=np.array(list(members)),
        tree=kind[0],
        arrays=arrays,
        shared=shared,
        originals=[data_sets[index] for index in members],
        python_ints=tuple(python_ints),
        doubted=tuple(row for row, index in enumerate(members) if index in doubted),
    )


def _plain(contents: Contents) -> Any:
    return contents.assemble(contents.inputs, Form())


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float) or (isinstance(leaf, int) and abs(leaf) < 2**63)


def _signature(leaf: Any) -> Any:
    """What must be equal between leaves that are stacked, or that one trace stands for."""
    if _is_numeric(leaf):
        return (leaf.shape, leaf.dtype) if isinstance(leaf, np.ndarray | jax.Array) else type(leaf)
    if isinstance(leaf, np.ndarray):
        return repr(leaf.tolist())
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return leaf
