"""Find data whose differences are lost in float32, such as times with a large offset."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcjax.errors import ArgumentError
from mcjax.jaxpr.cost import needed_variables
from mcjax.target.inspection.doubts import doubt
from mcjax.target.inspection.traced import Found, Traced, is_integer

# Rounding errors of this many standard deviations may distort any use of the data. Errors of the
# second size leave only a few distinct values.
MAX_ERROR, GROSS_ERROR = 0.01, 0.1
# A periodic function tells apart values that are far closer than their spread. Data that reach
# one are held to this many standard deviations, if they are also rounded to a `COARSE_STEP`.
MAX_PERIODIC_ERROR = 1e-5
# Errors of so many radians in a phase shrink a fitted amplitude by 0.02% and by 4%.
MAX_PHASE_ERROR, GROSS_PHASE_ERROR = 0.02, 0.3
# Float32 has steps of this size from 65,536 on: too coarse for a quantity in its natural unit.
COARSE_STEP = 2.0**-7
# A spread below this share of the mean is itself rounding, in values that are meant to be equal.
FLOAT64_NOISE = 1e-12
# The check looks at about this many rows, so that its cost does not grow with them.
MAX_ROWS = 256
# Float32 holds every integer up to this.
MAX_EXACT_INTEGER = 2**24
_PERIODIC = {"sin", "cos", "tan", "rem"}


def check_rounding(traced: Traced) -> None:
    """Refuse an array that float32 distorts, and doubt one that it may distort."""
    for name, sources, array in _read_as_float32(traced):
        error, spread, step = _rounding(array)
        share = np.divide(error, spread, out=np.zeros_like(spread), where=error > 0)
        coarse_share = np.where(step >= COARSE_STEP, share, 0)
        is_doubtful, is_distorted = share.max() > MAX_ERROR, coarse_share.max() > GROSS_ERROR
        is_coarse = coarse_share.max() > MAX_PERIODIC_ERROR
        for phase_error in _phase_errors(traced, sources) if is_coarse else ():
            if phase_error is None:
                is_doubtful = True
                is_distorted |= coarse_share.max() > MAX_ERROR
            else:
                is_doubtful |= phase_error > MAX_PHASE_ERROR
                is_distorted |= phase_error > GROSS_PHASE_ERROR
        worst = (coarse_share if is_coarse else share).argmax()
        text = (
            f"{name} loses digits in float32, which rounds its values to steps of "
            f"{step[worst]:.2g} while their standard deviation is {spread[worst]:.2g}. Enable "
            "float64 before you make any array, with jax.config.update('jax_enable_x64', "
            "True), or subtract a typical value in NumPy first."
        )
        if is_distorted:
            raise ArgumentError(text)
        if is_doubtful:
            doubt("Rounded data", text)


def _read_as_float32(traced: Traced) -> Iterator[tuple[str, frozenset[int], np.ndarray]]:
    """The name, the places in `traced.inputs` and some rows of each array to be checked."""
    needed, has_large_integers = needed_variables(traced.jaxpr), False
    for place, (x, variable) in enumerate(zip(traced.inputs, traced.variables, strict=True)):
        if x.value is None or variable not in needed or np.size(x.value) < 2:
            continue
        if variable.aval.dtype == np.float32:
            captured = f"An array of shape {variable.aval.shape} that the function reads"
            yield x.name or captured, frozenset([place]), _some_rows(x.value, x.is_stacked)
        elif is_integer(variable):
            rows = _some_rows(x.value, x.is_stacked)
            has_large_integers |= int(abs(rows).max()) > MAX_EXACT_INTEGER
    for found in traced.find({"convert_element_type"}) if has_large_integers else ():
        before, after = found.equation.invars[0], found.equation.outvars[0]
        if is_integer(before) and after.aval.dtype == np.float32 and after.aval.size > 1:
            value, sources = found.value(0), found.sources(0)
            names = [name for i in sorted(sources) if (name := traced.inputs[i].name)]
            if value is not None:
                rows = _some_rows(value, any(traced.inputs[i].is_stacked for i in sources))
                yield next(iter(names), "An array of integers"), sources, rows


def _some_rows(value: np.ndarray, is_stacked: bool) -> np.ndarray:
    """Evenly spaced rows as `(row, column)`. Each data set has columns of its own.

    The longest axis of a data set is taken to be that of its rows.
    """
    array = np.asarray(value)[..., None] if is_stacked else np.asarray(value)[None]
    array = np.moveaxis(array, 1 + int(np.argmax(array.shape[1:])), 0)
    rows = array[:: max(len(array) // MAX_ROWS, 1)]
    return rows.reshape(len(rows), -1)


def _rounding(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column: the typical rounding error, the standard deviation and float32's step."""
    with np.errstate(all="ignore"):
        rounded = rows.astype(np.float32)
        is_finite = np.isfinite(rounded)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.where(is_finite, values, 0).sum(0) / is_finite.sum(0)

        exact = rows.astype(float)
        centre = mean(exact)
        spread = np.sqrt(mean((exact - centre) ** 2))
        step = np.spacing(abs(centre).astype(np.float32))
        error = np.sqrt(mean((rounded - exact) ** 2))
        if rows.dtype == np.float32 and (step >= COARSE_STEP).any():
            # An error that is uniform over one step has this standard deviation.
            error = np.where(_was_rounded(rows, step), step / np.sqrt(12), 0)
        return np.where(spread > FLOAT64_NOISE * abs(centre), error, 0), spread, step


def _was_rounded(rows: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Which columns that are float32 already show that they once had more digits.

    Their values use float32's last digit, and some have become equal. Whole numbers that float32
    holds exactly are no sign of it.
    """
    uses_last_digit = (np.fmod(rows, 2 * step) != 0).any(0)
    gaps = np.diff(np.sort(rows, axis=0), axis=0)
    may_be_exact = (step <= 1) & (rows == np.round(rows)).all(0)
    return (step >= COARSE_STEP) & uses_last_digit & (gaps == 0).any(0) & ~may_be_exact


def _phase_errors(traced: Traced, sources: frozenset[int]) -> Iterator[float | None]:
    """The error in radians that rounding `sources` gives each periodic function that they reach.

    It is None where the period is not known, as when it is a parameter.
    """
    inputs = [
        x._replace(value=_nudged(x.value)) if place in sources else x
        for place, x in enumerate(traced.inputs)
    ]
    nudged = traced._replace(inputs=inputs)
    for found, moved in zip(traced.find(_PERIODIC), nudged.find(_PERIODIC), strict=True):
        if sources & found.sources(0) and not is_integer(found.equation.invars[0]):
            before, after = _phase(found), _phase(moved)
            if before is None or after is None or np.array_equal(before, after):
                yield None
            else:
                # Among several data sets, a mean would hide the one that is badly rounded.
                average: Any = np.nanmean if traced.num_data_sets == 1 else np.nanmax
                yield math.sqrt(average((after - before) ** 2) / 12)


def _nudged(value: np.ndarray) -> np.ndarray:
    """`value`, with each entry moved up or down by one step of float32."""
    array = np.asarray(value)
    signs = np.random.default_rng(0).choice([-1, 1], array.shape)
    return (array + signs * np.spacing(array.astype(np.float32))).astype(array.dtype)


def _phase(found: Found) -> np.ndarray | None:
    angle = found.known_term(0)
    period = found.value(1) if found.equation.primitive.name == "rem" else 2 * np.pi
    return None if angle is None or period is None else 2 * np.pi * angle.astype(float) / period
