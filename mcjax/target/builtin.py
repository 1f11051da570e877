"""What the library's own constraints share."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.errors import ArgumentError
from mcjax.target.constraint import Constraint


class Builtin(Constraint):
    """A constraint that prints as it is written in `mcjax.constraints`."""

    name: str

    def __repr__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Builtin) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __call__(self, *args: Any, **kwargs: Any) -> Self:
        """Let `positive()` mean `positive`."""
        if args or kwargs:
            raise ArgumentError(
                f"{self!r} takes no arguments: its shape comes from init. "
                f'Pass it as it is, as in constraints={{"name": {self!r}}}.'
            )
        return self

    def _identity(self) -> tuple[Any, ...]:
        return (type(self),)


def namespace(array: Any) -> Any:
    """`jax.numpy` for a JAX array or tracer, and NumPy for anything else."""
    return jnp if isinstance(array, Array) else np


def on_floats(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Hand `method` an array of floats, and let NumPy overflow as quietly as JAX does."""

    @functools.wraps(method)
    def wrapped(self: Any, array: Any) -> Any:
        if not isinstance(array, Array):
            array = np.asarray(array)
        if not jnp.issubdtype(array.dtype, jnp.floating):
            array = array.astype(float)
        with np.errstate(all="ignore"):
            return method(self, array)

    return wrapped


def minus_abs(x: Any) -> Any:
    """-|x|, whose derivative at 0 is that of the side where `x > 0` is false."""
    return namespace(x).where(x > 0, -x, x)


def is_near(value: Any, target: Any) -> Any:
    """Equality on a scale of one, up to rounding, which may have happened in float32."""
    return abs(value - target) <= max(1e-6, 100 * float(jnp.finfo(value.dtype).eps))
