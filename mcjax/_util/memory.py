"""How much memory a call may use, and the refusal of arrays and runs that cannot fit."""

import functools
import math
import os
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._util import containers
from mcjax.errors import ArgumentError

# Draws may fill this share of memory, which leaves room to copy them as their arrays grow.
DRAWS_SHARE = 0.4
# Exact diagnostics hold about this many bytes for each draw of the scalars in hand.
DIAGNOSIS_BYTES = 200
# A check that cannot read all the draws reads a thinned share of about this many values, but
# at least the draws that a comparison of the chains' log-densities needs.
SHARE_VALUES = 2**20
FEWEST_ROWS, ENOUGH_ROWS, ENOUGH_DRAWS = 4, 64, 8192
KEEP_LESS = (
    "Keep fewer draws with thin=, fewer scalars with track=, or only summaries with "
    "keep_draws=False"
)
WAYS_OUT = f"{KEEP_LESS}; or pass checkpoint= to keep the draws on disk."
# The generator numbers the elements of one array with 32 bits.
MAX_NUMBERS = 2**32


def limit() -> float:
    """In bytes: what the machine, the container and the process allow, or else MCJAX_MEMORY."""
    text = os.environ.get("MCJAX_MEMORY")
    if not text:
        return min(_machine_limit(), _address_space_limit())
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentError(f"MCJAX_MEMORY is {text!r}. Unset it, or give bytes, as in 8e9.")


def can_diagnose(values: np.ndarray, limit: float) -> bool:
    """Whether exact diagnostics of `(chain, draw, k)` values fit."""
    return max(values.nbytes, DIAGNOSIS_BYTES * values[..., 0].size) <= DRAWS_SHARE * limit


def share_rows(num_chains: int, size: int, most: float) -> float:
    """The draws a chain in a thinned share of about `most` values."""
    fewest = min(max(ENOUGH_DRAWS // num_chains, FEWEST_ROWS), ENOUGH_ROWS)
    return max(fewest, most / (num_chains * size))


def stride_for(values: np.ndarray, most: float) -> int:
    """The thinning that leaves such a share of `(chain, draw, k)` values."""
    num_chains, num_draws, size = values.shape
    return max(math.ceil(num_draws / share_rows(num_chains, size, most)), 1)


def require_room(what: str, nbytes: float, room: float, where: str, remedy: str) -> None:
    if nbytes > room:
        raise ArgumentError(
            f"{what} would take {in_units(nbytes)}, and {where} has room for {in_units(room)}. "
            f"{remedy}"
        )


def in_units(nbytes: float) -> str:
    power = min(int(math.log10(max(nbytes, 1)) // 3), 4)
    return f"{nbytes / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


@functools.cache
def _machine_limit() -> float:
    if hasattr(os, "sysconf"):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        import psutil  # it is installed on Windows alone

        physical = psutil.virtual_memory().total
    return min([physical, *containers.memory_limits()])


def _address_space_limit() -> float:
    """The cap that `ulimit -v` sets. Windows has none."""
    with suppress(ImportError, AttributeError, OSError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            return cap
    return math.inf


def keep_freed_memory() -> None:
    """Spare a loop the page faults of fresh temporaries, which can cost as much as its work.

    glibc returns freed memory to the system until it has seen a large allocation freed, and
    then keeps up to twice that size (mallopt(3), M_MMAP_THRESHOLD). The pages are never touched.
    """
    np.empty(31 * 2**20, np.uint8)


def require_numbers(what: str, count: int, remedy: str) -> None:
    """Refuse `what`, an array of `count` floats, if it is too long or memory cannot hold it."""
    if count > MAX_NUMBERS:
        raise ArgumentError(
            f"{what} would hold {count:,} numbers, and the limit is 2**32. {remedy}"
        )
    nbytes = count * jnp.result_type(float).itemsize
    require_room(what, nbytes, limit(), "memory", remedy)


def require_dimension(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a `shape` that is too large for one point."""
    require_numbers(f"{name}, of shape {shape},", math.prod(shape), "Use fewer dimensions.")


def count_numbers(tree: Any) -> int:
    """The size of a pytree of arrays, or of their shapes."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
