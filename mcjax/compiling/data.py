"""The user's `data`, split into what a program takes as input and what it is built from."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.errors import ArgumentError


@jax.tree_util.register_pytree_node_class
class Data:
    """A pytree whose leaves are the arrays and floats of the user's `data`.

    Integers, strings and other objects may be sizes or switches, so they stay Python values.
    """

    def __init__(self, arrays: list[Any], rebuild: Callable[[list[Any]], Any]) -> None:
        self.arrays, self._rebuild = arrays, rebuild

    @classmethod
    def read(cls, data: Any) -> "Data":
        """Check `data` and put its arrays on the device. Pandas and lists become arrays."""
        tables = jax.tree.map(_columns, data, is_leaf=is_number_list)
        entries, tree = jax.tree.flatten_with_path(tables, is_leaf=is_number_list)
        leaves = [_read_leaf("data" + jax.tree_util.keystr(path), x) for path, x in entries]
        slots = [i for i, leaf in enumerate(leaves) if _is_input(leaf)]
        fixed = [None if _is_input(leaf) else leaf for leaf in leaves]

        def rebuild(arrays: list[Any]) -> Any:
            filled = dict(zip(slots, arrays, strict=True))
            return jax.tree.unflatten(tree, [filled.get(i, leaf) for i, leaf in enumerate(fixed)])

        return cls(jax.device_put([leaves[i] for i in slots]), rebuild)

    @property
    def value(self) -> Any:
        """`data` as the user's functions see it."""
        return self._rebuild(self.arrays)

    def as_constants(self) -> "Data":
        """The same data as NumPy values that a trace captures, so that NumPy may work on them."""
        value = self._rebuild(jax.device_get(self.arrays))
        return Data([], lambda _: value)

    def bind(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` with `data` as its last argument, if there is any data."""
        value = self.value
        return function if value is None else lambda *args: function(*args, value)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.arrays, self._rebuild

    @classmethod
    def tree_unflatten(cls, rebuild: Any, arrays: Any) -> "Data":
        return cls(list(arrays), rebuild)


def is_number_list(value: Any) -> bool:
    """Whether `value` is a list of numbers, or a rectangular nest of them: an array as typed."""
    return isinstance(value, list) and _list_shape(value) is not None


def _list_shape(value: Any) -> tuple[int, ...] | None:
    if isinstance(value, int | float | np.number):
        return ()
    if not isinstance(value, list) or not value:
        return None
    shapes = {_list_shape(item) for item in value}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)


class _Table(dict):
    """A data frame's columns, by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"data has no column {name!r}") from None


jax.tree_util.register_pytree_with_keys(
    _Table,
    lambda table: ([(jax.tree_util.DictKey(k), v) for k, v in table.items()], tuple(table)),
    lambda names, columns: _Table(zip(names, columns, strict=True)),
)


def _columns(leaf: Any) -> Any:
    is_frame = hasattr(leaf, "columns") and hasattr(leaf, "to_numpy")
    return _Table((name, leaf[name]) for name in leaf.columns) if is_frame else leaf


def _read_leaf(name: str, leaf: Any) -> Any:
    if isinstance(leaf, np.integer | np.bool_):
        return leaf.item()
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    if not (isinstance(leaf, list | float) or hasattr(leaf, "__array__")):
        return leaf
    array = np.asarray(leaf)
    if np.ma.is_masked(leaf) or (array.dtype.kind in "fc" and np.isnan(array).any()):
        raise ArgumentError(
            f"{name} has missing (NaN or masked) values. Drop or fill them, or replace them "
            "with zeros and pass a boolean mask beside them."
        )
    narrowed = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else None
    if narrowed not in (None, array.dtype) and (array.astype(narrowed) != array).any():
        raise ArgumentError(
            f"{name} has integers too large for {narrowed}. Convert them to floats, or enable "
            "64-bit types with jax.config.update('jax_enable_x64', True)."
        )
    return leaf if isinstance(leaf, jax.Array | float | str) else array


def _is_input(leaf: Any) -> bool:
    is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    return is_numeric or isinstance(leaf, jax.Array | float)
