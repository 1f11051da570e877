"""Stand-ins that let JAX compute with data frames, series and labelled arrays.

JAX refuses those objects, and their libraries refuse JAX's. A stand-in imitates nothing. It hands
every operation to the user's own object, and wraps the result in a new stand-in. Only in an
operation with a JAX array, or in one that the library refuses, is it the array of its values.
"""

import inspect
import operator
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.target import tables
from mcjax.target.watch import Watch, current_watch, same_result

# The code of these packages is written for arrays, so to it a stand-in is a plain one.
_ARRAY_CODE = {"jax", "jaxlib", "numpy", "scipy", "numpyro", *tables.LIBRARIES}
_TYPE_CHECKERS = {"mcjax", "abc", "functools", "inspect"}
_ARRAY_ATTRIBUTES = {"shape", "ndim", "size", "dtype"}
_ARITHMETIC = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"
_COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"
_UNCHANGED = "data cannot be changed in place inside a function that mixes them with JAX"


class StandIn:
    """For an object that is no array of numbers, such as a column of text or a `groupby`."""

    _own: Any = None

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` reads this, so that the user's own code can ask what kind its data are."""
        frame: Any = sys._getframe(1)
        while frame.f_globals is globals() and frame.f_code.co_name == "__getattribute__":
            frame = frame.f_back
        if _package(frame) in _ARRAY_CODE | _TYPE_CHECKERS or not tables.library_of(self._own):
            return type(self)
        if watch := current_watch.get():
            watch.differs = True
        return type(self._own)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _attribute(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_own":
            object.__setattr__(self, name, value)
        else:
            _apply(setattr, self, name, value)

    def __setitem__(self, key: Any, value: Any) -> None:
        is_table = isinstance(self, TableStandIn)
        if _has_jax(value) or not (is_table or isinstance(_own(self), np.ndarray)):
            raise TypeError(_UNCHANGED)
        _apply(operator.setitem, self, key, value)

    def __getitem__(self, key: Any) -> Any:
        if _is_array_code(self):
            return _plain(self)[key]
        return _apply(operator.getitem, self, key)

    def __iter__(self) -> Iterator[Any]:
        return iter(_plain(self) if _is_array_code(self) else _apply(list, self))

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return _apply(operator.call, self, *args, **keywords)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(_values(self), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
        return _numpy(getattr(ufunc, method), _is_array_code(self), args, keywords)

    def __array_function__(self, function: Any, _: Any, args: Any, keywords: Any) -> Any:
        return _numpy(function, _is_array_code(self), args, keywords)

    def __jax_array__(self) -> Any:
        # JAX's functions give plain arrays, but an operator would have kept the labels.
        is_operator = sys._getframe(1).f_globals["__name__"].endswith("array_methods")
        return _marked(self) if is_operator else _values(self)

    def __repr__(self) -> str:
        return repr(_own(self))


class TableStandIn(StandIn):
    """For a table in `data`. JAX's transformations, such as `scan`, see its `Columns`."""


class ArrayStandIn(StandIn, np.ndarray):
    """For an array of numbers. It is a NumPy array, as JAX accepts those everywhere."""

    __array__ = np.ndarray.__array__  # type: ignore[assignment]

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or name in _ARRAY_ATTRIBUTES:
            return object.__getattribute__(self, name)
        return getattr(_plain(self), name) if _is_array_code(self) else _attribute(self, name)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{type(_own(self)).__name__!r} object has no attribute {name!r}")

    def __arrow_array__(self, type: Any = None) -> Any:
        return sys.modules["pyarrow"].array(_own(self), type)


jax.tree_util.register_pytree_with_keys(
    TableStandIn,
    lambda table: tables.keyed_columns(_plain(table)),
    tables.from_columns,  # type: ignore[arg-type]
)


def stand_in(value: Any, is_data: bool = False) -> Any:
    """A stand-in for a library's object or a NumPy array. A table stays one if it `is_data`."""
    is_array = type(value) is np.ndarray and tables.is_numeric(value)
    if not (is_array or tables.library_of(value)):
        return value
    is_table = tables.column_names(value) is not None
    values = value if is_array else None if is_table and is_data else tables.values_of(value)
    made: Any
    if values is not None and tables.is_numeric(values):
        made = (values if is_array else values.copy()).view(ArrayStandIn)
    else:
        made = TableStandIn() if is_table else StandIn()
    made._own = value
    return made


def own_objects(tree: Any) -> Any:
    """`tree` with the user's own objects in place of stand-ins, for code that runs outside JAX."""
    if not any(map(is_stand_in, jax.tree.leaves(tree, is_leaf=is_stand_in))):
        return tree
    if watch := current_watch.get():
        watch.differs = True
    return jax.tree.map(lambda x: _own(x) if is_stand_in(x) else x, tree, is_leaf=is_stand_in)


def as_arrays(tree: Any) -> Any:
    """What a function returned, with plain arrays for stand-ins and for a library's arrays."""

    def plain(leaf: Any) -> Any:
        own = _own(leaf) if is_stand_in(leaf) else leaf
        library = tables.library_of(own)
        if library == "xarray" and isinstance(getattr(own, "data", None), jax.Array):
            return own.data
        values = tables.values_of(own) if library else None
        return own if values is None else values

    return jax.tree.map(plain, tree, is_leaf=is_stand_in)


def is_stand_in(value: Any) -> bool:
    return isinstance(value, StandIn)


def _apply(operation: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """The library's result of an operation, or that of plain arrays if the library has none."""

    def on(convert: Callable[[Any], Any]) -> Any:
        return operation(*_mapped(convert, args), **_mapped(convert, keywords))

    if _has_jax([args, keywords]):
        return on(_in_jax)
    watch = current_watch.get()
    try:
        result = on(_own)
    except Exception as error:
        if watch:
            watch.computes |= not _is_selection(operation, args)
        for convert in _plain, _values, _in_jax:
            with suppress(Exception):
                result = on(convert)
                if watch and isinstance(error, KeyError):
                    watch.lookups.add("position")
                return _wrapped(result, is_numpy_wrapped=True)
        raise
    if watch:
        # A method of an array may work in place, as `sort` does, where the library's does not.
        convert = _plain_copy if hasattr(operation, "method") else _plain
        _compare(watch, operation, args, result, lambda: on(convert))
    return _wrapped(result, is_numpy_wrapped=any(_is_numpy(x) for x in args))


def _compare(watch: Watch, operation: Any, args: Any, result: Any, plain: Any) -> None:
    """Note whether plain arrays would give the library's `result`."""
    watch.computes |= not _is_selection(operation, args)
    try:
        with np.errstate(all="ignore"):
            if same_result(result, plain()):
                return
    except Exception:
        watch.differs = True
        return
    watch.differs = True
    if operation is operator.getitem and isinstance(args[0], ArrayStandIn):
        watch.lookups.add("label")
    watch.method = watch.method or getattr(operation, "method", None)


def _is_selection(operation: Any, args: Any) -> bool:
    """Whether an operation takes columns from a table, or asks for a length."""
    if operation in (getattr, operator.getitem):
        return isinstance(args[0], TableStandIn) and not is_stand_in(args[1])
    return operation is len


def _attribute(holder: StandIn, name: str) -> Any:
    found = inspect.getattr_static(_own(holder), name, None) or getattr(np.ndarray, name, None)
    is_unknown = isinstance(holder, TableStandIn) and not hasattr(type(_own(holder)), name)
    if is_unknown and name in (tables.column_names(_own(holder)) or ()):
        return _apply(operator.getitem, holder, name)
    if is_unknown or not callable(found) or inspect.isclass(found):
        return _apply(getattr, holder, name)

    def operation(target: Any, *args: Any, **keywords: Any) -> Any:
        return getattr(target, name)(*args, **keywords)

    def method(*args: Any, **keywords: Any) -> Any:
        result = _apply(operation, holder, *args, **keywords)
        if isinstance(holder, ArrayStandIn) and not same_result(_own(holder), _plain(holder)):
            raise TypeError(_UNCHANGED)
        return result

    operation.method = name  # type: ignore[attr-defined]
    return method


def _numpy(function: Any, is_array_code: bool, args: Any, keywords: Any) -> Any:
    if is_array_code:
        return function(*_mapped(_values, args), **_mapped(_values, keywords))
    if any(map(is_stand_in, jax.tree.leaves(keywords.get("out"), is_leaf=is_stand_in))):
        raise TypeError(_UNCHANGED)
    return _apply(function, *args, **keywords)


def _binary(operation: Callable[..., Any], is_reflected: bool) -> Callable[..., Any]:
    def method(self: StandIn, other: Any) -> Any:
        operands = (other, self) if is_reflected else (self, other)
        if isinstance(other, jax.Array):
            return operation(*_mapped(_marked, operands))
        if _is_array_code(self):
            return operation(*_mapped(_values, operands))
        if (watch := current_watch.get()) and is_stand_in(other):
            watch.note_pairing(*map(_own, operands))
        return _apply(operation, *operands)

    return method


def _forwarded(operation: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: StandIn, *args: Any) -> Any:
        if _is_array_code(self):
            return operation(_plain(self), *args)
        return _apply(operation, self, *args)

    return method


for _name in (*_ARITHMETIC, *_COMPARISONS):
    _operation = getattr(operator, f"__{_name}__")
    setattr(StandIn, f"__{_name}__", _binary(_operation, False))
    if _name in _ARITHMETIC:
        setattr(StandIn, f"__i{_name}__", _binary(_operation, False))
        setattr(StandIn, f"__r{_name}__", _binary(_operation, True))
for _operation in operator.neg, operator.pos, operator.invert, operator.contains, abs, round:
    setattr(StandIn, f"__{_operation.__name__}__", _forwarded(_operation))
for _operation in len, bool, int, float:
    setattr(StandIn, f"__{_operation.__name__}__", _forwarded(_operation))


def _own(value: StandIn) -> Any:
    """The user's object. A view that NumPy made of a stand-in has none, and is a plain array."""
    return _plain(value) if value._own is None else value._own


def _plain(value: Any) -> Any:
    """What a function gets in place of the object when it is given arrays."""
    if isinstance(value, ArrayStandIn):
        return np.ndarray.view(value, np.ndarray)
    if isinstance(value, TableStandIn):
        columns = tables.as_table(value._own).items()
        return tables.Columns((name, tables.values_of(column)) for name, column in columns)
    return _values(value)


def _plain_copy(value: Any) -> Any:
    return _plain(value).copy()


def _values(value: Any) -> np.ndarray:
    values = _plain(value) if isinstance(value, ArrayStandIn) else tables.values_of(value._own)
    if values is None:
        kind = type(value._own).__name__
        raise TypeError(f"a {kind} is no array, so it cannot be combined with one")
    return values


def _in_jax(value: StandIn) -> jax.Array:
    return jnp.asarray(_values(value))


def _marked(value: StandIn) -> jax.Array:
    watch, own = current_watch.get(), _own(value)
    return watch.mark(own, _values(value)) if watch and tables.library_of(own) else _in_jax(value)


def _wrapped(result: Any, is_numpy_wrapped: bool) -> Any:
    if type(result) in (list, tuple):
        return type(result)(_wrapped(x, is_numpy_wrapped) for x in result)
    is_array = tables.library_of(result) or is_numpy_wrapped
    return stand_in(result) if is_array and not _is_label(result) else result


def _is_label(value: Any) -> bool:
    """Whether it is a single value that is no number, such as a date or a dtype."""
    has_own_hash = type(value).__hash__ not in (None, object.__hash__)
    return has_own_hash and tables.values_of(value) is None


def _mapped(convert: Callable[[Any], Any], nest: Any) -> Any:
    if type(nest) in (list, tuple):
        return type(nest)(_mapped(convert, x) for x in nest)
    if type(nest) is dict:
        return {key: _mapped(convert, x) for key, x in nest.items()}
    return convert(nest) if is_stand_in(nest) else nest


def _has_jax(nest: Any) -> bool:
    if type(nest) in (list, tuple, dict):
        return any(map(_has_jax, nest.values() if type(nest) is dict else nest))
    return isinstance(nest, jax.Array)


def _is_numpy(value: Any) -> bool:
    return isinstance(value, ArrayStandIn) and isinstance(_own(value), np.ndarray)


def _is_array_code(value: StandIn) -> bool:
    """Whether the caller of a method of `value` is code that should see a plain array."""
    return isinstance(value, ArrayStandIn) and _package(sys._getframe(2)) in _ARRAY_CODE


def _package(frame: Any) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]
