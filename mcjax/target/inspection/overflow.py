"""Find arithmetic on known integers that overflows. JAX wraps the result around in silence."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from mcjax.jaxpr.equations import as_written
from mcjax.target.inspection.doubts import doubt
from mcjax.target.inspection.experiment import matters
from mcjax.target.inspection.numpy_rules import RULES
from mcjax.target.inspection.traced import Found, Traced, concrete
from mcjax.target.user_code import Fault, function_name

_ARITHMETIC = {
    *("add", "sub", "mul", "square", "integer_pow", "pow", "shift_left"),
    *("reduce_sum", "reduce_prod", "cumsum", "cumprod", "dot_general"),
}
# Nearly all integers that have wrapped around in 32 bits are larger than this.
LARGE = 2**20


def check_overflow(traced: Traced) -> None:
    """Refuse an overflow that the user's own, wider integers would not have, and doubt any other.

    Unsigned integers are left alone, as hashes and random numbers wrap them on purpose.
    """
    overflows = list(_overflows(traced))
    masks: dict[int, Any] = {}
    for found, is_wrapped in overflows:  # an equation in a loop is met at several steps
        masks[id(found.equation)] = masks.get(id(found.equation), False) | is_wrapped

    def change(variant: Array, equation: Any, *inputs: Any) -> Sequence[Any]:
        (result,) = as_written(equation, *inputs)
        other = jnp.where(result == 1, 2, 1).astype(result.dtype)
        return [jnp.where((variant > 0) & masks[id(equation)], other, result)]

    if not overflows or not matters(traced, [found for found, _ in overflows], change, 1):
        return
    found = overflows[0][0]
    dtype = found.equation.outvars[0].aval.dtype
    places = set().union(*map(found.sources, range(len(found.equation.invars))))
    sources = [traced.inputs[place] for place in sorted(places)]
    names = " and ".join(x.name for x in sources if x.name) or "an array that it reads"
    text = (
        f"computes integers from {names} that are too large for {dtype}, so they wrap around to "
        "other values. Convert them to floats first, as with .astype(float)."
    )
    if any(x.name and np.asarray(x.value).itemsize > dtype.itemsize for x in sources):
        raise Fault(text)
    doubt("Integer overflow", f"{function_name.get()} {text}")


def check_narrowing(closed: Any, retrace: Callable[[], Any]) -> None:
    """Refuse integers that NumPy computed in 64 bits, and that JAX then cut to 32.

    The trace holds only what is left of them, so a large one leads to a second trace in 64 bits.
    """
    if jax.config.jax_enable_x64:
        return
    large = [x for x in _constants(closed) if LARGE < _extent(x) < 2**31 - LARGE]
    if not large:
        return
    with jax.enable_x64(True):
        wide = list(_constants(retrace()))
    for whole in wide:
        if _extent(whole) >= 2**31 and any(_wraps_to(whole, x) for x in large):
            raise Fault(
                f"uses integers as large as {_extent(whole):.3g}, which JAX wraps around to fit "
                "int32. Convert them to floats first, as with .astype(float)."
            )


def _constants(closed: Any) -> Iterator[np.ndarray]:
    """A trace's arrays of signed integers, and its numbers, which JAX may have made floats.

    Those inside its calls are left out. Most are JAX's own, and some of them are large.
    """
    inputs = (v for equation in closed.jaxpr.eqns for v in equation.invars)
    arrays = [np.asarray(x) for x in closed.consts if concrete(x) is not None]
    numbers = [np.asarray(v.val) for v in inputs if isinstance(v, Literal)]
    yield from (x for x in arrays if x.dtype.kind == "i" and x.size)
    yield from (x for x in numbers if x.dtype.kind in "if" and x.size and np.isfinite(x).all())


def _extent(array: np.ndarray) -> float:
    return max(float(array.max()), -float(array.min()))


def _wraps_to(whole: np.ndarray, cut: np.ndarray) -> bool:
    """Whether `cut` is what 32 bits keep of `whole`, as far as the rounding of floats shows."""
    error = np.spacing(abs(whole)) if whole.dtype.kind == "f" else 0
    if whole.shape != cut.shape or np.max(error) > LARGE or _extent(whole) > 2**63:
        return False
    wrapped = whole.astype(np.int64).astype(np.int32).astype(cut.dtype)
    return bool((abs(wrapped.astype(float) - cut) <= error).all())


def _overflows(traced: Traced) -> Iterator[tuple[Found, np.ndarray]]:
    """Each operation on known integers whose result does not fit, and the elements that do not."""
    for found in traced.find(_ARITHMETIC):
        equation = found.equation
        output = equation.outvars[0].aval
        if not jnp.issubdtype(output.dtype, jnp.signedinteger):
            continue
        inputs = [found.value(number) for number in range(len(equation.invars))]
        known = [x.astype(float) for x in inputs if x is not None and x.size]
        if len(known) < len(inputs):
            continue
        with np.errstate(all="ignore"):
            exact = RULES[equation.primitive.name](equation, *known)
        limits = np.iinfo(output.dtype)
        if (is_wrapped := (exact > limits.max) | (exact < limits.min)).any():
            yield found, np.broadcast_to(is_wrapped, output.shape)
