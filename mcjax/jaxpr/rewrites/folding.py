"""Work out the arithmetic of constant scalars while tracing, before XLA sees it.

A prior's normalising constant can be most of a density's trace: with fixed degrees of freedom,
Student's t has a thousand operations, in branches of which one is taken. XLA would fold them too,
but only after they were all batched and lowered. `diamonds` starts an eighth sooner for this.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from mcjax.jaxpr.equations import as_written, if_understood, replay

# Only operations that IEEE 754 defines exactly, so that NumPy gives what any device does.
_EXACT: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "square": np.square,
    "floor": np.floor,
    "rint": np.rint,
    "is_finite": np.isfinite,
    "stop_gradient": np.asarray,
    "min": np.minimum,
    "max": np.maximum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "convert_element_type": np.asarray,
}
_TYPES = {np.dtype(bool), np.dtype(np.float32), np.dtype(np.float64)}


def folded(closed: Any, *args: Any) -> list[Any]:
    """The outputs of a closed jaxpr. Only calls of nothing but constants are looked into."""
    return if_understood(
        closed.jaxpr,
        lambda: replay(closed, args, fold, is_constant),
        lambda: jaxpr_as_fun(closed)(*args),
    )


def is_constant(equation: Any, *inputs: Any) -> bool:
    """Whether an equation reads nothing but constant scalars."""
    return all(map(_is_known, inputs))


def fold(equation: Any, *inputs: Any) -> Sequence[Any]:
    """The rule of `folded`."""
    name = equation.primitive.name
    if name == "select_n" and _is_known(inputs[0]) and equation.invars[0].aval.dtype == bool:
        return [inputs[-1] if inputs[0] else inputs[1]]
    if equation.params.get("rounding_method") == lax.RoundingMethod.TO_NEAREST_EVEN:
        name = "rint"
    if name in _EXACT and is_constant(equation, *inputs):
        dtypes = [variable.aval.dtype for variable in (*equation.invars, *equation.outvars)]
        if _TYPES.issuperset(dtypes):
            with np.errstate(all="ignore"):
                return [np.asarray(_EXACT[name](*map(np.asarray, inputs, dtypes)), dtypes[-1])]
    return as_written(equation, *inputs)


def _is_known(value: Any) -> bool:
    return not isinstance(value, jax.Array | jax.core.Tracer) and np.ndim(value) == 0
