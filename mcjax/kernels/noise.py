"""The random numbers that one transition consumes.

A kernel says what it needs and is a deterministic function of it. The engine can then make
a chunk's noise outside the model's program, which halves the time to compile it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util.generators import midpoints, splitmix32

# So many uniform numbers seed a stream.
SEED_SIZE = 2


class NoiseShape(NamedTuple):
    """How many numbers of each kind one transition needs, and whether it needs a key."""

    normal: int = 0
    uniform: int = 0
    shared: int = 0
    key: bool = False


class Noise(NamedTuple):
    """One transition's noise.

    Attributes:
        normal: standard normal numbers.
        uniform: numbers strictly between 0 and 1.
        shared: uniform numbers that the engine gives to all chains alike, for choices such
            as a loop's length, so that no chain waits for another. The engine spreads them
            evenly over time, so they are not independent from one transition to the next.
            They may only choose between moves that each leave the target invariant.
        key: a JAX key, for a need that has no fixed size; None unless asked for.
    """

    normal: Any
    uniform: Any
    shared: Any
    key: Any = None


def draw_noise(key: Array, shape: NoiseShape, dtype: Any) -> Noise:
    """Draw one transition's noise from a key."""
    normal_key, uniform_key, own_key = jax.random.split(key, 3)
    normal = jax.random.normal(normal_key, (shape.normal,), dtype)
    count, tiny = shape.uniform + shape.shared, jnp.finfo(dtype).tiny
    uniform = jax.random.uniform(uniform_key, (count,), dtype, minval=tiny)
    own, shared = uniform[: shape.uniform], uniform[shape.uniform :]
    return Noise(normal, own, shared, own_key if shape.key else None)


def uniform_at(seed: Array, counter: Any) -> Array:
    """Number `counter` of the stream that `SEED_SIZE` uniforms select, strictly inside (0, 1).

    This is for loops whose length is not known in advance. A key would serve, but `jax.random`
    inside a loop costs more than a cheap gradient.
    """
    first, second = ((seed[i] * 2.0**31).astype(np.uint32) for i in range(SEED_SIZE))
    word = splitmix32(first, second, counter)
    bits = min(jnp.finfo(seed.dtype).nmant, 31)
    return midpoints((word >> (32 - bits)).astype(np.int32), bits, seed.dtype)
