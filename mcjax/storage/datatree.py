"""Lay out groups of arrays as the `xarray.DataTree` that ArviZ reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mcjax._util.extras import require
from mcjax.errors import ArgumentError
from mcjax.storage import lazy
from mcjax.storage.labels import DATA_GROUPS, Labels, as_labels
from mcjax.storage.zero_terms import OBSERVATION_GROUPS, SAMPLE_DIMS, without_zero_terms
from mcjax.target.data import is_number_list
from mcjax.target.deferred import DeferredArray
from mcjax.target.layout import leaf_name

# A multivariate variable has one term for its last axes in these groups.
TERM_GROUPS = ("log_likelihood", "log_prior")
# The name of a bare array in each group where it is not "x".
BARE_NAMES = dict.fromkeys(OBSERVATION_GROUPS, "y") | {"log_prior": "total"}


def labelled_datatree(
    groups: Mapping[str, Any],
    sample_shape: tuple[int, int],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
    labels: Labels,
) -> Any:
    """`build_datatree`, with a model's labels and data wherever the arguments give none."""
    observed = groups.get("observed_data")
    observed = labels.observed_data or None if observed is None else observed
    own_dims, own_coords = labels.of_variables(_shapes(groups["posterior"]), _shapes(observed, 0))
    groups = {**groups, "observed_data": observed}
    tree = build_datatree(groups, sample_shape, {**own_dims, **dims}, {**own_coords, **coords})
    # PyMC compares these with the model's data, to find what a prediction must draw anew.
    if constants := labels.constant_data:
        named = labels.of_variables(_shapes(constants, 0))
        group = build_datatree({"constant_data": constants}, (0, 0), *named)
        tree["constant_data"] = group["constant_data"]
    for group in tree.children.values():
        group.attrs.update(labels.attrs or {})
    return tree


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


def _shapes(group: Any, num_leading: int = 2) -> dict[str, tuple[int, ...]]:
    """The shapes of the named arrays of a group, without their leading axes."""
    entries = jax.tree.flatten_with_path(group, is_leaf=is_number_list)[0]
    return {leaf_name(path): np.shape(x)[num_leading:] for path, x in entries if path}


def _named(group: str, tree: Any) -> dict[str, Any]:
    def name(path: Any) -> str:
        return _plain(leaf_name(path)) if path else BARE_NAMES.get(group, "x")

    def data(x: Any) -> Any:
        return lazy.for_xarray(x) if isinstance(x, DeferredArray) else np.asarray(x)

    entries = jax.tree.flatten_with_path(tree, is_leaf=is_number_list)[0]
    named = {name(path): data(x) for path, x in entries}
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
    if group in TERM_GROUPS:
        own = own[: len(shape)]
    if len(own) != len(shape):
        raise ArgumentError(
            f"dims gives {name} the axes {list(own)}, but in {group} it has shape {shape}. "
            "Name each of its own axes, leaving out chain and draw."
        )
    return (*SAMPLE_DIMS[: len(leading)], *own)


def _labels(axis: str, size: int, coords: Mapping[str, Any]) -> np.ndarray:
    labels = as_labels(coords.get(axis, np.arange(size)))
    if labels.shape != (size,):
        raise ArgumentError(
            f"coords gives {axis} labels of shape {labels.shape}. Pass a list of {size} labels."
        )
    return labels


def _require_known(argument: str, given: Mapping[str, Any], known: list[Any]) -> None:
    for name in given:
        if name not in known:
            raise ArgumentError(f"{argument} names {name!r}. Use one of {sorted(set(known))}.")
