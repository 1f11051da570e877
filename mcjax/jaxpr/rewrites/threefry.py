"""JAX's default generator, Threefry-2x32 (Salmon et al. 2011), for a vector of keys at once.

On a CPU, JAX runs its rounds as a loop, with a pass over memory for each operation. Written out,
and with the keys along the last axis, they stay in vector registers. The bits are the same.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax._util.generators import threefry

IMPLEMENTATION = "threefry2x32"


def split(keys: Array, shape: tuple[int, ...]) -> Array | None:
    """`jax.random.split` of each key, as `(*shape, key)`; None for keys of another kind."""
    if not _is_default(keys):
        return None
    words = lax.optimization_barrier(_encrypted_counters(keys, shape))
    return jax.random.wrap_key_data(jnp.stack(words, -1), impl=IMPLEMENTATION)


def bits(keys: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array | None:
    """`jax.random.bits` of each key, as `(*shape, key)`; None for keys of another kind."""
    if not _is_default(keys):
        return None
    high, low = _encrypted_counters(keys, shape)
    if dtype.itemsize < 8:
        return lax.optimization_barrier((high ^ low).astype(dtype))
    return lax.optimization_barrier(high.astype(dtype) << 32 | low.astype(dtype))


def _is_default(keys: Array) -> bool:
    is_threefry = jax.random.key_impl(keys) == IMPLEMENTATION
    return is_threefry and keys.ndim == 1 and jax.config.jax_threefry_partitionable


@partial(jax.jit, static_argnums=1)
def _encrypted_counters(keys: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Both words of the counters 0, 1, 2 and so on, after twenty rounds under each key."""
    counters = lax.iota(np.uint32, math.prod(shape)).reshape(*shape, 1)
    return threefry(jax.random.key_data(keys).T, jnp.zeros((), np.uint32), counters)
