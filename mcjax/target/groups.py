"""Split a grouped table, or labelled arrays, into the data sets of `sample_many`."""

from typing import Any

import jax

from mcjax.errors import ArgumentError
from mcjax.target import tables
from mcjax.target.data_forms import is_number_list


def as_data_sets(data: Any) -> Any:
    """A list of the library's own objects, if `data` is a `groupby` or holds xarray's arrays.

    Other data are returned as they are.
    """
    if tables.library_of(data) and type(data).__name__.endswith("GroupBy"):
        return _groups(data)
    if isinstance(data, list):
        return data
    leaves, tree = jax.tree.flatten(data, is_leaf=is_number_list)
    labelled = [x for x in leaves if tables.library_of(x) == "xarray" and x.sizes]
    if not labelled:
        return data
    first, dim = labelled[0], _dim_of_data_sets(labelled)
    count, along = first.sizes[dim], tables.LabelledAxis(dim, first.indexes.get(dim))
    for x in labelled:
        if dim in x.sizes and along.differs_from(tables.LabelledAxis(dim, x.indexes.get(dim))):
            raise ArgumentError(
                f"The arrays of data have different coordinates along {dim!r}, the dim of the data "
                "sets. Give them the same with xarray.align."
            )

    def entries(leaf: Any) -> list[Any]:
        if tables.library_of(leaf) == "xarray" and dim in leaf.sizes:
            own = [leaf.isel({dim: i}) for i in range(leaf.sizes[dim])]
        elif tables.library_of(leaf) == "xarray" or not _has_rows(leaf):
            own = [leaf] * count
        else:
            rows = getattr(leaf, "iloc", leaf)
            own = [rows[i] for i in range(len(leaf))]
        if len(own) != count:
            raise ArgumentError(
                f"data has {count} data sets along the dim {dim!r}, but one of its arrays has "
                f"{len(own)}. Pass a list with one item for each data set."
            )
        return own

    return [jax.tree.unflatten(tree, one) for one in zip(*map(entries, leaves), strict=True)]


def _has_rows(leaf: Any) -> bool:
    return is_number_list(leaf) or bool(getattr(leaf, "shape", ()))


def _dim_of_data_sets(labelled: list[Any]) -> Any:
    """The dim with which every array begins."""
    arrays = [y for x in labelled for y in getattr(x, "data_vars", {None: x}).values()]
    leading = list(dict.fromkeys(x.dims[0] for x in arrays if x.dims))
    if len(leading) != 1:
        raise ArgumentError(
            f"The arrays of data begin with the dims {leading}, so it is not clear which is that "
            "of the data sets. Put it first in all of them, or pass data.groupby(dim)."
        )
    return leading[0]


def _groups(grouped: Any) -> list[Any]:
    if not hasattr(grouped, "__iter__"):
        raise ArgumentError(
            f"data is a {type(grouped).__name__}, whose groups cannot be listed. Pass a list with "
            "one table for each data set."
        )
    pairs = list(grouped)
    # Unless polars is told to keep the order, it gives the groups in another each time.
    is_ordered = tables.library_of(grouped) in ("pandas", "xarray")
    if not (is_ordered or getattr(grouped, "maintain_order", False)):
        pairs.sort(key=lambda pair: [(label is None, label) for label in pair[0]])
    return [group for _, group in pairs]
