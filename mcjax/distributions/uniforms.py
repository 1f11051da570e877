"""Uniform numbers that are cheap to make and precise in both tails."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax._util.generators import midpoints, splitmix, threefry


class Uniforms(NamedTuple):
    """Points strictly inside (0, 1), as the probability `below` each and that `above` it.

    Floats are sparse near 1, so `1 - below` would cut a float32 upper tail off at 6e-8.
    """

    below: Array
    above: Array

    @classmethod
    def from_words(cls, words: Array) -> "Uniforms":
        """The midpoints of the 2**32 cells that uint32 `words` number."""
        largest = 1 - jnp.finfo(jnp.result_type(float)).epsneg
        ends = (jnp.minimum(midpoints(x, 32, float), largest) for x in (words, ~words))
        return cls(*ends)

    @property
    def tail(self) -> Array:
        """The probability beyond each point, on its nearer side."""
        return jnp.minimum(self.below, self.above)

    def signed(self, distance: Array) -> Array:
        """`distance`, made negative for the points below the median."""
        return jnp.where(self.below < self.above, -distance, distance)

    def mirrored(self) -> "Uniforms":
        return Uniforms(self.above, self.below)

    def map(self, function: Any) -> "Uniforms":
        """Reshape or index both arrays alike."""
        return Uniforms(function(self.below), function(self.above))


@functools.partial(jax.jit, static_argnums=1)
def draw_uniforms(key: Array, shape: tuple[int, ...], number: Any = 0) -> Uniforms:
    """Independent uniforms in the default float type: 52 random bits each, or 32 in float32.

    One key gives an independent array for each `number`.
    """
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), np.uint32)
    counter = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    if jnp.result_type(float) == np.float32:
        return Uniforms.from_words(threefry(words, jnp.full_like(counter, number), counter)[0])
    whole_key = words[0].astype(np.uint64) << 32 | words[1]
    bits = splitmix(splitmix(splitmix(whole_key, 0), number), counter)
    below = midpoints((bits >> 12).astype(np.int64), 52, float)
    return Uniforms(below, 1 - below)
