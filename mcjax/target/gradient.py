"""A model as a kernel that only follows its gradient sees it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr

from mcjax.compiling.assembly import assembled
from mcjax.compiling.deferral import deferring_value, may_defer
from mcjax.compiling.folding import folded
from mcjax.compiling.joining import joined
from mcjax.compiling.tracing import trace
from mcjax.compiling.transposing import with_transposes
from mcjax.target.density import Replayed, value_and_grad
from mcjax.target.model import Model


class Inputs(NamedTuple):
    """All that may differ between two models whose gradients have the same jaxpr."""

    captured: list[Any]
    data: list[Any]


def trace_gradient(model: Model, transposes: bool) -> tuple[Any, Inputs]:
    """The jaxpr of the density's value and gradient, and what it reads beside the position.

    The flag asks for `with_transposes`.
    """
    flat = jax.ShapeDtypeStruct((model.layout.size,), model.layout.dtype)
    closed, _ = trace(lambda data, x: value_and_grad(model.density(data), x), model.data, flat)
    if transposes:
        closed = with_transposes(closed, model.data.arrays)
    return closed.jaxpr, Inputs(list(closed.consts), model.data.arrays)


def replaying(
    jaxpr: Any, assemble: bool, join: bool, defer: bool = False
) -> Callable[[Inputs], Replayed]:
    """What stands in for `Model.density`.

    The flags ask for `assembled`, `joined` and `deferring_value`.
    """

    defer = defer and may_defer(jaxpr)

    # `vmap` goes over a loop's body twice, but only once over a `jit` within it.
    @jax.jit
    def staged(inputs: Inputs, flat: Array, needs_value: Array | None) -> Any:
        closed, data = ClosedJaxpr(jaxpr, inputs.captured), inputs.data
        if needs_value is None:
            return (assembled if assemble else folded)(closed, *data, flat)
        if assemble:
            closed, data = trace(partial(assembled, closed, *data), flat)[0], []
        return deferring_value(closed, needs_value, *data, flat)

    def evaluate(inputs: Inputs, flat: Array, needs_value: Array | None) -> Any:
        return (joined(staged) if join else staged)(inputs, flat, needs_value if defer else None)

    return lambda inputs: Replayed(partial(evaluate, inputs))
