"""Find the form of the data with which a function can be traced, and means what was written."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np

from mcjax.errors import DiagnosisWarning, McjaxError
from mcjax.target.data_forms import Contents, Form
from mcjax.target.inspection.doubts import doubt, stepping_aside
from mcjax.target.inspection.inspection import Inspection
from mcjax.target.inspection.labels import AmbiguousSpread, check_labels
from mcjax.target.user_code import Fault, NeedsOwnData, function_name
from mcjax.target.watch import Watch, watching

# JAX raises these when Python or NumPy needs the value of a traced array.
_NEEDS_VALUES = jax.errors.JAXTypeError, jax.errors.JAXIndexError
_UNTOUCHED, _STAND_INS = Form(constant=True, untouched=True), Form(constant=True, stand_ins=True)

# Traces the function with the data in a form.
Attempt = Callable[[Form], Inspection]


class Chosen(NamedTuple):
    """A form, with the trace that it gave.

    Attributes:
        is_general: whether the form would be as right for any other data of these shapes.
    """

    form: Form
    inspection: Inspection
    is_general: bool = True


def choose_form(contents: Contents, attempt: Attempt) -> Chosen:
    """Arrays are best, as they are inputs of the program. They must give the library's answer."""
    if not contents.libraries:
        return _first_to_work(contents, attempt, Form())
    watch, outcome = watched(contents, attempt)
    chosen = _with_libraries(contents, attempt, watch, outcome)
    if not chosen.form.untouched and (names := contents.disordered):
        doubt(
            "Order of rows",
            f"{names[0]} and {names[1]} have the same labels in different orders. Their library "
            "pairs them by label, but JAX's functions pair them by position. Give them one order "
            "before the call, or pass .to_numpy() of each if the positions match.",
        )
    return chosen


def watched(contents: Contents, attempt: Attempt) -> tuple[Watch, Chosen | Exception]:
    """Trace with stand-ins. Return what they saw, and their form or the error that ended them."""
    with watching() as watch:
        try:
            chosen = _first_to_work(contents, attempt, _STAND_INS)
            with stepping_aside():
                check_labels(chosen.inspection.traced.jaxpr, watch.marked)
        except Exception as error:
            return watch, error
    if len(watch.lookups) > 1:
        return watch, KeyError("some integers in brackets are labels of the series, and some not")
    constants = [x for x in chosen.inspection.closed.consts if isinstance(x, np.ndarray)]
    if watch.misaligned and any(x.dtype.kind == "f" and np.isnan(x).any() for x in constants):
        return watch, ValueError("series whose labels differ are paired by label, which gives NaN")
    return watch, chosen


def _with_libraries(
    contents: Contents, attempt: Attempt, watch: Watch, outcome: Chosen | Exception
) -> Chosen:
    if isinstance(outcome, Exception):
        # Of these libraries, only xarray can compute with a parameter.
        if not watch.marked or "xarray" in contents.libraries:
            with suppress(Exception):
                return Chosen(_UNTOUCHED, attempt(_UNTOUCHED))
        return _by_position(contents, attempt, watch, outcome)
    if watch.misaligned:
        doubt(
            "Order of rows",
            f"{function_name.get()} combines data whose labels differ, as in y[1:] - y[:-1], and "
            "their library pairs them by label. To pair them by position, use .to_numpy() of each.",
        )
    if not watch.differs:
        form = Form(converted=outcome.form.converted)
        try:
            return Chosen(form, attempt(form), not (watch.computes or contents.disordered))
        except AmbiguousSpread:
            raise
        except Exception:
            pass  # It needs the values, as NumPy's functions do.
    if not watch.marked:
        # A function of the library, such as `pandas.concat`, would take a stand-in for an array.
        with suppress(Exception):
            return Chosen(_UNTOUCHED, attempt(_UNTOUCHED))
    return Chosen(outcome.form, attempt(outcome.form))


def _by_position(contents: Contents, attempt: Attempt, watch: Watch, error: Exception) -> Chosen:
    """The last resort, for a function that was written for arrays and that the library refuses."""
    if "StandIn" in str(error):
        raise Fault(
            "passes data to a function of their library, and also mixes them with JAX, so they "
            f"are stand-ins that the library does not know ({error}). Use their methods in its "
            "place, or call that function beforehand."
        ) from error
    if watch.method or isinstance(error, Fault | DiagnosisWarning):
        raise error
    try:
        chosen = _first_to_work(contents, attempt, Form())
    except Exception:
        raise error from None
    doubt(
        "Read as arrays",
        f"{function_name.get()} fails on the objects of {' and '.join(contents.libraries)} in data "
        f"({type(error).__name__}: {error}). So it gets NumPy's meanings: a table is a dict of "
        "arrays, and rows are paired and indexed by position. To say so, pass arrays in data.",
    )
    return chosen._replace(is_general=False)


def _first_to_work(contents: Contents, attempt: Attempt, form: Form) -> Chosen:
    """The first form, from `form` on, with which the function can be traced.

    If there is none, the error is that of the last form which might have cured the one before.
    """
    while True:
        try:
            return Chosen(form, attempt(form))
        except (McjaxError, DiagnosisWarning, Fault):
            raise
        except Exception as error:
            if isinstance(error, NeedsOwnData):
                with suppress(Exception):
                    return Chosen(_UNTOUCHED, attempt(_UNTOUCHED))
            if isinstance(error, _NEEDS_VALUES) and not form.constant:
                form = form._replace(constant=True)
            elif not form.converted and contents.is_convertible:
                form = form._replace(converted=True, constant=form.stand_ins)
            elif contents.has_masks:
                return _with_masked_arrays(attempt, error)
            else:
                raise


def _with_masked_arrays(attempt: Attempt, error: Exception) -> Chosen:
    """The last resort, for a function that calls the methods of a masked array."""
    try:
        return Chosen(_UNTOUCHED, attempt(_UNTOUCHED))
    except Exception:
        if not isinstance(error, AttributeError):
            raise error from None
    raise Fault(
        f"failed with AttributeError: {error}. In data, a masked array becomes a plain array with "
        "NaN for what is missing. Use its own methods before the call, and jax.numpy inside the "
        "function."
    ) from error
