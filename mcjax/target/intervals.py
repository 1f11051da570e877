"""Bounds on each number: intervals and half-lines."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.errors import ArgumentError
from mcjax.target.builtin import Builtin, minus_abs, namespace, on_floats
from mcjax.target.constraint import Shape

# Longer arrays of bounds print as their shape and a checksum.
MAX_PRINTED = 12


class Interval(Builtin):
    """`lower < x < upper`, where the bounds broadcast against `x` and may be infinite.

    Two finite bounds take a logistic map, one takes an exponential, and none the identity.
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        lower, upper = _as_bound("lower", lower), _as_bound("upper", upper)
        self.name = _name(lower, upper)
        try:
            self.lower, self.upper = lower, upper = np.broadcast_arrays(lower, upper)
        except ValueError:
            raise ArgumentError(
                f"The bounds have shapes {lower.shape} and {upper.shape}. "
                "Pass bounds that broadcast against each other."
            ) from None
        if not np.all(lower < upper):
            raise ArgumentError(f"{self} is empty. Pass each lower bound below its upper bound.")
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        self._kinds = (has_lower & has_upper, has_lower ^ has_upper, ~(has_lower | has_upper))

    def free_shape(self, shape: Shape) -> Shape:
        try:
            np.broadcast_to(self.lower, shape)
        except ValueError:
            raise ArgumentError(
                f"{self} has bounds of shape {self.lower.shape}, which do not fit a value of "
                f"shape {shape}. Pass scalar bounds, or arrays that broadcast to that shape."
            ) from None
        return shape

    @on_floats
    def constrain(self, free: Any) -> Any:
        xp = namespace(free)
        lower, upper, end, sign = self._constants(free.dtype)

        def between(free: Any) -> Any:
            # Measured from the nearer bound, a value keeps its precision and cannot cross it.
            odds = xp.exp(minus_abs(free))
            distance = (upper - lower) * (odds / (1 + odds))
            return xp.where(free > 0, upper - distance, lower + distance)

        def beyond(free: Any) -> Any:
            return xp.exp(free) if self.name == "positive" else end + sign * xp.exp(free)

        return self._by_kind(free, between, beyond, lambda free: free)

    @on_floats
    def unconstrain(self, value: Any) -> Any:
        xp = namespace(value)
        lower, upper, end, sign = self._constants(value.dtype)
        return self._by_kind(
            value,
            lambda value: xp.log(value - lower) - xp.log(upper - value),
            lambda value: xp.log(sign * (value - end)),
            lambda value: value,
        )

    @on_floats
    def log_jacobian(self, free: Any) -> Any:
        xp = namespace(free)
        lower, upper, _, _ = self._constants(free.dtype)

        def between(free: Any) -> Any:
            log_odds = minus_abs(free)
            return np.log(upper - lower) + log_odds - 2 * xp.log1p(xp.exp(log_odds))

        return self._by_kind(free, between, lambda free: free, xp.zeros_like)

    @on_floats
    def contains(self, value: Any) -> Any:
        return (value > self.lower.astype(value.dtype)) & (value < self.upper.astype(value.dtype))

    def _constants(self, dtype: np.dtype) -> list[np.ndarray]:
        """Finite stand-ins for both bounds, and the end and direction of each half-line."""
        bounded, half_line, _ = self._kinds
        rises = np.isfinite(self.lower)
        constants = (
            np.where(bounded, self.lower, 0),
            np.where(bounded, self.upper, 1),
            np.where(half_line, np.where(rises, self.lower, self.upper), 0),
            np.where(rises, 1, -1),
        )
        return [constant.astype(dtype) for constant in constants]

    def _by_kind(self, x: Any, *maps: Callable[[Any], Any]) -> Any:
        """Apply the first map where there are two bounds, the second for one, the last for none."""
        xp, result = namespace(x), x
        for where, function in zip(self._kinds, maps, strict=True):
            if where.all():
                return function(x)
            if where.any():
                # The inner `where` keeps an overflow in an unused branch out of the gradient.
                result = xp.where(where, function(xp.where(where, x, 0)), result)
        return result

    def _identity(self) -> tuple[Any, ...]:
        return (self.lower.shape, self.lower.tobytes(), self.upper.tobytes())


def _as_bound(name: str, value: Any) -> np.ndarray:
    try:
        bound = np.array(value, float)
    except jax.errors.TracerArrayConversionError:
        raise ArgumentError(
            f"The {name} bound is a traced value. Pass fixed numbers; for a bound that depends on "
            "a parameter, sample on unit_interval or positive and rescale in the log-density."
        ) from None
    except (TypeError, ValueError):
        bound = np.array(np.nan)
    if np.isnan(bound).any():
        raise ArgumentError(
            f"The {name} bound is {value!r}. Pass a number or an array, with infinity for no bound."
        )
    return bound


def _name(lower: np.ndarray, upper: np.ndarray) -> str:
    a, b = _show(lower), _show(upper)
    if b == "inf":
        return "positive" if a == "0.0" else f"greater_than({a})"
    if a == "-inf":
        return f"less_than({b})"
    return "unit_interval" if (a, b) == ("0.0", "1.0") else f"interval({a}, {b})"


def _show(bound: np.ndarray) -> str:
    if bound.size <= MAX_PRINTED:
        return str(bound.tolist())
    return f"<array of shape {bound.shape}, crc32 {zlib.crc32(bound.tobytes()):08x}>"
