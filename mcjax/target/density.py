"""The target as a kernel sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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

    def value_and_grad(self, flat: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self)(flat)
