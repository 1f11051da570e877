"""Rewrite arithmetic on long arrays, such as a likelihood's, in the form that a CPU runs fastest.

The gradient of a hierarchical model makes a residual for each row of the data, and then sums those
in several ways. Left to itself, XLA works the residuals out again for every sum, and adds the
terms up one by one. Only the order of the additions changes here.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from jax import lax
from jax.extend.core import Literal

from mcjax.jaxpr.cost import Cost, needed_equations, varying_variables
from mcjax.jaxpr.equations import POINTWISE, as_written, if_understood, replay
from mcjax.jaxpr.rewrites.folding import fold, folded
from mcjax.jaxpr.tracing import trace

# An array is long from this many values. On a shorter one the gain does not repay the tracing.
MIN_LENGTH = 2048
# With fewer rows than this for each parameter, as in `disease_map`, there is nothing to gain.
ROWS_PER_PARAMETER = 4
# A sum first adds equal parts of its terms, in the first of these numbers that divides them.
NUM_PARTS = 8, 10, 9, 7, 6, 12, 5, 11, 13, 4, 17, 3, 2, 1


def has_grouped_rows(cost: Cost, size: int) -> bool:
    """Whether a density looks up its `size` parameters for many more rows, outside any loop."""
    return cost.gathered >= max(MIN_LENGTH, ROWS_PER_PARAMETER * size) and not cost.has_loop


def summed_in_parts(closed: Any, *args: Any) -> list[Any]:
    """As `folded`, with long arrays that are computed once and summed in parts."""

    def rewritten() -> list[Any]:
        flat, _ = trace(lambda *xs: replay(closed, xs, fold), *args)
        shared = _shared_arrays(flat.jaxpr)

        def rule(equation: Any, *inputs: Any) -> Sequence[Any]:
            if equation.primitive.name == "reduce_sum" and _sums_long_vector(equation):
                return [_sum_in_parts(inputs[0])]
            outputs = as_written(equation, *inputs)
            is_shared = not shared.isdisjoint(equation.outvars)
            return lax.optimization_barrier(outputs) if is_shared else outputs

        return replay(flat, args, rule)

    return if_understood(closed.jaxpr, rewritten, lambda: folded(closed, *args))


def _shared_arrays(jaxpr: Any) -> set[Any]:
    """The long arrays that XLA would compute from several others in more than one routine."""
    varying, shared = varying_variables(jaxpr), set()
    # For each variable, the results of the routines into which XLA would copy its equation.
    routines = defaultdict(set, {x: {x} for x in jaxpr.outvars if not isinstance(x, Literal)})
    for equation in reversed(needed_equations(jaxpr)):
        inputs = {x for x in equation.invars if not isinstance(x, Literal) and x in varying}
        result, is_copied = equation.outvars[0], equation.primitive.name in POINTWISE
        if is_copied and len(routines[result]) > 1 and sum(map(_is_long, inputs)) > 1:
            shared.add(result)
            is_copied = False
        for variable in inputs:
            routines[variable] |= routines[result] if is_copied else {result}
    return shared


def _is_long(variable: Any) -> bool:
    return getattr(variable.aval, "size", 0) >= MIN_LENGTH


def _sums_long_vector(equation: Any) -> bool:
    return _is_long(equation.invars[0]) and not equation.outvars[0].aval.shape


def _sum_in_parts(terms: Any) -> Any:
    """No addition of the first round waits for another, so XLA vectorises them with the terms."""
    count = next(x for x in NUM_PARTS if not terms.size % x)
    return lax.reduce_sum(lax.reduce_sum(terms.reshape(count, -1), (0,)), (0,))
