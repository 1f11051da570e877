"""Whether floats resolve a problem well enough, and what to tell the user if they do not."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax.diagnosis import Problem

# Rounding steps this large, in the log-density or in standard deviations, distort the target.
COARSE = 0.1
# The finest step of binary rounding that is so coarse.
QUANTUM = 2.0 ** math.ceil(math.log2(COARSE))
ENABLE_FLOAT64 = "Enable float64 first, with jax.config.update('jax_enable_x64', True)"
# Fewer points than this do not show their spread. More than the second number add nothing.
FEWEST_POINTS, ENOUGH_POINTS = 8, 256
# Noise is measured on several short lines, so that a true jump on one of them does not count.
NUM_LINES, LINE_LENGTH = 8, 8
NUM_PROBES = NUM_LINES * LINE_LENGTH
# With this many steps to a standard deviation, differences of this order leave only the noise.
STEPS_PER_SPREAD, DIFFERENCE_ORDER = 256, 4


def remedy(dtype: Any, otherwise: str) -> str:
    """Advice to enable float64 if `dtype` is narrower, and to do `otherwise`, a clause."""
    if np.dtype(dtype).itemsize < 8:
        return f"{ENABLE_FLOAT64}; or else {otherwise}."
    return f"{otherwise[0].upper()}{otherwise[1:]}."


def spacing(values: Any) -> np.ndarray:
    """The distance between floats of the type and size of `values`, as float64 numbers."""
    exponents = np.frexp(np.asarray(values, float))[1]
    limits = jnp.finfo(values.dtype)
    return np.where(values == 0, 0, np.ldexp(float(limits.eps), exponents - 1))


def spread(points: np.ndarray) -> np.ndarray:
    """The standard deviation along the first axis, read from quantiles so that tails add nothing.

    Values that are nearly always the same get their plain standard deviation.
    """
    with np.errstate(all="ignore"):
        ordered = np.sort(np.asarray(points, float), axis=0)
        cut = len(ordered) // 20
        robust = (ordered[-1 - cut] - ordered[cut]) / 3.3  # 90% of a normal law spans 3.3 sd
        return np.nan_to_num(np.where(robust > 0, robust, ordered.std(0)))


def logdensity_problems(
    name: str, evaluate: Callable[[np.ndarray], Any], points: np.ndarray
) -> tuple[Problem, ...]:
    """Judge the log-density called `name` by its size, and by its rounding noise.

    Noise is read from differences along short lines, as in Moré and Wild, Estimating
    computational noise (2011).

    Args:
        evaluate: the log-density at each row of an array of `NUM_PROBES` rows.
        points: typical points, as rows of floats.
    """
    values = np.asarray(evaluate(_short_lines(points))).reshape(LINE_LENGTH, NUM_LINES)
    if problems := size_problems(name, np.sort(abs(values[0]))[NUM_LINES // 2]):
        return problems
    with np.errstate(all="ignore"):
        differences = np.diff(values.astype(float), DIFFERENCE_ORDER, axis=0)
        variances = (differences**2).mean(0) / math.comb(2 * DIFFERENCE_ORDER, DIFFERENCE_ORDER)
        # What is left of large terms that cancel is a multiple of a large power of two. It is
        # flat between its jumps, so that fewer of the lines show them.
        is_quantised = values.itemsize < 8 and not (values % QUANTUM > 0).any()
    variances = np.sort(np.nan_to_num(variances, posinf=0))
    # Rounding to steps of s adds a variance of s**2 / 12.
    step = math.sqrt(12 * (variances[-2] if is_quantised else np.median(variances)))
    if step <= COARSE:
        return ()
    cause = (
        f"Rounding in {values.dtype} makes it jump by about {step:.2g} between neighbouring "
        "points, as happens when large terms cancel."
    )
    advice = remedy(values.dtype, "rewrite it so that no large terms cancel")
    return (Problem("precision", name, cause, advice),)


def is_too_large(logdensity: Any) -> np.ndarray:
    """Whether floats of this type and size are too far apart to show the shape of a density."""
    return ~(spacing(logdensity) <= COARSE)


def size_problems(name: str, value: Any) -> tuple[Problem, ...]:
    """Judge the log-density called `name` by a typical `value`, a NumPy float of its own type."""
    if not is_too_large(value):
        return ()
    cause = (
        f"It is about {abs(value):.1e} in size, which {value.dtype} rounds to steps of "
        f"{spacing(value):.2g}, so the shape of the density is lost."
    )
    return (Problem("precision", name, cause, remedy(value.dtype, "drop its large constants")),)


def _short_lines(points: np.ndarray) -> np.ndarray:
    """Evenly spaced floats from a few of `points`: the first of each line, then the second, ..."""
    starts = points[np.linspace(0, len(points) - 1, NUM_LINES).astype(int)]
    widths = spread(points[:ENOUGH_POINTS])
    sizes = abs(starts)
    # Steps are long enough to change how terms round, and far shorter than the target's features,
    # among which may be a pole at zero.
    steps = np.minimum(widths / STEPS_PER_SPREAD, math.sqrt(jnp.finfo(points.dtype).eps) * sizes)
    units = spacing(sizes)
    steps = units * np.ceil(steps / np.where(units > 0, units, 1))
    # Counts and labels stay whole.
    steps[:, (points == points.round()).all(0) & (units.max(0) < 1)] = 0
    lines = starts + steps * np.arange(LINE_LENGTH)[:, None, None]
    return lines.reshape(-1, points.shape[1]).astype(points.dtype)
