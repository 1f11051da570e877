"""Any number of uniforms from two, for loops whose length is not known in advance.

A key would serve, but `jax.random` inside a loop doubles the time to compile, and costs more
than a cheap gradient. This is SplitMix (Steele, Lea and Flood 2014) on 32 bits: a counter
passed through an avalanching hash. Each transition seeds a stream of its own.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

SEED_SIZE = 2
_GOLDEN = np.uint32(0x9E3779B9)


def uniform_at(seed: Array, counter: Any) -> Array:
    """Number `counter` of the stream that `SEED_SIZE` uniforms select, strictly inside (0, 1)."""
    first, second = ((seed[i] * 2.0**31).astype(np.uint32) for i in range(SEED_SIZE))
    word = _mix(_mix(first + jnp.asarray(counter).astype(np.uint32) * _GOLDEN) ^ second)
    bits = min(jnp.finfo(seed.dtype).nmant, 31)
    return ((word >> (32 - bits)).astype(np.int32).astype(seed.dtype) + 0.5) * 2.0**-bits


def _mix(word: Array) -> Array:
    # The finaliser of MurmurHash3, in which each input bit flips half the output bits.
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
