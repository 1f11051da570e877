"""Lay out groups of arrays as the `xarray.DataTree` that ArviZ reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mcjax._util.extras import require
from mcjax.errors import ArgumentError
from mcjax.storage.zero_terms import OBSERVATION_GROUPS, SAMPLE_DIMS, without_zero_terms
from mcjax.target.data import is_number_list
from mcjax.target.layout import leaf_name

# These have no axes for the chain and the draw.
DATA_GROUPS = ("observed_data", "constant_data")


def build_datatree(
    groups: Mapping[str, Any],
    sample_shape: tuple[int, int],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
) -> Any:
    """One node for each pytree in `groups` that is not None."""
    xarray = require("xarray", "arviz")
    arrays = {group: _named(group, tree) for group, tree in groups.items() if tree is not None}
    dims = {_plain(name): [x] if isinstance(x, str) else x for name, x in dims.items()}
    _require_known("dims", dims, [name for named in arrays.values() for name in named])
    dims, coords = _without_repeats(dims, coords)

    datasets = {}
    for group, named in arrays.items():
        leading = () if group in DATA_GROUPS else sample_shape
        variables = {name: (_axes(group, name, x, leading, dims), x) for name, x in named.items()}
        sizes = {
            axis: size
            for axes, x in variables.values()
            for axis, size in zip(axes, x.shape, strict=True)
        }
        if clashes := sizes.keys() & variables.keys():
            raise ArgumentError(
                f"{min(clashes)} names both a variable and an axis of {group}. Rename one of them."
            )
        labels = {axis: _labels(axis, size, coords) for axis, size in sizes.items()}
        try:
            datasets[group] = xarray.Dataset(variables, labels, {"inference_library": "mcjax"})
        except ValueError as error:
            raise ArgumentError(f"dims does not fit the arrays of {group}: {error}") from error
    _require_known("coords", coords, [axis for x in datasets.values() for axis in x.dims])
    return xarray.DataTree.from_dict(without_zero_terms(datasets))


def _named(group: str, tree: Any) -> dict[str, np.ndarray]:
    entries = jax.tree.flatten_with_path(tree, is_leaf=is_number_list)[0]
    is_bare = group in OBSERVATION_GROUPS and not any(path for path, _ in entries)
    named = {"y" if is_bare else _plain(leaf_name(path)): np.asarray(x) for path, x in entries}
    if len(named) < len(entries):
        raise ArgumentError(f"Two variables of {group} share a name in {[*named]}. Rename one.")
    return named


def _without_repeats(
    dims: Mapping[str, Sequence[str]], coords: Mapping[str, Any]
) -> tuple[dict[str, list[str]], dict[str, Any]]:
    """xarray cannot give two axes of a matrix one name, so the second gets the suffix `_bis`."""
    renamed: dict[str, list[str]] = {name: [] for name in dims}
    labels = dict(coords)
    for name, axes in dims.items():
        for axis in axes:
            unique = axis
            while unique in renamed[name]:
                unique += "_bis"
            renamed[name].append(unique)
            if axis in coords:
                labels.setdefault(unique, coords[axis])
    return renamed, labels


def _joined(parts: Sequence[Any]) -> str:
    return ", ".join(map(str, parts))


def _plain(name: str) -> str:
    """A DataTree reads a slash, as in NumPyro's scoped names, as a path."""
    return name.replace("/", ".")


def _axes(
    group: str, name: str, x: np.ndarray, leading: tuple[int, ...], dims: Mapping[str, Any]
) -> tuple[str, ...]:
    if x.shape[: len(leading)] != leading:
        raise ArgumentError(
            f"{name} in {group} has shape {x.shape}, which does not start with {leading}. "
            "Pass one value for every chain and draw, as Result.predict gives with thin=1."
        )
    shape = x.shape[len(leading) :]
    own = dims.get(name, [f"{name}_dim_{axis}" for axis in range(len(shape))])
    if group == "log_likelihood":  # A multivariate observation has one term for its last axes.
        own = own[: len(shape)]
    if len(own) != len(shape):
        raise ArgumentError(
            f"dims gives {name} the axes {list(own)}, but in {group} it has shape {shape}. "
            "Name each of its own axes, leaving out chain and draw."
        )
    return (*SAMPLE_DIMS[: len(leading)], *own)


def _labels(axis: str, size: int, coords: Mapping[str, Any]) -> np.ndarray:
    given = coords.get(axis, np.arange(size))
    # ArviZ cannot select by a tuple, which is also what a pandas MultiIndex holds.
    if np.iterable(given) and any(isinstance(label, tuple) for label in given):
        given = [_joined(x) if isinstance(x, tuple) else str(x) for x in given]
    labels = np.asarray(given)
    if labels.shape != (size,):
        raise ArgumentError(
            f"coords gives {axis} labels of shape {labels.shape}. Pass a list of {size} labels."
        )
    return labels


def _require_known(argument: str, given: Mapping[str, Any], known: list[Any]) -> None:
    for name in given:
        if name not in known:
            raise ArgumentError(f"{argument} names {name!r}. Use one of {sorted(set(known))}.")
