"""Refuse missing or infinite data that reach a function's result. Masked out, they are welcome."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.errors import ArgumentError
from mcjax.jaxpr.equations import as_written
from mcjax.target.inspection.experiment import Experiment, differ, never_finite
from mcjax.target.inspection.traced import Found, Traced

# These turn NaN into an ordinary truth value or integer, so that it no longer shows.
_HIDING = {"eq", "ne", "lt", "le", "gt", "ge", "convert_element_type"}
_MASK_THEM = (
    "Drop those rows, or mask them: with seen = ~jnp.isnan(y), compute the terms from "
    "jnp.where(seen, y, 1), and sum jnp.where(seen, terms, 0)."
)


def require_masked(traced: Traced, missing: list[str], infinite: list[str]) -> None:
    """`missing` and `infinite` name the arrays of `data` that hold such values."""
    if not (missing or infinite):
        return
    hiding = [x for x in traced.find(_HIDING) if _hides_nan(x)] if missing else []
    experiment = Experiment(traced, hiding, _other_answer)
    written = experiment.results(0)
    if written is None or not written.size:
        return

    is_lost = never_finite(written)

    def is_cured_by(replaced: Any) -> bool:
        results = experiment.results(0, lambda x: _filled(x, replaced))
        return results is not None and bool((is_lost & ~never_finite(results)).any())

    if is_lost.any():
        if missing and is_cured_by(np.isnan):
            raise _refusal(missing, "missing (NaN or masked) values", _MASK_THEM)
        if infinite and is_cured_by(lambda x: ~np.isfinite(x)):
            remedy = "Look for a log of zero or a division by zero where the data were made."
            raise _refusal(infinite, "infinite values", f"{remedy} Drop or mask those rows.")
    if hiding and not is_lost.all():
        # The made-up points may cause NaN of their own, which complete data would show too.
        complete = [experiment.results(i, lambda x: _filled(x, np.isnan)) for i in (0, 1)]
        other, before, after = experiment.results(1), *complete
        if other is None or before is None or after is None:
            return
        if (differ(written, other) & ~differ(before, after)).any():
            cause = "A comparison, or a conversion to integers, treats them as if they were known."
            raise _refusal(missing, "missing (NaN or masked) values", f"{cause} {_MASK_THEM}")


def _refusal(names: list[str], what: str, remedy: str) -> ArgumentError:
    subject = f"{names[0]} has" if len(names) == 1 else f"{', '.join(names)} have"
    return ArgumentError(f"{subject} {what}, which reach the function's result. {remedy}")


def _hides_nan(found: Found) -> bool:
    first, *others = found.equation.invars
    is_test_for_nan = any(other is first for other in others)
    is_float = [jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in (first, *found.equation.outvars)]
    return is_float == [True, False] and not is_test_for_nan


def _other_answer(variant: Array, equation: Any, *inputs: Any) -> Sequence[Any]:
    """The equation, with another result wherever it was given NaN."""
    (result,) = as_written(equation, *inputs)
    is_changed = (variant > 0) & (sum(jnp.isnan(x) for x in inputs) > 0)
    return [jnp.where(is_changed, ~result if result.dtype == bool else result + 1, result)]


def _filled(array: np.ndarray, is_replaced: Any) -> np.ndarray:
    """`array`, with one of its own finite values wherever `is_replaced` says."""
    if array.dtype.kind not in "fc":
        return array
    finite = array[np.isfinite(array)]
    return np.where(is_replaced(array), finite[0] if finite.size else 1, array).astype(array.dtype)
