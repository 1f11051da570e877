"""Tell whether two traces are the same computation."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from mcjax.jaxpr.equations import all_equations

# A traced program is only ever run, never differentiated again, so the derivative rules
# that these primitives carry (new closures on each trace) cannot affect it.
_ONLY_THE_CALL_MATTERS = ("custom_jvp_call", "custom_vjp_call")


def fingerprint(jaxpr: Any) -> Hashable:
    """A value that is equal for two jaxprs only if they map equal inputs to equal outputs.

    The jaxpr's own constants count as inputs. Literals and nested constants count by value.
    """
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> tuple[Hashable, ...]:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def use(variables: Any) -> tuple[Hashable, ...]:
        return tuple(
            (v.aval, _array(v.val)) if isinstance(v, Literal) else numbers[v] for v in variables
        )

    parts: list[Hashable] = [define(jaxpr.constvars), define(jaxpr.invars)]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in _ONLY_THE_CALL_MATTERS:
            params = {"call_jaxpr": params["call_jaxpr"]}
        settings = tuple((name, _setting(value)) for name, value in params.items())
        parts.append((equation.primitive, use(equation.invars), settings, define(equation.outvars)))
    return (*parts, use(jaxpr.outvars))


def is_single_use(jaxpr: Any) -> bool:
    """Whether it has a callback that says `is_single_use`, as no later trace will have the same.

    A cache of its program would serve nobody, and would keep the data that the callback reads.
    """
    callbacks = (equation.params.get("callback") for equation in all_equations(jaxpr))
    functions = (getattr(callback, "callback_func", None) for callback in callbacks)
    return any(getattr(function, "is_single_use", False) for function in functions)


def _setting(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr), tuple(map(_array, value.consts))
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _array(value)
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing: compile again rather than risk a stale program
    return value


def _array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        # It is left over from a trace that has ended, so no program can read its value.
        return jax.typeof(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
