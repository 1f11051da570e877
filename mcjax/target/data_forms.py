"""What the user's `data` hold, and the forms in which a function may be given them."""

import copy
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.errors import ArgumentError
from mcjax.jaxpr.tracing import uncommitted
from mcjax.target import tables
from mcjax.target.inspection.doubts import stepping_aside
from mcjax.target.inspection.traced import Input, concrete, is_key
from mcjax.target.stand_ins import stand_in


class Form(NamedTuple):
    """One way to hand `data` to a function. By default, arrays are inputs and the rest is kept.

    A tuple may be a shape or a sample, and only the function's use of it can tell. So a function
    gets another form only if it cannot be traced with the default, or would mean something else.

    Attributes:
        constant: arrays are NumPy constants, so that NumPy and Python may work on them.
        converted: tuples, lists with gaps, arrays of objects and sparse matrices are arrays too.
        untouched: the user's own objects, with all their methods.
        stand_ins: objects that do what the user's own do, and that JAX accepts as arrays.
    """

    constant: bool = False
    converted: bool = False
    untouched: bool = False
    stand_ins: bool = False


@dataclass(frozen=True)
class Omitted:
    """Takes the place of a column that no program can have as an input."""


class Contents:
    """The leaves of `data`, on the host.

    Attributes:
        inputs: the arrays and floats, which a program takes as inputs.
        is_series: for each leaf, whether it came from pandas.
        libraries: those of `tables.LIBRARIES` whose objects it holds.
    """

    def __init__(self, data: Any, is_stacked: bool = False) -> None:
        self._data, self._is_stacked = data, is_stacked
        self._objects = {k: x for k, x in _named_leaves(data)[0].items() if tables.library_of(x)}
        self.libraries = sorted({str(tables.library_of(x)) for x in self._objects.values()})
        opened = jax.tree.map(tables.as_table, data, is_leaf=is_number_list)
        self._given, self._tree = _named_leaves(opened)
        self._names = [f"data{path}" for path in self._given]
        self.is_series = list(map(tables.is_series, self._given.values()))
        self._leaves = list(map(_read_leaf, self._names, self._given.values()))
        self._slots = [i for i, leaf in enumerate(self._leaves) if _is_input(leaf)]
        self.inputs = [self._leaves[i] for i in self._slots]
        self.has_masks = any(map(np.ma.isMA, self._given.values()))

    @property
    def is_empty(self) -> bool:
        return self._data is None

    @property
    def is_convertible(self) -> bool:
        return bool(self._conversions)

    @functools.cached_property
    def disordered(self) -> tuple[str, str] | None:
        """The names of two leaves that have the same labels in different orders."""
        with stepping_aside():
            return tables.disordered(dict(zip(self._names, self._given.values(), strict=True)))
        return None

    def assemble(self, arrays: list[Any], form: Form) -> Any:
        """`data` in this form, with `arrays` in place of the inputs unless they are constant."""
        if form.untouched:
            return _map_in_order(lambda x: tables.copied(x, False), self._untouched)
        filled = dict(zip(self._slots, self._constants if form.constant else arrays, strict=True))
        leaves = [filled.get(i, x) for i, x in enumerate(self._leaves)]
        value = jax.tree.unflatten(self._tree, leaves)
        value = self._converted(value, form.constant) if form.converted else value
        return self._with_stand_ins(value) if form.stand_ins else value

    def for_stacking(self) -> tuple[Any, Any]:
        """`data` as arrays, and what else must be equal in data sets that share a program.

        Columns of text are left out, as a function that reads one is not given arrays.
        """
        pairs = zip(self._given.values(), self._leaves, strict=True)
        leaves = [Omitted() if tables.library_of(a) and not _is_input(b) else b for a, b in pairs]
        kinds = [type(x) for x in self._objects.values()]
        dims = [
            getattr(x, "dims", None)
            for x in self._given.values()
            if tables.library_of(x) == "xarray"
        ]
        return self._tree.unflatten(leaves), (*kinds, *dims, self.disordered)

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
        return [x if is_key(x) else np.array(x) for x in self.inputs]

    @functools.cached_property
    def _own(self) -> dict[str, Any]:
        return {path: tables.copied(x, True) for path, x in self._objects.items()}

    @functools.cached_property
    def _untouched(self) -> Any:
        own = {id(self._objects[path]): x for path, x in self._own.items()}

        def copied(leaf: Any) -> Any:
            if id(leaf) in own:
                return own[id(leaf)]
            if is_number_list(leaf) or (isinstance(leaf, jax.Array) and not is_key(leaf)):
                return np.array(leaf)
            return copy.deepcopy(leaf) if hasattr(leaf, "__array__") else leaf

        return _map_in_order(copied, self._data)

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
        def convert(path: str, node: Any) -> Any:
            array = self._conversions.get(path)
            if array is None:
                return node
            is_ready = constant or not isinstance(array, np.ndarray)
            return array if is_ready else jnp.asarray(array)

        return _map_down_to(self._conversions, convert, value)

    def _with_stand_ins(self, value: Any) -> Any:
        """NumPy's arrays get stand-ins too, so that a parameter may index them."""

        def replace(path: str, node: Any) -> Any:
            own = tables.copied(self._own[path], False) if path in self._own else node
            return stand_in(own, is_data=True)

        return _map_down_to(self._own, replace, value)


def _named_leaves(tree: Any) -> tuple[dict[str, Any], Any]:
    entries, structure = jax.tree.flatten_with_path(tree, is_leaf=is_number_list)
    return {jax.tree_util.keystr(path): leaf for path, leaf in entries}, structure


def _map_down_to(paths: Collection[str], function: Callable[[str, Any], Any], tree: Any) -> Any:
    """Map `function(path, node)` over the nodes at `paths`, and over the leaves elsewhere."""
    name = jax.tree_util.keystr
    return jax.tree.map_with_path(
        lambda path, node: function(name(path), node),
        tree,
        is_leaf=lambda path, _: name(path) in paths,
        is_leaf_takes_path=True,
    )


def _map_in_order(function: Callable[[Any], Any], tree: Any) -> Any:
    """As `jax.tree.map`, which would sort the keys of each dict."""

    def visit(node: Any) -> Any:
        if type(node) is dict:
            return {key: _map_in_order(function, x) for key, x in node.items()}
        return function(node)

    return jax.tree.map(visit, tree, is_leaf=lambda x: type(x) is dict or is_number_list(x))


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
    if tables.library_of(leaf):
        values = tables.values_of(leaf)
        # A table may well have columns that are never used, or only in their own library.
        return Omitted() if values is None or _is_too_wide(values) else values
    if is_key(leaf) or not (isinstance(leaf, list | float) or hasattr(leaf, "__array__")):
        return leaf
    array = tables.unmasked(leaf) if np.ma.is_masked(leaf) else np.asarray(leaf)
    if _is_too_wide(array):
        narrowed = jax.dtypes.canonicalize_dtype(array.dtype)
        raise ArgumentError(
            f"{name} has integers too large for {narrowed}. Subtract a typical value from them, "
            "or enable 64-bit types with jax.config.update('jax_enable_x64', True)."
        )
    return uncommitted(leaf) if isinstance(leaf, jax.Array | float | str) else array


def _is_too_wide(array: np.ndarray) -> bool:
    """Whether it has integers that JAX would cut short."""
    narrowed = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else None
    return narrowed not in (None, array.dtype) and (array.astype(narrowed) != array).any()


def _is_input(leaf: Any) -> bool:
    return tables.is_numeric(leaf) or isinstance(leaf, jax.Array | float)
