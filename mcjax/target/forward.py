"""Gradients by forward mode, for a density that reverse mode refuses, as with a `while_loop`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mcjax.jaxpr.cost import BLACK_BOX
from mcjax.jaxpr.equations import inner_jaxprs
from mcjax.target.data import Data
from mcjax.target.user_code import scalar_function

# JAX refuses these in reverse mode or in both modes, at least for some of their arguments.
_DOUBTFUL = {
    *("while", "pure_callback", "io_callback", "buffer_callback", "ffi_call"),
    *("regularized_incomplete_beta", "zeta", "nextafter", "eig", "schur"),
}
_HAS_OWN_RULE = ("custom_jvp_call", "custom_vjp_call")


def may_lack_derivative(jaxpr: Any) -> bool:
    """Whether a doubtful primitive lies outside all functions that bring their own derivative."""
    return any(
        x.primitive.name in _DOUBTFUL
        or x.params.get("name") == BLACK_BOX
        or any(map(may_lack_derivative, inner_jaxprs(x)))
        for x in jaxpr.eqns
        if x.primitive.name not in _HAS_OWN_RULE
    )


def differentiated_forwards(logdensity: Callable[..., Any]) -> Callable[[Data, Any], Array]:
    """A function of the data and a position, whose gradient in any mode comes from `jax.jacfwd`."""

    def evaluate(data: Data, position: Any) -> Array:
        return scalar_function("logdensity", data.bind(logdensity))(position)

    def differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
        data, position = primals
        leaves, tree = jax.tree.flatten(position)
        floats = {i: x for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.floating)}

        def twice(floats: dict[int, Array]) -> tuple[Array, Array]:
            merged = [floats.get(i, x) for i, x in enumerate(leaves)]
            value = evaluate(data, jax.tree.unflatten(tree, merged))
            return value, value

        slopes, value = jax.jacfwd(twice, has_aux=True)(floats)
        steps = jax.tree.leaves(tangents[1])
        change = sum(jnp.sum(slope * steps[i]) for i, slope in slopes.items())
        return value, jnp.asarray(change, value.dtype)

    function = jax.custom_jvp(evaluate)
    function.defjvp(differentiate)
    return function
