"""Take any state apart into JSON and arrays named by path, and put it together again.

Nothing that is stored names a class. A dataclass or a NamedTuple is restored as the class of
whatever stands at the same path in a template, which the running release has built afresh.
"""

import dataclasses
import typing
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from mcjax.diagnosis import Problem
from mcjax.errors import StorageError
from mcjax.storage.archive import Arrays


class MismatchError(StorageError):
    """The stored fields are not those of the template."""


def encode(value: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON. Its arrays are added to `arrays`, under names that begin with `path`."""

    def each(items: Iterable[tuple[Any, Any]]) -> list[Any]:
        return [encode(item, f"{path}/{key}", arrays) for key, item in items]

    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if isinstance(value.dtype, np.dtype) and not value.dtype.hasobject:
            arrays[path] = np.asarray(value)
            return {"scalar" if isinstance(value, np.generic) else "array": path}
    elif isinstance(value, Problem):
        return {"problem": [value.kind, value.subject, value.cause, value.remedy]}
    elif value is None or isinstance(value, int | float | str):
        return value
    elif (names := _field_names(type(value))) is not None:
        fields = each((name, getattr(value, name)) for name in names)
        return {"fields": dict(zip(names, fields, strict=True))}
    elif isinstance(value, dict):
        return {"dict": list(map(list, zip(value, each(value.items()), strict=True)))}
    elif isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": each(enumerate(value))}
    elif not jax.tree_util.all_leaves([value]):
        return {"leaves": each(enumerate(jax.tree.leaves(value)))}
    raise StorageError(
        f"{path} is a {type(value).__name__}, which cannot be stored. Keep a kernel's state and "
        "tuning in plain arrays, and in tuples, dicts and dataclasses of them."
    )


def decode(
    stored: Any, arrays: Arrays, template: Any, known: Iterable[type] = (), fill: bool = False
) -> Any:
    """The inverse of `encode`.

    Where the template has nothing, as in an empty list, the class is the one with the stored
    fields among the `known` ones, those in the template, and those that their annotations name.
    With `fill`, a field that was not stored keeps the template's value.
    """

    def visit(node: Any, like: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind in ("array", "scalar"):
            return arrays[content] if kind == "array" else arrays[content][()]
        if kind == "problem":
            return Problem(*content)
        if kind == "dict":
            like = like if isinstance(like, dict) else {}
            return {key: visit(item, like.get(key)) for key, item in content}
        if kind == "fields":
            fields = {name: visit(x, getattr(like, name, None)) for name, x in content.items()}
            if fill and set(fields) < set(names := _field_names(type(like)) or ()):
                fields = {name: getattr(like, name) for name in names} | fields
            return (type(like) if _has_fields(type(like), fields) else find(fields))(**fields)
        likes = list(like) if isinstance(like, list | tuple) else []
        items = [visit(x, likes[i % len(likes)] if likes else None) for i, x in enumerate(content)]
        if kind == "leaves":
            if len(jax.tree.leaves(like)) != len(items):
                raise MismatchError("A stored pytree has other leaves than this run's.")
            return jax.tree.unflatten(jax.tree.structure(like), items)
        return items if kind == "list" else tuple(items)

    def find(names: Iterable[str]) -> type:
        for cls in _annotated([*known, *_classes(template)]):
            if _has_fields(cls, names):
                return cls
        raise MismatchError(f"Nothing in this release has the stored fields {', '.join(names)}.")

    return visit(stored, template)


def _field_names(cls: Any) -> tuple[str, ...] | None:
    if isinstance(cls, type) and dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls) if field.init)
    return getattr(cls, "_fields", None)


def _has_fields(cls: type, names: Iterable[str]) -> bool:
    own = _field_names(cls)
    return own is not None and set(own) == set(names)


def _classes(value: Any) -> Iterator[type]:
    if (names := _field_names(type(value))) is not None:
        yield type(value)
        value = [getattr(value, name) for name in names]
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _classes(item)


def _annotated(classes: list[Any]) -> list[Any]:
    """`classes`, and all that their annotations mention."""
    found = list(dict.fromkeys(classes))
    for hint in found:
        mentioned = list(typing.get_args(hint))
        if _field_names(hint) is not None:
            mentioned += [
                x for base in hint.__mro__ for x in getattr(base, "__annotations__", {}).values()
            ]
        found += [x for x in mentioned if x not in found]
    return found
