"""Find the data sets that `sample` would refuse or doubt, without tracing the model for each.

The checks of `sample` run on one trace that maps the model over many data sets. Where they object,
those data sets are divided and tried again, down to a single one, which is checked as it was given.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.diagnosis import Problem
from mcjax.engine.many.slots import Slots
from mcjax.target.data import Data
from mcjax.target.inspection.doubts import recorded_doubts
from mcjax.target.model import Model
from mcjax.target.user_code import as_scalar, explained

BAD_DATA, DOUBTFUL_DATA = "bad_data", "doubtful_data"
# One trace covers so many data sets that its largest array has about this many values.
TRACED_VALUES = 2**22
# Data sets that fail a check together are divided into so many parts.
NUM_PARTS = 4


class Screened(NamedTuple):
    """What the checks found in some rows of a stack.

    Attributes:
        problems: by row. A data set with `BAD_DATA` cannot be sampled.
        inexact: the rows that are sound, but whose Python integers or tables the shared program
            would treat otherwise than Python does.
    """

    problems: dict[int, Problem]
    inexact: list[int]


def screen(slots: Slots, rows: np.ndarray, check_clock: Callable[[], None]) -> Screened:
    """Check these rows of the stack that `slots` runs."""
    stack, model = slots.stack, slots.call.model
    sizes = model.cost.largest, *(x[0].size for x in stack.arrays)
    step = max(TRACED_VALUES // max(sizes), 1)
    suspects = set(rows[np.isin(rows, stack.doubted)].tolist())
    for start in range(0, len(rows), step):
        suspects.update(_suspects(slots, rows[start : start + step], check_clock))

    found = Screened({}, [])
    for row in sorted(suspects):
        check_clock()
        if problem := _problem_of(slots, row):
            found.problems[row] = problem
        if stack.python_ints and not _are_clear(slots, np.array([row])):
            found.inexact.append(row)
    if model.data.is_particular(model.logdensity):
        for row in np.setdiff1d(rows, found.inexact).tolist():
            check_clock()
            if not _reads_as_arrays(slots, row):
                found.problems.pop(row, None)
                found.inexact.append(row)
    others = np.setdiff1d(rows, [*found.problems, *found.inexact])
    if len(others) and not all(_is_exact(slots, row) for row in _extreme_rows(slots, others)):
        return found._replace(inexact=rows.tolist())
    return found


def refusal(error: Exception) -> Problem:
    """The problem of a data set on which the model raised `error`."""
    cause = f"{type(error).__name__}: {error}"
    return Problem(BAD_DATA, "the data", cause, "This data set was not sampled.")


def doubtful(text: str) -> Problem:
    """The problem of a data set about which `sample` would warn with `text`."""
    return Problem(DOUBTFUL_DATA, "the data", text, "It was sampled all the same.")


def _suspects(slots: Slots, rows: np.ndarray, check_clock: Callable[[], None]) -> Iterator[int]:
    check_clock()
    if len(rows) == 1:
        yield int(rows[0])
    elif not _are_clear(slots, rows):
        for part in np.array_split(rows, min(NUM_PARTS, len(rows))):
            yield from _suspects(slots, part, check_clock)


def _are_clear(slots: Slots, rows: np.ndarray) -> bool:
    """Whether these data sets pass every check, in the form in which they share a program."""
    stack, model = slots.stack, slots.call.model

    def of_one(position: Any, arrays: list[Any]) -> jax.Array:
        return as_scalar("logdensity", model.logdensity(position, stack.assemble(arrays)))

    def of_all(position: Any, arrays: list[Any]) -> jax.Array:
        return jax.vmap(partial(of_one, position), axis_size=len(rows))(arrays)

    with recorded_doubts() as doubts:
        try:
            data = Data.read([x[rows] for x in stack.arrays], is_stacked=True)
            with explained("logdensity"):
                data.inspect(of_all, [model.layout.zeros()])
        except Exception:
            return False
    return not doubts


def _problem_of(slots: Slots, row: int) -> Problem | None:
    model = slots.call.model
    with recorded_doubts() as doubts:
        try:
            Model.trace(model.logdensity, Data.read(slots.stack.given(row)), model.layout)
        except Exception as error:
            return refusal(error)
    return doubtful(doubts[0]) if doubts else None


def _reads_as_arrays(slots: Slots, row: int) -> bool:
    """Whether the library of a data set's tables computes what the shared program does."""
    model = slots.call.model
    return Data.read(slots.stack.given(row)).reads_as_arrays(
        model.logdensity, [model.layout.zeros()]
    )


def _extreme_rows(slots: Slots, rows: np.ndarray) -> set[int]:
    """Those of `rows` that have the least or the greatest value of some Python integer."""
    columns = [slots.stack.arrays[place][rows] for place in slots.stack.python_ints]
    return {int(rows[extreme]) for x in columns for extreme in (x.argmin(), x.argmax())}


def _is_exact(slots: Slots, row: int) -> bool:
    """Whether the shared program gives a data set the values that its own model does.

    In JAX, an integer to a negative power is an integer, and True + True is True.
    """
    points = slots.job.points_around(slots.job.inits.flat[slots.stack.indices[row]])
    try:
        with recorded_doubts():
            own = slots.job.call_for(slots.stack, row).probes_at(points)
        return not own.differences(slots.probes_at(np.array([row]), points[None]))
    except Exception:
        return False
