"""Read arrays of draws, and work through their quantities in cache-sized blocks.

A block is a float64 array `(quantity, chain, draw)`, the layout of every function in this package.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcjax._util.memory import keep_freed_memory
from mcjax._util.threads import ThreadPool, own_cores
from mcjax.diagnostics.independent import is_independent
from mcjax.errors import ArgumentError

# Scalars in a block: enough to hide Python's overhead, few enough to stay near the L2 cache.
BLOCK_SIZE = 2**16
# Fewer scalars than this are done before a second thread pays for itself.
THREADED_SIZE = 2**19
# Each thread holds about a dozen copies of its block, so this bounds the extra memory.
MAX_THREADS = 4
# Each half of a chain needs two draws to have a variance.
MIN_DRAWS_TO_SPLIT = 4


def as_real_array(name: str, value: Any) -> np.ndarray:
    """Return `value` as a NumPy array of real numbers, without a copy where possible."""
    remedy = "Pass one rectangular array of real numbers; for a pytree, use jax.tree.map."
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{name} cannot be read as an array. {remedy}") from error
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise ArgumentError(f"{name} is a {type(value).__name__} of dtype {array.dtype}. {remedy}")
    return array


def as_draws(draws: Any) -> np.ndarray:
    """Return `draws` as an array `(chain, draw, ...)`.

    A 1-D array is one chain, and so are the draws that an independent method returned.
    """
    array = as_real_array("draws", draws)
    array = array[None] if is_independent(draws) else array
    if array.ndim == 0 or 0 in array.shape[:2]:
        raise ArgumentError(
            f"draws has shape {array.shape}. Pass an array (chain, draw, ...) with at least one "
            "draw, or a 1-D array for one chain."
        )
    return np.atleast_2d(array)


def map_quantities(statistic: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> Any:
    """Apply `statistic`, from a block to an array `(..., quantity)`, to `(chain, draw, ...)`.

    A quantity with a NaN or an infinity among its draws gets NaN. Blocks depend on the shape
    alone, so the number of threads cannot change the result.
    """
    num_chains, num_draws, *shape = draws.shape
    # An array with no quantities borrows one, so that the statistic can show its shape.
    flat = (
        draws.reshape(num_chains, num_draws, -1) if draws.size else np.zeros((*draws.shape[:2], 1))
    )
    width = max(1, BLOCK_SIZE // (num_chains * num_draws))

    def apply(start: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            block = flat[:, :, start : start + width].transpose(2, 0, 1).astype(float, order="C")
            broken = ~np.isfinite(block).all((1, 2))
            block[broken] = 0
            return np.where(broken, np.nan, statistic(block))

    keep_freed_memory()
    starts = range(0, flat.shape[2], width)
    num_threads = min(len(starts), usable_threads()) if flat.size >= THREADED_SIZE else 1
    if num_threads == 1:
        parts = [apply(start) for start in starts]
    else:
        with ThreadPool(num_threads) as pool:
            parts = list(pool.map(apply, starts))
    values = np.concatenate(parts, axis=-1)[..., : math.prod(shape)]
    return values.reshape((*values.shape[:-1], *shape))[()]


def split_chains(block: np.ndarray) -> np.ndarray:
    """Cut each chain into two neighbouring chains, without the middle draw of an odd number.

    Chains too short to split are left whole.
    """
    num_quantities, num_chains, num_draws = block.shape
    if num_draws < MIN_DRAWS_TO_SPLIT:
        return block
    half = num_draws // 2
    if num_draws % 2:
        block = np.concatenate([block[..., :half], block[..., -half:]], axis=-1)
    return block.reshape(num_quantities, 2 * num_chains, half)


def standardise(block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write a block as `mean + scale * deviations`, and return the deviations, mean and scale.

    Powers of the deviations neither overflow nor vanish, and those of a constant are exactly 0.
    """
    scale = np.ldexp(0.5, np.frexp(abs(block).max((1, 2), keepdims=True))[1])
    deviations = block / scale
    first = deviations[:, :1, :1].copy()
    deviations -= first
    offset = deviations.mean((1, 2), keepdims=True)
    deviations -= offset
    return deviations, ((first + offset) * scale).ravel(), scale.ravel()


def usable_threads() -> int:
    """How many threads may work on blocks of draws at once."""
    return min(own_cores(), MAX_THREADS)
