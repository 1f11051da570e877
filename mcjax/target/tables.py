"""Read the objects of pandas, polars, xarray, pyarrow and narwhals: their values and their labels.

None of those packages is imported here. An object is known by the module of its class.
"""

import copy
import functools
import numbers
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

LIBRARIES = ("pandas", "polars", "xarray", "pyarrow", "narwhals")


class Columns(dict):
    """A table's columns as arrays, by key or by attribute. A list of keys gives a matrix."""

    def __getitem__(self, key: Any) -> Any:
        if not (isinstance(key, list) and key):
            return super().__getitem__(key)
        columns = [self[name] for name in key]
        is_jax = any(isinstance(column, jax.Array) for column in columns)
        return (jnp if is_jax else np).stack(columns, axis=-1)

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"data has no column {name!r}") from None

    def __len__(self) -> int:
        """As in pandas, a table counts its rows, and a single row counts its entries."""
        shapes = [getattr(column, "shape", ()) for column in self.values()]
        return next((shape[0] for shape in shapes if shape), len(shapes))


def keyed_columns(table: Columns) -> tuple[list[Any], tuple[Any, ...]]:
    return [(jax.tree_util.DictKey(k), v) for k, v in table.items()], tuple(table.keys())


def from_columns(names: tuple[Any, ...], columns: Any) -> Columns:
    return Columns(zip(names, columns, strict=True))


jax.tree_util.register_pytree_with_keys(Columns, keyed_columns, from_columns)


class LabelledAxis(NamedTuple):
    """The name of an axis in xarray, and a pandas index of its labels. Each may be None."""

    name: Any = None
    labels: Any = None

    def is_shuffle_of(self, other: "LabelledAxis") -> bool:
        """Whether both have the same labels, in different orders."""
        if not self.differs_from(other) or len(self.labels) != len(other.labels):
            return False
        return bool(self.labels.is_unique and self.labels.isin(other.labels).all())

    def differs_from(self, other: "LabelledAxis") -> bool:
        """Whether both have labels, by which their library would pair other entries."""
        if self.labels is None or other.labels is None or self.name != other.name:
            return False
        return not self.labels.equals(other.labels)


def library_of(value: Any) -> str | None:
    """The library that `value` belongs to. One that imitates pandas counts as pandas."""
    return _library_of_class(type(value))  # type: ignore[arg-type]


@functools.lru_cache(256)
def _library_of_class(kind: type) -> str | None:
    packages = (str(base.__module__).partition(".")[0] for base in kind.__mro__)
    is_imitation = hasattr(kind, "iloc") or (hasattr(kind, "to_numpy") and hasattr(kind, "columns"))
    return next((x for x in packages if x in LIBRARIES), "pandas" if is_imitation else None)


def column_names(value: Any) -> list[Any] | None:
    """Those of a data frame, an Arrow table or an xarray data set. None for anything else."""
    kind, library = type(value), library_of(value)
    if library == "xarray":
        return list(value.variables) if hasattr(kind, "data_vars") else None
    if library == "pyarrow":
        return value.column_names if hasattr(kind, "column_names") else None
    is_frame = library and hasattr(kind, "to_numpy") and hasattr(kind, "columns")
    return list(value.columns) if is_frame else None


def is_series(value: Any) -> bool:
    """Whether `value` is a series of pandas."""
    return hasattr(type(value), "iloc") and not hasattr(type(value), "columns")


def as_table(value: Any) -> Any:
    """The `Columns` of a table, which are still its library's objects. Anything else is kept."""
    names = column_names(value)
    return value if names is None else Columns((name, value[name]) for name in names)


def values_of(value: Any) -> np.ndarray | None:
    """A library's object as an array with NaN for what is missing, or None if it is no array."""
    if library_of(value) == "pyarrow" and hasattr(value, "as_py"):
        value = value.as_py()
    elif not hasattr(type(value), "__array__"):
        return None
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    converted = as_numbers(array) if array.dtype == object else None
    return array if converted is None else converted


def is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def axes_of(value: Any) -> tuple[LabelledAxis, ...]:
    """The axes of an array or a data frame. It is empty if its library gives them no labels."""
    library = library_of(value)
    if library == "narwhals" and hasattr(value, "to_native"):
        return axes_of(value.to_native())
    if library == "xarray" and isinstance(getattr(value, "dims", None), tuple):
        return tuple(
            LabelledAxis(name, getattr(value, "indexes", {}).get(name)) for name in value.dims
        )
    if library == "pandas" and hasattr(type(value), "iloc"):
        return tuple(LabelledAxis(None, labels) for labels in getattr(value, "axes", ()))
    return ()


def disordered(named: dict[str, Any]) -> tuple[str, str] | None:
    """The names of two objects that have the same labels, or the same dims, in different orders."""
    seen: dict[Any, list[tuple[str, LabelledAxis]]] = {}
    orders: dict[frozenset[Any], tuple[str, list[Any]]] = {}
    for name, value in named.items():
        axes = axes_of(value)
        if dims := [axis.name for axis in axes if axis.name is not None]:
            other, order = orders.setdefault(frozenset(dims), (name, dims))
            if order != dims:
                return other, name
        for axis in (axis for axis in axes if axis.labels is not None):
            others = seen.setdefault((axis.name, len(axis.labels)), [])
            if all(axis.differs_from(known) for _, known in others):
                for other, known in others:
                    if known.is_shuffle_of(axis):
                        return other, name
                others.append((name, axis))
    return None


def copied(value: Any, deep: bool) -> Any:
    """A copy of a library's object, unless it cannot be changed or holds no data itself."""
    if not (library_of(value) and hasattr(type(value), "__deepcopy__")):
        return value
    return copy.deepcopy(value) if deep else copy.copy(value)


def unmasked(array: np.ma.MaskedArray) -> np.ndarray:
    """A masked array with NaN for its masked entries, which turns integers into floats."""
    kind = array.dtype.kind
    dtype = array.dtype if kind in "fc" else float if kind in "biu" else object
    return np.ma.filled(array.astype(dtype), np.nan)


def as_jax_array(value: Any) -> Any:
    """What JAX can compute with in place of `value`, or None if it holds more than numbers.

    This is for tuples, lists with gaps, arrays of objects and SciPy's sparse matrices.
    """
    scipy_sparse = sys.modules.get("scipy.sparse")
    if scipy_sparse and scipy_sparse.issparse(value):
        from jax.experimental.sparse import BCOO

        with jax.core.eval_context():
            return BCOO.from_scipy_sparse(value)
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return as_numbers(value) if is_objects or type(value) in (list, tuple) else None


def as_numbers(value: Any) -> np.ndarray | None:
    """A nest of Python's numbers as an array with NaN for a gap, or None if it holds more."""
    if not _holds_numbers(value):
        return None
    items = np.array(value, object)
    entries = [np.nan if _is_gap(item) else item for item in items.flat]
    if all(map(_is_gap, items.flat)) or not all(map(_is_number, entries)):
        return None
    array = np.array(entries).reshape(items.shape)
    return array.astype(float) if array.dtype == object else array


def _holds_numbers(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_holds_numbers, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return all(map(_holds_numbers, value.flat))
    return _is_gap(value) or _is_number(value)


def _is_number(item: Any) -> bool:
    return isinstance(item, numbers.Number | np.bool_)


def _is_gap(item: Any) -> bool:
    return item is None or item is getattr(sys.modules.get("pandas"), "NA", None)
