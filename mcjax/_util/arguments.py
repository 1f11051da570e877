"""Read counts, numbers and keys as people write them, or say what is wrong with them."""

import math
import numbers
from typing import Any

import jax
import numpy as np
from jax import Array

from mcjax.errors import ArgumentError

# Even the cheapest function takes hours at this many samples, so a larger count is a slip.
MAX_SAMPLES = 10**12
# The generator of an old-style key, by the key's shape.
_KEY_KINDS = {(2,): "threefry2x32", (4,): "rbg"}


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int. `1e4` and NumPy integers are counts; `True` and 2.5 are not."""
    number = _as_real(value)
    if number is None or not math.isfinite(number) or number != int(number) or number < minimum:
        raise ArgumentError(f"{name} is {value!r}. Pass a whole number of at least {minimum}.")
    return int(number)


def as_positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    number = _as_real(value)
    if number is None or not 0 < number < math.inf:
        raise ArgumentError(f"{name} is {value!r}. Pass a finite number above zero.")
    return float(number)


def as_probability(name: str, value: Any) -> float:
    """Return `value` as a float strictly between zero and one."""
    number = _as_real(value)
    if number is None or not 0 < number < 1:
        raise ArgumentError(f"{name} is {value!r}. Pass a number between 0 and 1, such as 0.9.")
    return float(number)


def require_callable(name: str, value: Any) -> None:
    """Refuse a `value` that is not a function."""
    if not callable(value):
        raise ArgumentError(
            f"{name} is of type {type(value).__name__}, which cannot be called. "
            "Pass the function itself, not its value."
        )


def key_words(key: Any) -> np.ndarray:
    """The uint32 words of an int seed, a JAX key or an old-style key, without compiling.

    The seed `7` and `jax.random.key(7)` have the same words, so they give the same draws.
    """
    if isinstance(key, Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return np.asarray(jax.random.key_data(key))
    elif isinstance(key, Array | np.ndarray) and key.dtype == np.uint32 and key.shape in _KEY_KINDS:
        return np.asarray(key)
    elif isinstance(seed := _as_real(key), numbers.Integral):
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    raise ArgumentError(f"key is {key!r}. Pass an int, such as key=0, or one jax.random.key(...).")


def as_key(key: Any) -> Array:
    """Return an int seed, a JAX key or an old-style key as one typed JAX key."""
    words = key_words(key)
    if isinstance(key, Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    return jax.random.wrap_key_data(jax.device_put(words), impl=_KEY_KINDS[words.shape])


def _as_real(value: Any) -> Any:
    if isinstance(value, Array | np.ndarray | np.generic) and value.shape == ():
        value = value.item()
    return value if isinstance(value, numbers.Real) and not isinstance(value, bool) else None
