"""The target as a kernel sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from mcjax.target.layout import Layout
from mcjax.target.user_code import scalar_function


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
    """Stands in for a `Density` of which only `value_and_grad` and `hessian_products` are asked."""

    evaluate: Callable[[Array, Array | None], Any]
    multiply: Callable[[Array, Array], Any]


def value_and_grad(
    density: Callable[[Array], Array] | Replayed, flat: Array, needs_value: Array | None = None
) -> Any:
    """The log-density and its gradient at a flat position.

    Where a traced `needs_value` is false, the log-density may be left out, and is then zero.
    """
    if isinstance(density, Replayed):
        return density.evaluate(flat, needs_value)
    return jax.value_and_grad(density)(flat)


def hessian_products(
    density: Callable[[Array], Array] | Replayed, flat: Array, vectors: Array
) -> tuple[Array, Array, Array]:
    """The log-density, its gradient, and its Hessian times each row of `vectors`."""
    if isinstance(density, Replayed):
        multiply = density.multiply
    else:
        multiply = partial(hessian_product, jax.value_and_grad(density))
    if len(vectors) == 1:  # so that a `vmap` over chains is the innermost one
        value, gradient, product = multiply(flat, vectors[0])
        return value, gradient, product[None]
    values, gradients, products = jax.vmap(partial(multiply, flat))(vectors)
    return values[0], gradients[0], products


def hessian_product(
    evaluate: Callable[[Array], Any], flat: Array, vector: Array
) -> tuple[Array, Array, Array]:
    """The value and gradient that `evaluate` gives, and that gradient's change along `vector`."""
    (value, gradient), (_, product) = jax.jvp(evaluate, (flat,), (vector,))
    return value, gradient, product
