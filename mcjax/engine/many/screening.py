"""Find the data sets that `sample` would refuse or doubt, without tracing the model for each.

Its checks look for indices out of range, missing values and digits that float32 loses. So the data
sets are put in order of each such risk, and are checked from the top until one passes.
"""

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from mcjax.diagnosis import Problem
from mcjax.engine.many.data_sets import DATA_ERRORS, Group
from mcjax.errors import DiagnosisWarning
from mcjax.target.data import Data
from mcjax.target.inspection.rounding import MAX_PERIODIC_ERROR
from mcjax.target.model import Model

BAD_DATA, DOUBTFUL_DATA = "bad_data", "doubtful_data"


def screen(group: Group, model: Model) -> dict[int, Problem]:
    """The problems of a group's data sets, by row. `model` is that of a sound one."""

    @functools.cache
    def check(row: int) -> Problem | None:
        with warnings.catch_warnings(record=True) as caught:
            # The user's own filters come first, so that a doubt which they ignore is none here.
            warnings.filters[:] = [x for x in warnings.filters if x[0] == "ignore"]  # type: ignore
            warnings.simplefilter("always", DiagnosisWarning, append=True)
            try:
                Model.trace(model.logdensity, Data.read(group.given(row)), model.layout)
            except DATA_ERRORS as error:
                return refusal(error)
        doubts = (str(x.message) for x in caught if x.category is DiagnosisWarning)
        remedy = "It was sampled all the same."
        return next((Problem(DOUBTFUL_DATA, "the data", text, remedy) for text in doubts), None)

    problems = {}
    for risk in _risks(group):
        for row in np.argsort(-risk, kind="stable")[: np.count_nonzero(risk > -np.inf)].tolist():
            if (problem := check(row)) is None:
                break
            problems[row] = problem
    return problems


def refusal(error: Exception) -> Problem:
    """The problem of a data set on which the model raised `error`."""
    cause = f"{type(error).__name__}: {error}"
    return Problem(BAD_DATA, "the data", cause, "This data set was not sampled.")


@contextmanager
def without_warnings() -> Iterator[None]:
    """Hold back the warnings about one data set, as a single warning sums them all up."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DiagnosisWarning)
        yield


def _risks(group: Group) -> Iterator[np.ndarray]:
    """Scores of the rows, which are higher where a check is likelier to fail, or else -inf."""
    yield np.zeros(len(group))  # a fault of the model shows in any data set
    for array in group.arrays:
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf" or not array.size:
            continue
        values = array.reshape(len(group), -1)
        with np.errstate(all="ignore"):
            if array.dtype.kind == "f":
                for is_odd in (np.isnan, np.isinf):
                    yield _positive(is_odd(values).sum(1))
                if jax.dtypes.canonicalize_dtype(array.dtype).itemsize < 8:
                    yield _positive(_rounding(array) - MAX_PERIODIC_ERROR)
            if array.dtype.kind != "f" or not (values % 1 > 0).any():
                yield from (np.fmax.reduce(sign * values, axis=1) for sign in (1.0, -1.0))


def _rounding(array: np.ndarray) -> np.ndarray:
    """For each row, float32's step in the worst column, as a share of that column's range."""
    array = array.reshape(len(array), *(array.shape[1:] or (1,)))
    axis = 1 + int(np.argmax(array.shape[1:]))
    low, high = np.fmin.reduce(array, axis), np.fmax.reduce(array, axis)
    share = np.where(high > low, np.spacing(abs(high).astype(np.float32)) / (high - low), 0)
    return np.fmax.reduce(share.reshape(len(array), -1), axis=1)


def _positive(scores: np.ndarray) -> np.ndarray:
    return np.where(scores > 0, scores, -np.inf)
