"""The generators of random words, and the rule that turns words into uniform numbers.

Each source of noise has a generator of its own, as the fastest one depends on where it runs:

| Noise of | Generator | Why |
|---|---|---|
| warm-up and short runs on a CPU | NumPy's PCG64 | It compiles nothing. |
| long runs on a CPU | `philox` | XLA's own generators take over five times as long. |
| accelerators, and `Kernel.step` | `jax.random` | Only a key has to reach the device. |
| a kernel's loop of unknown length | `splitmix32` | `jax.random` doubles the time to compile. |
| distributions in float64 | `splitmix` | It takes a third of the time of `threefry`. |
| distributions in float32 | `threefry` | It needs no 64-bit integers, which JAX then lacks. |

All those in this file are functions of a key and a counter, with no state.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# Threefry's rotations in the two groups of four rounds that alternate, and its key's constant.
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN = np.uint32(0x9E3779B9)


def midpoints(cells: Any, bits: int, dtype: Any) -> Any:
    """The midpoints of the `cells`, of the 2**bits equal ones in (0, 1), in NumPy or in JAX.

    None is 0. None is 1 either, if `dtype` has at least `bits` bits after the point.
    """
    return (cells.astype(dtype) + 0.5) * 2.0**-bits


def philox(key: Array, counters: Array) -> Array:
    """The ten rounds of Philox-2x32 (Salmon et al. 2011), on pairs of words in uint64s.

    It reads the key's low word.
    """
    low, half = np.uint64(2**32 - 1), np.uint64(32)
    left, right = counters & low, counters >> half
    for number in range(10):
        product = left * np.uint64(0xD256D193)
        left, right = (
            ((product >> half) ^ (key + np.uint64(number * 0x9E3779B9)) ^ right) & low,
            product,
        )
    return right << half | left


def splitmix(seed: Array, index: Any) -> Array:
    """Output `index` of SplitMix64 (Steele, Lea and Flood 2014), which needs 64-bit integers."""
    word = seed + (jnp.asarray(index, np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


def threefry(key: Any, left: Array, right: Array) -> tuple[Array, Array]:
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


def splitmix32(first: Array, second: Array, index: Any) -> Array:
    """The idea of `splitmix` on 32 bits, seeded by two words: a counter passed through a hash."""
    return _mix(_mix(first + jnp.asarray(index).astype(np.uint32) * _GOLDEN) ^ second)


def _mix(word: Array) -> Array:
    # The finaliser of MurmurHash3, in which each input bit flips half the output bits.
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
