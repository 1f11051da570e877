"""Stan's log-density and variables, as JAX functions of one flat, unconstrained point."""

import functools
import zlib
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.interop import stan_handler
from mcjax.interop.black_box import _call_back
from mcjax.interop.stan_library import StanError, StanProgram
from mcjax.jaxpr.cost import BLACK_BOX, STATED_WORK

# Stan gives no second derivatives, so they are central differences of the gradient. This step
# balances their error against that of rounding.
STEP = np.finfo(float).eps ** (1 / 3)


class StanFunctions:
    """Call them with 64-bit types enabled.

    Attributes:
        failure: what Stan said when it last failed to compute the variables of a point.
    """

    def __init__(self, program: StanProgram, work: int | None) -> None:
        """`work` is that of one evaluation, in the units of `Cost`, if it can be guessed."""
        self.program = program
        self._name = BLACK_BOX if work is None else f"{STATED_WORK}{work}"
        self.failure: str | None = None
        is_direct = program.is_thread_safe and stan_handler.registered() is not None
        self._connection = stan_handler.Connection(program) if is_direct else None

    def logdensity(self, point: Array) -> Array:
        """It is minus infinity where Stan rejects the point."""
        if self._connection and jax.default_backend() == "cpu":
            return _direct(self._name)(self._connection.address, point)
        return _differentiable(self._through_python, BLACK_BOX)(np.zeros(0), point)

    def variables(self, point: Array) -> Array:
        """The values of the program's `names`. All are NaN if Stan fails to compute one."""
        shape = jax.ShapeDtypeStruct((len(self.program.names),), np.float64)
        return _call_back(lambda points: [self._variables(*points)], [shape], [point])[0]

    def _through_python(self, _: Any, point: Array) -> Any:
        def evaluate(batch: list[np.ndarray]) -> list[np.ndarray]:
            values, gradients = np.full(len(batch[0]), -np.inf), np.zeros_like(batch[0])
            for row, one in enumerate(batch[0]):
                with suppress(StanError):
                    values[row], gradients[row] = self.program.value_and_gradient(one)
            return [values, gradients]

        return _call_back(evaluate, _results(point), [point])

    def _variables(self, points: np.ndarray) -> np.ndarray:
        """The seed is a hash of the point, so a draw is the same whenever it is computed."""
        # A batch is padded with copies of its last point.
        is_new = np.append(True, (points[1:] != points[:-1]).any(1))
        values = np.full((is_new.sum(), len(self.program.names)), np.nan)
        for row, point in enumerate(points[is_new]):
            try:
                values[row] = self.program.variables(point, zlib.crc32(point.tobytes()))
            except StanError as error:
                self.failure = str(error)
        return values[is_new.cumsum() - 1]


def _results(point: Array) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, np.float64) for shape in ((), point.shape)]


def _through_handler(address: Array, point: Array) -> Any:
    call = jax.ffi.ffi_call(stan_handler.TARGET, _results(point), vmap_method="expand_dims")
    return call(address, point)


def _differentiable(evaluate: Any, name: str) -> Any:
    """The log-density, given `evaluate(address, point)` for its value and its gradient."""

    @jax.custom_jvp
    def with_gradient(address: Array, point: Array) -> tuple[Array, Array]:
        return tuple(evaluate(address, point))

    @with_gradient.defjvp
    def second_derivative(primals: Any, tangents: Any) -> Any:
        (address, point), direction = primals, tangents[1]
        value, gradient = with_gradient(address, point)
        reach = jnp.max(abs(direction) / jnp.maximum(abs(point), 1))
        step = STEP / jnp.where(reach > 0, reach, 1)
        ahead, behind = (evaluate(address, point + x * direction)[1] for x in (step, -step))
        return (value, gradient), (jnp.sum(gradient * direction), (ahead - behind) / (2 * step))

    @jax.custom_jvp
    def value_only(address: Array, point: Array) -> Array:
        return with_gradient(address, point)[0]

    @value_only.defjvp
    def first_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, gradient = with_gradient(*primals)
        return value, jnp.sum(gradient * tangents[1])

    def named(address: Array, point: Array) -> Array:
        return value_only(address, point)

    named.__name__ = name  # it tells the work, which the trace does not show
    return jax.jit(named)


@functools.cache
def _direct(name: str) -> Any:
    return _differentiable(_through_handler, name)
