"""How deferred arrays reach the user: in a result's draws, and as xarray's data."""

import functools
import math
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from mcjax._util import memory
from mcjax.target.deferred import DeferredArray

# So many values take about a tenth of a second to compute, which is not worth putting off.
EAGER_VALUES = 2**23


def is_worth_deferring(array: Any) -> bool:
    return isinstance(array, DeferredArray) and math.prod(array.shape) > EAGER_VALUES


def as_draws(tree: Any) -> Any:
    """A pytree with deferred arrays, as the user gets it.

    JAX pairs a dict only with one of exactly its class. So the draws put off their values only if
    they are more than a run could have kept in memory.
    """
    large = filter(is_worth_deferring, jax.tree.leaves(tree))
    nbytes = sum(math.prod(x.shape) * x.dtype.itemsize for x in large)
    if type(tree) is dict and nbytes > memory.DRAWS_SHARE * memory.limit():
        return LazyDraws(tree)
    return jax.tree.map(_computed, tree)


def _computed(array: Any) -> np.ndarray:
    """A large array is mapped from a nameless file, so it takes memory only where it is read."""
    if is_worth_deferring(array):
        with suppress(OSError), tempfile.TemporaryFile() as file:  # the disk may have no room
            for block in array.checked(array.blocks()):
                file.write(np.ascontiguousarray(block, array.dtype).data)
            file.flush()
            return np.asarray(np.memmap(file, array.dtype, "c", shape=array.shape))
    return np.asarray(array)


class LazyDraws(dict[Any, Any]):
    """A dict of draws, some of which become NumPy arrays when they are first read."""

    def __getitem__(self, key: Any) -> Any:
        self[key] = value = jax.tree.map(np.asarray, super().__getitem__(key))
        return value

    def __iter__(self) -> Iterator[Any]:
        # Python copies the raw values of a dict, as in `{**draws}`, unless it has this method.
        return super().__iter__()

    get, items, values = Mapping.get, Mapping.items, Mapping.values  # type: ignore[assignment]

    def pop(self, key: Any, *default: Any) -> Any:
        self.get(key)
        return super().pop(key, *default)

    def __reduce__(self) -> Any:
        return dict, (dict(self),)


def _flatten(draws: LazyDraws) -> Any:
    keys = tuple(sorted(draws))
    return [(jax.tree_util.DictKey(key), draws[key]) for key in keys], keys


def _unflatten(keys: Any, values: Any) -> Any:
    return dict(zip(keys, values, strict=True))


jax.tree_util.register_pytree_with_keys(LazyDraws, _flatten, _unflatten)


def for_xarray(array: DeferredArray) -> Any:
    """Data that xarray treats as it does a variable in a file: it reads the parts that are used."""
    from xarray.core import indexing

    if not is_worth_deferring(array):
        return np.asarray(array)
    lazy: Any = indexing.LazilyIndexedArray(_backend_class()(array))
    lazy = indexing.CopyOnWriteArray(lazy)
    return indexing.MemoryCachedArray(lazy)


@functools.cache
def _backend_class() -> Any:
    from xarray.backends import BackendArray
    from xarray.core import indexing

    class DeferredBackend(BackendArray):
        def __init__(self, array: DeferredArray) -> None:
            self._array, self.shape, self.dtype = array, array.shape, array.dtype

        def __getitem__(self, key: Any) -> Any:
            basic = indexing.IndexingSupport.BASIC
            return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

        def __deepcopy__(self, _: Any) -> "DeferredBackend":
            return self

        def __reduce__(self) -> Any:
            return indexing.as_indexable, (np.asarray(self._array),)

        def _read(self, key: tuple[Any, ...]) -> np.ndarray:
            return self._array[key]

    return DeferredBackend
