"""Read a scalar function of a vector as a sum of terms, and find what each term depends on."""

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from mcjax.jaxpr.dependence import UNKNOWN, dependence
from mcjax.jaxpr.equations import as_written, replay
from mcjax.jaxpr.tracing import trace

# The sum of these operations' elements is that of their inputs', if they repeat no element.
_SUMS = {"add", "add_any", "reduce_sum", "concatenate", "stack"}
_SAME = {"reshape", "squeeze", "transpose", "copy", "broadcast_in_dim", "convert_element_type"}


@dataclass(frozen=True)
class Terms:
    """Terms whose sum differs from a function by a constant, wherever that function is finite.

    Attributes:
        evaluate: gives all the terms as one vector.
        sources: for each term, the elements of the function's argument that it may depend on.
    """

    evaluate: Callable[[Array], Array]
    sources: list[frozenset[int]]

    @classmethod
    def of(cls, function: Callable[[Array], Array], example: Array) -> "Terms":
        """If the trace cannot be read, the whole function is the one term."""
        nested, _ = trace(function, example)
        with suppress(Exception):
            if not nested.effects:
                return cls._read(trace(lambda x: replay(nested, [x], as_written), example)[0])
        return cls(lambda x: function(x)[None], [frozenset(range(len(example)))])

    @classmethod
    def _read(cls, closed: Any) -> "Terms":
        summands = _summands(closed.jaxpr)
        proper = functools.cache(lambda item: item - {UNKNOWN})
        sources = [list(map(proper, x.flat)) for x in dependence(closed, list(summands))]
        varying = [x for x, own in zip(summands.items(), sources, strict=True) if any(own)]

        def evaluate(vector: Array) -> Array:
            values = replay(closed, [vector], as_written, outputs=[v for v, _ in varying])
            pairs = zip(values, varying, strict=True)
            terms = [factor * jnp.ravel(x).astype(vector.dtype) for x, (_, factor) in pairs]
            return jnp.concatenate(terms) if terms else vector[:0]

        return cls(evaluate, [item for own in sources if any(own) for item in own])


def _summands(jaxpr: Any) -> dict[Any, float]:
    """Variables, each with a factor, whose elements add up to the output but for a constant."""
    makers = {v: equation for equation in jaxpr.eqns for v in equation.outvars}
    factors = {v: 1.0 for v in jaxpr.outvars if not isinstance(v, Literal)}
    for variable, equation in reversed(makers.items()):
        if variable in factors and (parts := _parts(equation, makers)):
            factor = factors.pop(variable)
            for part, own in parts:
                if not isinstance(part, Literal):
                    factors[part] = factors.get(part, 0.0) + factor * own
    return factors


def _parts(equation: Any, makers: dict[Any, Any]) -> list[tuple[Any, float]]:
    """The inputs and factors of an operation that only adds and scales, or else nothing."""
    name, inputs, output = equation.primitive.name, equation.invars, equation.outvars[0].aval
    parts: list[tuple[Any, float]] = []
    if name in _SUMS | _SAME:
        parts = [(x, 1.0) for x in inputs]
    elif name in ("sub", "neg"):
        parts = [*((x, 1.0) for x in inputs[:-1]), (inputs[-1], -1.0)]
    elif name == "mul":
        scaled = [(x, _literal(other, makers)) for x, other in (inputs, inputs[::-1])]
        parts = [(x, scale) for x, scale in scaled if np.isfinite(scale)][:1]
    elif name == "select_n" and _origin(inputs[0], makers).aval.size == 1 < output.size:
        # One check of all the parameters, as PyMC makes, would tie every term to every other.
        finite = [x for x in inputs[1:] if _literal(x, makers) != -np.inf]
        parts = [(finite[0], 1.0)] if len(finite) == 1 else []
    may_shrink = name in ("reduce_sum", "concatenate", "stack")
    is_linear = all(
        jnp.issubdtype(x.aval.dtype, jnp.floating)
        and (may_shrink or isinstance(x, Literal) or x.aval.size == output.size)
        for x, _ in parts
    )
    return parts if is_linear and jnp.issubdtype(output.dtype, jnp.floating) else []


def _origin(variable: Any, makers: dict[Any, Any]) -> Any:
    """The variable of which this one is only a copy, in another shape or type."""
    while not isinstance(variable, Literal) and variable in makers:
        equation = makers[variable]
        source = equation.invars[0] if equation.primitive.name in _SAME else None
        if source is None or source.aval.dtype.kind != variable.aval.dtype.kind:
            break
        variable = source
    return variable


def _literal(variable: Any, makers: dict[Any, Any]) -> float:
    """The number that fills a variable, or NaN if the trace shows none."""
    origin = _origin(variable, makers)
    return float(origin.val) if isinstance(origin, Literal) and not np.ndim(origin.val) else np.nan
