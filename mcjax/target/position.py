"""Read `init`, `constraints` and `starts` as people write them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._util.memory import require_dimension
from mcjax.errors import ArgumentError
from mcjax.target.constraint import Constraint
from mcjax.target.data import is_number_list
from mcjax.target.layout import Layout, leaf_name
from mcjax.target.tables import is_series

_SPLIT_MODULE = (
    "split a module into its arrays and the rest. In equinox, write params, static = "
    "eqx.partition(model, eqx.is_inexact_array), pass params as init, and call "
    "eqx.combine(params, static) inside logdensity."
)


def read_init(
    init: Any, constraints: Any, mark_integers: Callable[[Any], Any]
) -> tuple[Layout, np.ndarray]:
    """The layout of `init`, and `init` as a flat vector.

    A list of numbers is one array. Python ints are floats, unless `mark_integers` makes them
    NumPy integers. Python numbers take the dtype of the arrays beside them.
    """
    init = mark_integers(_open_lists(init, constraints))
    entries, tree = jax.tree.flatten_with_path(init, is_leaf=_is_array_as_typed)
    names = [leaf_name(path) for path, _ in entries]
    arrays = [_numbers("init", name, x) for name, (_, x) in zip(names, entries, strict=True)]
    require_dimension("init", (sum(x.size for x in arrays),))
    plain = [not hasattr(x, "dtype") and not isinstance(x, bool) for _, x in entries]
    typed = [x.dtype for x, is_plain in zip(arrays, plain, strict=True) if not is_plain]
    floats: list[Any] = [dtype for dtype in typed if jnp.issubdtype(dtype, jnp.floating)]
    default = jnp.result_type(*map(jax.dtypes.canonicalize_dtype, floats or [float]))
    if any(dtype.itemsize < 4 for dtype in floats):
        raise ArgumentError("init is in half precision, too coarse to sample. Use float32.")
    values = [
        x.astype(default if is_plain else jax.dtypes.canonicalize_dtype(x.dtype))
        for x, is_plain in zip(arrays, plain, strict=True)
    ]
    position = jax.tree.unflatten(tree, values)
    matched = _match(constraints, position, "constraints")
    for name, value, constraint in zip(names, values, matched, strict=True):
        _check_fit(name, value, constraint)
    layout = Layout.of(position, matched)
    if layout.size == 0:
        raise ArgumentError("init holds no numbers. Pass one position, such as jnp.zeros(3).")
    return layout, _flatten_inside("init", layout, values)


def read_starts(starts: Any, layout: Layout) -> np.ndarray:
    """`starts` as `(chain, size)`. It is `init` with a chain axis, or a list of positions."""
    for values in _readings(starts, layout):
        shapes = [value.shape for value in values]
        count = shapes[0][:1]
        if count not in ((), (0,)) and shapes == [count + leaf.shape for leaf in layout.leaves]:
            return _flatten_inside("starts", layout, values)
    wanted = ", ".join(f"{leaf.name}: {('chains', *leaf.shape)}" for leaf in layout.leaves)
    raise ArgumentError(
        "starts does not match init. Lay it out like init, with one more leading axis for "
        f"the chains ({wanted})."
    )


def _readings(starts: Any, layout: Layout) -> list[list[np.ndarray]]:
    def as_stacked() -> list[Any]:
        return layout.tree.flatten_up_to(starts)

    def as_listed() -> list[Any]:
        return list(zip(*map(layout.tree.flatten_up_to, starts), strict=True))

    readings = []
    for read in (as_stacked, as_listed):
        try:
            readings.append([np.asarray(leaf, float) for leaf in read()])
        except (TypeError, ValueError):
            continue
    return [reading for reading in readings if reading]


def _is_array_as_typed(value: Any) -> bool:
    return is_number_list(value) or (isinstance(value, list) and not value)


def _open_lists(init: Any, constraints: Any) -> Any:
    """Keep a list of numbers as separate leaves where the constraints address its items.

    The same goes for a pandas series, whose items they address by label.
    """
    if isinstance(constraints, dict) and is_series(init):
        return init.to_dict()
    if isinstance(constraints, list | tuple) and is_number_list(init):
        return tuple(init)
    if isinstance(constraints, dict) and type(init) is dict:
        return {name: _open_lists(value, constraints.get(name)) for name, value in init.items()}
    return init


def _numbers(argument: str, name: str, leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        remedy = _SPLIT_MODULE if callable(leaf) else "pass anything else in data=."
        raise ArgumentError(
            f"{argument} holds {leaf!r} at {name}. A position holds only real numbers; {remedy}"
        )
    return array


def _match(constraints: Any, position: Any, where: str) -> list[Constraint | None]:
    """One constraint or None for each leaf. One constraint covers a whole subtree."""
    if constraints is None or isinstance(constraints, Constraint):
        return [constraints] * len(jax.tree.leaves(position))
    children, wanted = _children(position), _children(constraints)
    if not wanted and not isinstance(constraints, dict):
        raise ArgumentError(
            f"{where} is {constraints!r}, which is not a constraint. Use one from "
            "mcjax.constraints, such as positive or interval(0, 1)."
        )
    for name in wanted:
        if name not in children:
            has = f"has only {list(children)}" if children else "is a single array"
            raise ArgumentError(
                f"{where} has the entry {name!r}, but init there {has}. "
                "Lay constraints out like init, with one constraint for a whole array."
            )
    if isinstance(constraints, list | tuple) and len(wanted) != len(children):
        raise ArgumentError(
            f"{where} has {len(wanted)} entries, but init there has {len(children)}. "
            "Put None for those that are unconstrained."
        )
    return [
        constraint
        for name, child in children.items()
        for constraint in _match(wanted.get(name), child, f"{where}[{name!r}]")
    ]


def _children(node: Any) -> dict[Any, Any]:
    entries, _ = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    keys = ("key", "name", "idx")
    return {
        next(getattr(path[0], key) for key in keys if hasattr(path[0], key)): child
        for path, child in entries
        if path
    }


def _check_fit(name: str, value: np.ndarray, constraint: Constraint | None) -> None:
    if constraint is None:
        return
    if value.dtype.kind != "f":
        raise ArgumentError(
            f"constraints gives {constraint} to {name}, which is an integer in init. Make it a "
            "float, or return -inf from logdensity for the integers that are out of range."
        )
    try:
        constraint.free_shape(value.shape)
    except ValueError as error:
        raise ArgumentError(f"constraints does not fit init at {name}: {error}") from error


def _flatten_inside(argument: str, layout: Layout, values: list[np.ndarray]) -> np.ndarray:
    for leaf, value in zip(layout.leaves, values, strict=True):
        if not np.isfinite(value).all():
            raise ArgumentError(f"{argument} is not finite at {leaf.name}. Pass finite numbers.")
        if leaf.is_discrete and (value.astype(layout.dtype).astype(np.int64) != value).any():
            raise ArgumentError(
                f"{argument} at {leaf.name} must be integers that {layout.dtype} holds exactly. "
                "Round them, or enable float64 if they are large."
            )
        if leaf.constraint and not np.all(leaf.constraint.contains(value)):
            raise ArgumentError(
                f"{argument} at {leaf.name} is not strictly inside its constraint, "
                f"{leaf.constraint}. Give it in the constrained space, away from the boundary."
            )
    return layout.flatten(layout.tree.unflatten(values))
