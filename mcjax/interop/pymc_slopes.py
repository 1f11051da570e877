"""Derivatives in which zero times infinity, or times NaN, is zero.

A model may compute a value that is not finite and then discard it, as in
`switch(x > 0, b * log(x), 0)`. Or it may take a root of something that is zero whatever the free
variables are, as in `(decay * spending) ** power` for a week with no spending. The chain rule then
multiplies a slope that is not finite by zero, which makes the whole gradient NaN. The true product
is zero, and that is what these guards give. They change no value, and no slope that is finite.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Function = Callable[..., Array]
# These slopes follow from the input and the value. Computing that value again would make the
# gradient of an ordered probit over a third slower.
_SLOPES = {"Exp": lambda x, y: y, "Erfcx": lambda x, y: 2 * x * y - 2 / math.sqrt(math.pi)}


class Evaluation(NamedTuple):
    """A function with its inputs, and its value there."""

    function: Function
    inputs: tuple[Any, ...]
    value: Array

    def replacing(self, index: int, x: Array) -> Array:
        return self.function(*self.inputs[:index], x, *self.inputs[index + 1 :])


def guard_elementwise(function: Function, name: str) -> Function:
    """The elementwise operation of this name, whose slopes count as zero if they are not finite."""

    def term(at: Evaluation, index: int, tangent: Array) -> Array:
        x = at.inputs[index]
        if name in _SLOPES:
            return _finite(_SLOPES[name](x, at.value)) * tangent
        _, slope = jax.jvp(partial(at.replacing, index), (x,), (jnp.ones_like(x),))
        return _finite(slope) * tangent

    return with_tangent(function, term)


def guard_product(function: Function) -> Function:
    """The same for a function that is linear in each input, such as a product of matrices."""

    def term(at: Evaluation, index: int, tangent: Array) -> Array:
        return at._replace(inputs=tuple(map(_finite, at.inputs))).replacing(index, tangent)

    return with_tangent(function, term)


def with_tangent(function: Function, term: Callable[[Evaluation, int, Array], Array]) -> Function:
    """`function`, whose tangent sums `term(evaluation, index, tangent)` over its varying inputs."""

    def apply(*inputs: Any) -> Array:
        # Python's numbers stay as they are, so that `x ** 3` is still a product.
        numbers = [x if isinstance(x, int | float) else None for x in inputs]
        arrays = [x for x in inputs if not isinstance(x, int | float)]

        def of_arrays(*arrays: Array) -> Array:
            rest = iter(arrays)
            return function(*(next(rest) if x is None else x for x in numbers))

        def differentiate(primals: tuple[Any, ...], tangents: Any) -> tuple[Array, Array]:
            value = evaluate(*primals)  # so that a second derivative follows this rule too
            varying = [i for i, x in enumerate(tangents) if _is_perturbed(x)]
            terms = [term(Evaluation(of_arrays, primals, value), i, tangents[i]) for i in varying]
            total = sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)
            return value, total.astype(value.dtype)

        evaluate = jax.custom_jvp(of_arrays)
        evaluate.defjvp(differentiate, symbolic_zeros=True)
        return evaluate(*arrays) if arrays else of_arrays()

    return apply


def _is_perturbed(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
