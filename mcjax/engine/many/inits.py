"""Read an `init` that is one position, or one position for each data set."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.engine.many.data_sets import StackedData
from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel
from mcjax.target.data import Data, is_number_list
from mcjax.target.inspection.doubts import recorded_doubts
from mcjax.target.model import Model
from mcjax.target.position import read_init, read_starts


class Inits(NamedTuple):
    """Where the chains of each data set start.

    Attributes:
        given: from the index of a data set to its position, as the user wrote it.
        flat: the unconstrained positions, `(data set, size)`.
    """

    given: Callable[[Any], Any]
    flat: np.ndarray


def read_inits(
    init: Any,
    logdensity: Callable[..., Any],
    stacks: list[StackedData],
    constraints: Any,
    kernel: Any,
) -> Inits:
    """`init` is read as one position unless it has an entry for each data set."""
    count, stack = sum(map(len, stacks)), max(stacks, key=len)
    row = stack.examples()[0]

    def read(position: Any) -> Any:
        def mark(x: Any) -> Any:
            return kernel._read_position(x, stack.plain(row)) if isinstance(kernel, Kernel) else x

        return read_init(position, constraints, mark)

    def fits(position: Any, rank_promotion: str) -> bool:
        with suppress(Exception), jax.numpy_rank_promotion(rank_promotion), recorded_doubts():
            Model.trace(logdensity, Data.read(stack.given(row)), read(position)[0])
            return True
        return False

    each = _entries(init, count)
    if each is None or not _is_one_for_each(init, each(stack.indices[row]), fits):
        flat = read(init)[1]
        return Inits(lambda _: init, np.broadcast_to(flat, (count, len(flat))))
    layout = read(each(0))[0]
    try:
        return Inits(each, read_starts(init, layout))
    except ArgumentError as error:
        for index in range(count):
            try:
                read(each(index))
            except ArgumentError as own:
                raise ArgumentError(f"For data set {index}: {own}") from own
        raise ArgumentError(
            "The positions in init differ in structure or shape. Give every data set the same "
            "parameters, or make one call for each kind."
        ) from error


def _entries(init: Any, count: int) -> Callable[[Any], Any] | None:
    """What picks one of `count` positions from `init`; None if it cannot hold so many."""
    if isinstance(init, list) and len(init) == count:
        return lambda index: init[index]
    leaves, tree = jax.tree.flatten(init, is_leaf=is_number_list)
    if not leaves or any(np.shape(leaf)[:1] != (count,) for leaf in leaves):
        return None
    arrays = [x if isinstance(x, list) else np.asarray(x) for x in leaves]
    return lambda index: jax.tree.unflatten(tree, [x[index] for x in arrays])


def _is_one_for_each(whole: Any, entry: Any, fits: Callable[[Any, str], bool]) -> bool:
    """Whether the model's position is an `entry` of `init`, rather than the `whole` of it."""
    if isinstance(whole, list) and not is_number_list(whole):
        return fits(entry, "allow") or not fits(whole, "allow")
    # Broadcasting lets many models take both, but often only one without adding an axis.
    for rank_promotion in ("allow", "raise"):
        fits_entry, fits_whole = fits(entry, rank_promotion), fits(whole, rank_promotion)
        if fits_entry != fits_whole or (rank_promotion == "allow" and not fits_entry):
            return fits_entry
    leaves = jax.tree.leaves(whole, is_leaf=is_number_list)
    if all(np.ndim(x) == 1 and not np.ptp(np.asarray(x, float)) for x in leaves):
        return False  # as in zeros(3), beside three data sets
    raise ArgumentError(
        "init may be one position or one for each data set, as its first axis is as long as there "
        "are data sets and logdensity takes both. Pass a list with a position for each data set, "
        "made of arrays, as in [np.asarray(x) for x in init] or [init] * count."
    )
