"""Read what people keep data in: pandas, masked arrays, tuples and SciPy's sparse matrices.

None of those packages is imported here unless the data show that the user has it.
"""

import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.target.inspection.doubts import doubt
from mcjax.target.user_code import Fault


class AmbiguousSpread(Fault):
    """`std` or `var` was called with no `ddof` on an array that stands for a pandas series."""

    def __init__(self, method: str, name: str) -> None:
        super().__init__(
            f"calls .{method}() on {name}, which came from pandas and is now an array. Pandas "
            f"divides by n - 1 there, and an array by n. Write .{method}(ddof=1) for the first, "
            f"or .{method}(ddof=0) for the second."
        )


class Columns(dict):
    """A data frame's columns, by key or by attribute. A list of keys gives a matrix."""

    def __getitem__(self, key: Any) -> Any:
        if not (isinstance(key, list) and key):
            return super().__getitem__(key)
        columns = [self[name] for name in key]
        if any(isinstance(column, jax.Array) for column in columns):
            return jnp.stack(columns, axis=1)
        return np.stack(columns, axis=1).view(Column)

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"data has no column {name!r}") from None


jax.tree_util.register_pytree_with_keys(
    Columns,
    lambda table: ([(jax.tree_util.DictKey(k), v) for k, v in table.items()], tuple(table)),
    lambda names, columns: Columns(zip(names, columns, strict=True)),
)


class Column(np.ndarray):
    """A series as a NumPy array, whose `std` and `var` must be told what to divide by."""

    def std(self, *args: Any, **options: Any) -> Any:
        return self._spread("std", args, options)

    def var(self, *args: Any, **options: Any) -> Any:
        return self._spread("var", args, options)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(Column)

    def _spread(self, method: str, args: Any, options: dict[str, Any]) -> Any:
        if not options.keys() & {"ddof", "correction"}:
            raise AmbiguousSpread(method, "a column of data")
        return getattr(np.asarray(self), method)(*args, **options)


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and not is_frame(value)


def as_table(value: Any) -> Any:
    return Columns((name, value[name]) for name in value.columns) if is_frame(value) else value


def unmasked(array: np.ma.MaskedArray) -> np.ndarray:
    """A masked array with NaN for its masked entries, which turns integers into floats."""
    kind = array.dtype.kind
    dtype = array.dtype if kind in "fc" else float if kind in "biu" else object
    return np.ma.filled(array.astype(dtype), np.nan)


def as_jax_array(value: Any) -> Any:
    """What JAX can compute with in place of `value`, or None if it holds more than numbers.

    This is for tuples, lists with gaps, arrays of objects and SciPy's sparse matrices. A gap
    becomes NaN.
    """
    scipy_sparse = sys.modules.get("scipy.sparse")
    if scipy_sparse and scipy_sparse.issparse(value):
        from jax.experimental.sparse import BCOO

        with jax.core.eval_context():
            return BCOO.from_scipy_sparse(value)
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    if not (is_objects or type(value) in (list, tuple)) or not _holds_numbers(value):
        return None
    items = np.array(value, object)
    entries = [np.nan if _is_gap(item) else item for item in items.flat]
    if all(map(_is_gap, items.flat)) or not all(map(_is_number, entries)):
        return None
    array = np.array(entries).reshape(items.shape)
    return array.astype(float) if array.dtype == object else array


def check_row_order(series: dict[str, Any]) -> None:
    """Doubt series that pandas would pair by label, as arrays are paired by position."""
    indexes: dict[int, list[tuple[str, Any]]] = {}
    for name, one in series.items():
        others = indexes.setdefault(len(one), [])
        if any(one.index.equals(index) for _, index in others):
            continue
        for other, index in others:
            if index.is_unique and index.isin(one.index).all():
                doubt(
                    "Order of rows",
                    f"{other} and {name} have the same labels in different orders. They are read "
                    "as arrays, which pair rows by position and not by label. Give them one "
                    "order with .sort_index(), or pass .to_numpy() of each if the positions match.",
                )
                return
        others.append((name, one.index))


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
