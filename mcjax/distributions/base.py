"""What a distribution is."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util.arguments import as_key
from mcjax._util.memory import count_numbers, require_dimension, require_numbers
from mcjax.distributions.uniforms import Uniforms, draw_uniforms
from mcjax.errors import ArgumentError

Shape = tuple[int, ...]


class Distribution(ABC):
    """A law that can be drawn from and evaluated, under `jit` and `vmap` too."""

    # How many uniforms `_from_uniforms` turns into one draw. None if there is no such map,
    # which rules out Sobol points, grids and antithetic pairs.
    _num_uniforms: int | None = None

    def sample(self, key: Any, sample_shape: int | Shape = ()) -> Any:
        """Independent draws, whose leaves have the leading axes `sample_shape`."""
        shape = tuple(int(length) for length in np.atleast_1d(sample_shape))
        if not isinstance(key, jax.core.Tracer):
            key = as_key(key)
        remedy = "Ask for fewer at a time; mcjax.expectation averages draws in constant memory."
        require_numbers(f"Draws of sample_shape {shape}", math.prod(shape) * self._size, remedy)
        return self._sample(key, shape)

    @abstractmethod
    def log_prob(self, point: Any) -> Array:
        """The log-density of one draw, or of each along leading axes; -inf off the support."""

    @functools.cached_property
    def _size(self) -> int:
        """How many numbers one draw takes to make."""
        return self._num_uniforms or count_numbers(
            jax.eval_shape(lambda: self._sample(jax.random.key(0), ()))
        )

    def _sample(self, key: Array, shape: Shape) -> Any:
        return self._from_uniforms(draw_uniforms(key, (*shape, self._num_uniforms)))

    def _from_uniforms(self, uniforms: Uniforms) -> Any:
        raise NotImplementedError


def as_parameter(name: str, value: Any, *, positive: bool = False) -> Any:
    """`value` as a float array, checked unless it is being traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    require_dimension(name, getattr(value, "shape", ()))
    wanted = "finite numbers above zero" if positive else "finite numbers"
    refusal = ArgumentError(f"{name} is {value!r}. Pass {wanted}.")
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise refusal from None
    if not np.isfinite(array).all() or (positive and (array <= 0).any()):
        raise refusal
    return array
