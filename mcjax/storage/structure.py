"""Describe a pytree's containers in JSON, and rebuild them without any class of the user's."""

import collections
import copyreg
import functools
import keyword
from typing import Any

import jax

LEAF = "leaf"


def describe(node: Any) -> Any:
    """The containers of `node`, in the order in which JAX flattens them."""
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        return LEAF
    entries, _ = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    keys = [_key(path[0]) for path, _ in entries]
    items = [describe(child) for _, child in entries]
    if type(node) in (list, tuple):
        return {"type": type(node).__name__, "items": items}
    if not isinstance(node, dict) and all(map(_is_field, keys)):
        return {"type": "record", "name": type(node).__name__, "keys": keys, "items": items}
    return {"type": "dict" if type(node) is dict else "ordered", "keys": keys, "items": items}


def rebuild(description: Any) -> Any:
    """A pytree that flattens as the described one did, with zeros for leaves."""
    if description is None or description == LEAF:
        return None if description is None else 0
    kind, items = description["type"], [rebuild(item) for item in description["items"]]
    if kind in ("list", "tuple"):
        return items if kind == "list" else tuple(items)
    keys = description["keys"]
    if kind == "record":
        return _record(description["name"], tuple(keys))(*items)
    pairs = zip(keys, items, strict=True)
    # Keys that had to be stored as text may sort differently from the originals.
    is_sorted = len(set(map(type, keys))) < 2 and keys == sorted(keys)
    return dict(pairs) if kind == "dict" and is_sorted else collections.OrderedDict(pairs)


def _key(entry: Any) -> str | int:
    key = next((getattr(entry, x) for x in ("key", "name", "idx") if hasattr(entry, x)), entry)
    return key if type(key) in (str, int) else str(key)


def _is_field(key: Any) -> bool:
    return (
        isinstance(key, str) and key.isidentifier() and not keyword.iskeyword(key) and key[0] != "_"
    )


class _RecordType(type):
    """The type of the stand-ins, which pickle by name and fields since no module holds them."""


@functools.cache
def _record(name: str, fields: tuple[str, ...]) -> Any:
    """A named tuple that stands in for a class of the user's."""
    base: Any = collections.namedtuple("Record", fields)  # type: ignore[misc]
    return _RecordType(name, (base,), {"__slots__": ()})


copyreg.pickle(_RecordType, lambda cls: (_record, (cls.__name__, cls._fields)))  # type: ignore
