"""Invert a distribution function exactly, by bisecting over the floats themselves."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax._util import precision
from mcjax.diagnosis import Problem
from mcjax.errors import DensityError

# How far a computed distribution function may stray from its limits, or fall, by rounding.
SLACK = 1e-5
_USE_LOGDENSITY = "pass logdensity= in place of cdf=, with the same limits"
# Distances between these powers of two are covered closely, and the rest in long strides.
CLOSE_OCTAVES, LONG_STRIDE = (-20, 40), 8


class Bracket(NamedTuple):
    """The draws lie above `low` and at most at `high`, where the CDF is `bottom` and `top`.

    Rounding makes the CDF rise in steps, each of which is the share `step` of that range.
    """

    low: Any
    high: Any
    bottom: Any
    top: Any
    step: Any

    @classmethod
    def find(
        cls, evaluate: Callable[[np.ndarray], np.ndarray], lower: float, upper: float
    ) -> "Bracket":
        """Check the CDF at every scale between the limits, which belong to the support."""
        points = at_every_scale(lower, upper, per_octave=8)
        limits = np.finfo(points.dtype)
        points = np.append(points[0] - max(limits.eps * abs(points[0]), limits.tiny), points)
        computed = evaluate(points).clip(0, 1)
        values, dtype = computed.astype(float), computed.dtype
        values[0] = np.nan_to_num(values[0])
        # Overflow can make a formula NaN far out, which is harmless once it has reached 0 or 1.
        start = np.append(0, np.flatnonzero(values <= 0))[-1]
        stop = np.append(np.flatnonzero(values >= 1), len(values) - 1)[0]
        falls = (np.fmax.accumulate(values) - values > SLACK).any()
        bottom, top = values[start], values[stop]
        if (values == values[0]).all() and min(values[0], 1 - values[0]) < SLACK:
            raise DensityError(
                f"cdf is {values[0]:.8g} from lower to upper. If they lie within its support, "
                f"{dtype} has rounded a tail away. {precision.remedy(dtype, _USE_LOGDENSITY)}"
            )
        if falls or not bottom < top or np.isnan(values[start:stop]).any():
            raise DensityError(
                "cdf is NaN, falls or never rises between lower and upper. Check it, and pass "
                "the ends of its support as lower and upper."
            )
        if (math.isinf(lower) and bottom > SLACK) or (math.isinf(upper) and top < 1 - SLACK):
            raise DensityError(
                f"cdf runs from {bottom:.6g} to {top:.6g}, not from 0 to 1. Normalise it, or pass "
                "lower and upper."
            )
        # A formula such as 1 - exp(-x) keeps the steps of numbers near 1, however small it is.
        rises = np.diff(values[start : stop + 1])
        step = min(rises[rises > 0].min(), float(jnp.finfo(dtype).epsneg))
        step = max(step, float(precision.spacing(computed[stop])) / 2) / (top - bottom)
        return cls(*np.array([points[start], points[stop], bottom, top, step], points.dtype))

    def problems(self, count: int) -> tuple[Problem, ...]:
        """Whether the CDF's steps are coarse beside the error of `count` draws."""
        if self.step * math.sqrt(count) <= precision.COARSE:
            return ()
        cause = (
            f"Between lower and upper, {self.step.dtype} rounds it to only about "
            f"{1 / self.step:.0f} values, so the draws take no more than that."
        )
        remedy = precision.remedy(self.step.dtype, _USE_LOGDENSITY)
        return (Problem("precision", "cdf", cause, remedy),)

    def quantile(self, cdf: Callable[[Array], Array], uniform: Array) -> Array:
        """The least float at which `cdf` reaches its share `uniform`; NaN if it meets a NaN."""
        level = self.bottom + uniform * (self.top - self.bottom)
        num_bits = jnp.finfo(level.dtype).bits
        integer = np.dtype(f"int{num_bits}")

        def reorder(bits: Array) -> Array:
            """Between a float's bits and an integer of the same rank, either way."""
            return jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)

        def as_float(rank: Array) -> Array:
            return lax.bitcast_convert_type(reorder(rank), level.dtype)

        def halve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, broken = carry
            middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
            value = cdf(as_float(middle))
            low, high = (
                jnp.where(value < level, middle, low),
                jnp.where(value < level, high, middle),
            )
            return low, high, broken | jnp.isnan(value)

        low, high = (reorder(lax.bitcast_convert_type(x, integer)) for x in (self.low, self.high))
        _, high, broken = lax.fori_loop(0, num_bits, halve, (low, high, jnp.bool_(False)))
        # Processors may treat subnormal numbers as zero, which would misplace an atom there.
        x = as_float(high)
        return jnp.where(broken, jnp.nan, jnp.where(abs(x) < jnp.finfo(x.dtype).tiny, 0, x))


def at_every_scale(lower: float, upper: float, per_octave: int) -> np.ndarray:
    """Sorted points of the default float type, with both ends, or their stand-ins if infinite.

    They lie at every scale, so they find a law wherever it is. They reach only as far as can be
    squared without overflow.
    """
    dtype = jnp.result_type(float)
    reach = np.finfo(dtype).maxexp // 2 // LONG_STRIDE * LONG_STRIDE - LONG_STRIDE
    close, far = (
        np.arange(*CLOSE_OCTAVES, 1 / per_octave),
        np.arange(-reach, reach + 1, LONG_STRIDE),
    )
    distances = 2.0 ** np.concatenate([close, far])
    anchors = [x for x in (lower, 0.0, upper) if math.isfinite(x)]
    points = np.add.outer(anchors, np.concatenate([-distances, [0], distances])).ravel()
    if math.isfinite(upper - lower):
        points = np.append(points, np.linspace(lower, upper, 32 * per_octave + 1))
    return np.unique(points.clip(lower, upper).astype(dtype))
