"""What the user's `data` hold, and the forms in which a function may be given them."""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.errors import ArgumentError
from mcjax.jaxpr.tracing import uncommitted
from mcjax.target import tables
from mcjax.target.inspection.doubts import stepping_aside
from mcjax.target.inspection.traced import Input, concrete, is_key


class Form(NamedTuple):
    """One way to hand `data` to a function. By default, arrays are inputs and the rest is kept.

    A tuple may be a shape or a sample, and only the function's use of it can tell. So a function
    gets another form only if it cannot be traced with the default.

    Attributes:
        constant: arrays are NumPy constants, so that NumPy and Python may work on them.
        converted: tuples, lists with gaps, arrays of objects and sparse matrices are arrays too.
        untouched: the user's own objects, with all their methods.
    """

    constant: bool = False
    converted: bool = False
    untouched: bool = False


class Contents:
    """The leaves of `data`, on the host.

    Attributes:
        inputs: the arrays and floats, which a program takes as inputs.
        is_series: for each leaf, whether it came from pandas.
    """

    def __init__(self, data: Any, is_stacked: bool = False) -> None:
        self._data, self._is_stacked = data, is_stacked
        opened = jax.tree.map(tables.as_table, data, is_leaf=is_number_list)
        entries, self._tree = jax.tree.flatten_with_path(opened, is_leaf=is_number_list)
        self._names = ["data" + jax.tree_util.keystr(path) for path, _ in entries]
        named = {name: x for name, (_, x) in zip(self._names, entries, strict=True)}
        with stepping_aside():
            tables.check_row_order({k: x for k, x in named.items() if tables.is_series(x)})
        self.is_series = [tables.is_series(x) for _, x in entries]
        self._leaves = [_read_leaf(k, x) for k, (_, x) in zip(self._names, entries, strict=True)]
        self._slots = [i for i, leaf in enumerate(self._leaves) if _is_input(leaf)]
        self.inputs = [self._leaves[i] for i in self._slots]
        self.has_methods = any(self.is_series) or any(np.ma.isMA(x) for _, x in entries)

    @property
    def is_empty(self) -> bool:
        return self._data is None

    @property
    def is_convertible(self) -> bool:
        return bool(self._conversions)

    def assemble(self, arrays: list[Any], form: Form) -> Any:
        """`data` in this form, with `arrays` in place of the inputs unless they are constant."""
        if form.untouched:
            return self._untouched
        filled = dict(zip(self._slots, self._constants if form.constant else arrays, strict=True))
        leaves = [filled.get(i, x) for i, x in enumerate(self._leaves)]
        value = jax.tree.unflatten(self._tree, leaves)
        return self._converted(value, form.constant) if form.converted else value

    def described(self) -> list[Input]:
        """The inputs, as the checks of a trace know them."""
        return [
            Input(concrete(self._leaves[i]), self._names[i], self.is_series[i], self._is_stacked)
            for i in self._slots
        ]

    def not_finite(self, form: Form, ignored: set[str]) -> tuple[list[str], list[str]]:
        """The names of the arrays with missing values, and of those with infinite ones."""
        arrays = {x.name: x.value for x in self.described() if x.name and x.name not in ignored}
        if form.converted:
            arrays |= {f"data{name}": concrete(x) for name, x in self._conversions.items()}
        floats = {k: np.asarray(x) for k, x in arrays.items() if np.asarray(x).dtype.kind in "fc"}
        doubtful = {name: x for name, x in floats.items() if not np.isfinite(x).all()}
        missing = [name for name, x in doubtful.items() if np.isnan(x).any()]
        return missing, [name for name, x in doubtful.items() if np.isinf(x).any()]

    @functools.cached_property
    def rounded(self) -> list[Any]:
        """The inputs as NumPy arrays, in the types that a program would get them in."""
        with jax.core.eval_context():
            return jax.device_get(jax.device_put(self.inputs))

    # These are copies, so that a later change to the user's objects cannot reach a run.
    @functools.cached_property
    def _constants(self) -> list[Any]:
        copies = [x if is_key(x) else np.array(x) for x in self.inputs]
        pairs = zip(self._slots, copies, strict=True)
        return [x.view(tables.Column) if self.is_series[i] else x for i, x in pairs]

    @functools.cached_property
    def _untouched(self) -> Any:
        def copied(leaf: Any) -> Any:
            if is_number_list(leaf):
                return np.array(leaf)
            return copy.deepcopy(leaf) if hasattr(leaf, "__array__") else leaf

        return jax.tree.map(copied, self._data, is_leaf=is_number_list)

    @functools.cached_property
    def _conversions(self) -> dict[str, Any]:
        """The arrays that stand for other things in a converted form, by their paths."""

        def is_whole(node: Any) -> bool:
            return tables.as_jax_array(node) is not None

        plain = self.assemble(self.inputs, Form())
        entries = jax.tree.flatten_with_path(plain, is_leaf=is_whole)[0]
        arrays = {jax.tree_util.keystr(path): tables.as_jax_array(x) for path, x in entries}
        return {path: x for path, x in arrays.items() if x is not None}

    def _converted(self, value: Any, constant: bool) -> Any:
        def is_converted(path: Any, _: Any) -> bool:
            return jax.tree_util.keystr(path) in self._conversions

        def convert(path: Any, node: Any) -> Any:
            array = self._conversions.get(jax.tree_util.keystr(path))
            if array is None:
                return node
            is_ready = constant or not isinstance(array, np.ndarray)
            return array if is_ready else jnp.asarray(array)

        return jax.tree.map_with_path(convert, value, is_leaf=is_converted, is_leaf_takes_path=True)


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


def _read_leaf(name: str, leaf: Any) -> Any:
    if isinstance(leaf, np.integer | np.bool_):
        return leaf.item()
    if is_key(leaf) or not (isinstance(leaf, list | float) or hasattr(leaf, "__array__")):
        return leaf
    array = tables.unmasked(leaf) if np.ma.is_masked(leaf) else np.asarray(leaf)
    narrowed = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else None
    if narrowed not in (None, array.dtype) and (array.astype(narrowed) != array).any():
        raise ArgumentError(
            f"{name} has integers too large for {narrowed}. Subtract a typical value from them, "
            "or enable 64-bit types with jax.config.update('jax_enable_x64', True)."
        )
    return uncommitted(leaf) if isinstance(leaf, jax.Array | float | str) else array


def _is_input(leaf: Any) -> bool:
    is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    return is_numeric or isinstance(leaf, jax.Array | float)
