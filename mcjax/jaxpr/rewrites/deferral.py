"""Work out a density's gradient at every step, but its value only where that is wanted.

Only the last step of a trajectory needs the value. The logarithms in it are half the work of a
logistic regression, and the gradient needs none of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from mcjax.jaxpr.cost import costly_values, count_costly, needed_equations
from mcjax.jaxpr.equations import as_written, if_understood, replay
from mcjax.jaxpr.rewrites.folding import fold, folded
from mcjax.jaxpr.tracing import trace

# The branch must skip so many logarithms or the like. It is a loss with 200, and a gain with 1,000.
MIN_SKIPPED = 512


def may_defer(jaxpr: Any) -> bool:
    """A quick test, which spares most small models a second trace."""
    return count_costly(jaxpr) >= MIN_SKIPPED


def deferring_value(closed: Any, is_wanted: Any, *args: Any) -> list[Any]:
    """As `folded`, for a value and its gradient. Unless it `is_wanted`, the value may be wrong.

    The last of `args` is the position.
    """

    def rewritten() -> list[Any]:
        flat, _ = trace(lambda position: replay(closed, [*args[:-1], position], fold), args[-1])
        early = set(map(id, needed_equations(flat.jaxpr, flat.jaxpr.outvars[1:])))
        costs = costly_values(flat.jaxpr)
        if sum(count for equation, count in costs if id(equation) not in early) < MIN_SKIPPED:
            return folded(closed, *args)
        return _in_two_parts(flat, early, is_wanted, args[-1])

    return if_understood(closed.jaxpr, rewritten, lambda: folded(closed, *args))


def _in_two_parts(flat: ClosedJaxpr, early: set[int], is_wanted: Any, position: Any) -> list[Any]:
    """Apply the equations whose ids are `early`, and then the others in a branch."""
    known: dict[int, Sequence[Any]] = {}

    def only_early(equation: Any, *inputs: Any) -> Sequence[Any]:
        if id(equation) in early:
            known[id(equation)] = as_written(equation, *inputs)
        return known.get(id(equation), [None] * len(equation.outvars))

    def the_rest(equation: Any, *inputs: Any) -> Sequence[Any]:
        return known.get(id(equation)) or as_written(equation, *inputs)

    _, gradient = replay(flat, [position], only_early)
    zero = np.zeros((), position.dtype)
    value = lax.cond(is_wanted, lambda: replay(flat, [position], the_rest)[0], lambda: zero)
    return [value, gradient]
