"""The target as a kernel sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import Array

from mcjax.compiling.user_code import scalar_function
from mcjax.target.layout import Layout


@dataclass(frozen=True)
class Density:
    """A log-density of one flat, unconstrained vector. Call it, or differentiate it.

    Attributes:
        logdensity: the user's function of their own position, with `data` already bound.
        layout: converts between that position and the flat vector.
        data: the user's `data`, for their other functions; None if there is none.
    """

    logdensity: Callable[[Any], Any]
    layout: Layout
    data: Any = None

    def __call__(self, flat: Array) -> Array:
        value = scalar_function("logdensity", self.logdensity)(self.layout.unflatten(flat))
        return (value + self.layout.log_jacobian(flat)).astype(flat.dtype)


class Replayed(NamedTuple):
    """Stands in for a `Density` of which only `value_and_grad` is asked."""

    evaluate: Callable[[Array, Array | None], Any]


def value_and_grad(
    density: Callable[[Array], Array] | Replayed, flat: Array, needs_value: Array | None = None
) -> Any:
    """The log-density and its gradient at a flat position.

    Where a traced `needs_value` is false, the log-density may be left out, and is then zero.
    """
    if isinstance(density, Replayed):
        return density.evaluate(flat, needs_value)
    return jax.value_and_grad(density)(flat)
