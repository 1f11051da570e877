"""Uniform numbers that are cheap to make and precise in both tails."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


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
        ends = (jnp.minimum((x.astype(float) + 0.5) * 2.0**-32, largest) for x in (words, ~words))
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
    below = ((bits >> 12).astype(np.int64).astype(float) + 0.5) * 2.0**-52
    return Uniforms(below, 1 - below)


def splitmix(seed: Array, index: Any) -> Array:
    """Output `index` of SplitMix64 (Steele, Lea and Flood 2014), which needs 64-bit integers.

    It takes a third of the time of `threefry`, which is most of a cheap integrand's.
    """
    word = seed + (jnp.asarray(index, np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


def threefry(key: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), the cipher behind `jax.random`.

    On a CPU, JAX keeps the rounds in a loop. Written out, they fuse with what uses them.
    """
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = left + schedule[0], right + schedule[1]
    for block in range(1, 6):
        for distance in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = ((right << distance) | (right >> (32 - distance))) ^ left
        left = left + schedule[block % 3]
        right = right + (schedule[(block + 1) % 3] + np.uint32(block))
    return left, right
