"""The piecewise exponential envelope of adaptive rejection sampling.

Its lines are tangents (Gilks and Wild 1992) or extended chords (Gilks 1992). Where those would
pass under a chord, the density is not log-concave, and the chord is used (Gilks, Best and Tan
1995). Arrays have a fixed capacity, so all of it works inside a compiled loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Knots(NamedTuple):
    """The first `size` entries are sorted points of the support, which is within the limits.

    `slope` is None if derivatives are not used. At least one entry is always free.
    """

    x: Array
    height: Array
    slope: Any
    size: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, x: Array, height: Array, slope: Any, limits: Any, capacity: int) -> "Knots":
        """Those of the sorted points `x` at which the log-density is finite."""
        finite = jnp.isfinite(height)
        order = jnp.argsort(~finite, stable=True) if len(x) > 1 else slice(None)

        def pad(column: Any) -> Any:
            return None if column is None else jnp.pad(column[order], (0, capacity - len(x)))

        lower, upper = (jnp.asarray(limit, x.dtype) for limit in limits)
        return cls(pad(x), pad(height), pad(slope), finite.sum(dtype=jnp.int32), lower, upper)

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.x[0], self.x[self.size - 1]

    def rank(self, x: Array) -> Array:
        """How many knots are below `x`."""
        return ((self.x < x) & (jnp.arange(len(self.x)) < self.size)).sum(dtype=jnp.int32)

    def insert(self, x: Array, height: Array, slope: Any) -> "Knots":
        """With one more knot; and, if that fills them, without the end that matters less."""
        index, rank = jnp.arange(len(self.x)), self.rank(x)
        is_full = self.size + 1 == len(self.x)
        drops_first = is_full & (self.height[1] < self.height[-3])

        def put(column: Any, value: Any) -> Any:
            if column is None:
                return None
            moved = jnp.where(index < rank, column, jnp.roll(column, 1))
            column = jnp.where(index == rank, value, moved)
            return jnp.where(drops_first, jnp.roll(column, -1), column)

        columns = put(self.x, x), put(self.height, height), put(self.slope, slope)
        return Knots(*columns, self.size + ~is_full, self.lower, self.upper)


class Envelope(NamedTuple):
    """Two pieces for each knot, to its left and right: lines through it, in log space.

    Attributes:
        cumulative: the share of the mass up to the end of each piece.
        log_mass: the log of the integral.
        is_concave: whether the knots are those of a log-concave density, up to rounding.
        is_open: for each side, whether it reaches to infinity without falling.
    """

    left: Array
    right: Array
    anchor: Array
    height: Array
    slope: Array
    cumulative: Array
    log_mass: Array
    is_concave: Array
    is_open: Array

    @classmethod
    def over(cls, knots: Knots) -> "Envelope":
        """It needs two knots with slopes, or three without."""
        index, last = jnp.arange(len(knots.x)), knots.size - 1
        leftward, rightward, crossing, is_concave = _lines(knots)
        right = _interleave(knots.x, jnp.where(index < last, crossing, knots.upper))
        left = jnp.roll(right, 1).at[0].set(knots.lower)
        slope = _interleave(leftward, rightward)
        anchor, height, used = (jnp.repeat(x, 2) for x in (knots.x, knots.height, index <= last))

        width, rate = right - left, abs(slope)
        peak = height + slope * (jnp.where(slope > 0, right, left) - anchor)
        extent = jnp.where(_is_flat(rate, width), width, -jnp.expm1(-rate * width) / rate)
        peak = jnp.where(used & (width > 0), peak, -jnp.inf)
        cumulative = jnp.cumsum(jnp.where(peak > -jnp.inf, jnp.exp(peak - peak.max()) * extent, 0))
        falls = jnp.stack([leftward[0] > 0, rightward[last] < 0])
        is_open = jnp.isinf(jnp.stack([knots.lower, knots.upper])) & ~falls
        pieces = left, jnp.where(used, right, -jnp.inf), anchor, height, slope
        log_mass = peak.max() + jnp.log(cumulative[-1])
        return cls(*pieces, cumulative / cumulative[-1], log_mass, is_concave, is_open)

    def draw(self, first: Array, second: Array) -> tuple[Array, Array]:
        """A point under the envelope from two uniforms, and the envelope's height there."""
        piece = locate(self.cumulative, first)
        left, right, slope = self.left[piece], self.right[piece], self.slope[piece]
        width, rate = right - left, abs(slope)
        descent = -jnp.log1p(second * jnp.expm1(-rate * width)) / rate
        distance = jnp.where(_is_flat(rate, width), second * width, descent)
        x = jnp.where(slope > 0, right - distance, left + distance).clip(left, right)
        return x, self._line(piece, x)

    def at(self, x: Array) -> Array:
        """The envelope's height at one point; -inf beyond its limits."""
        holds = (self.left <= x) & (x <= self.right) & (self.left < self.right)
        return jnp.where(holds.any(), self._line(holds.argmax(), x), -jnp.inf)

    def _line(self, piece: Array, x: Array) -> Array:
        return self.height[piece] + self.slope[piece] * (x - self.anchor[piece])


def locate(cumulative: Array, levels: Array) -> Array:
    """The first index at which `cumulative` reaches each level, or else the last.

    It takes half the time of `jnp.searchsorted`, and its result is computed only once.
    """
    last = len(cumulative) - 1
    index = jnp.zeros(levels.shape, jnp.uint32)
    for bit in reversed(range(last.bit_length())):
        below = cumulative.at[index + (2**bit - 1)].get(mode="clip") < levels
        index = jnp.where(below, index + 2**bit, index)
    return lax.optimization_barrier(jnp.minimum(index, last))


def slack(height: Array) -> Array:
    """How far rounding may put a line from a log-density of this size."""
    epsilon = jnp.finfo(height.dtype).eps
    return 10 * epsilon**0.5 + 500 * epsilon * abs(height)


def _lines(knots: Knots) -> tuple[Array, Array, Array, Array]:
    """The slopes on each side of each knot, where its line meets the next, and the concavity."""
    index, last = jnp.arange(len(knots.x)), knots.size - 1
    inner = index < last
    width = jnp.where(inner, jnp.roll(knots.x, -1) - knots.x, 1)
    chord = (jnp.roll(knots.height, -1) - knots.height) / width
    # Entry i describes the gap after knot i: one line leaves that knot, one arrives at the next.
    if knots.slope is None:
        leaving = jnp.where(index == 0, chord, jnp.roll(chord, 1))
        arriving = jnp.where(index == last - 1, chord, jnp.roll(chord, -1))
    else:
        leaving, arriving = knots.slope, jnp.roll(knots.slope, -1)
    over, under = (leaving - chord) * width, (chord - arriving) * width
    share = jnp.where(over + under > 0, under / (over + under), 0.5).clip(0, 1)
    if knots.slope is None:  # the outermost gaps have one line only
        share = jnp.where(index == 0, 0, jnp.where(index == last - 1, 1, share))
    deficit = jnp.where(inner, -jnp.minimum(over, under), 0)
    size = abs(knots.height) + abs(jnp.roll(knots.height, -1))
    rightward = jnp.where(deficit > 0, chord, leaving)
    leftward = jnp.roll(jnp.where(deficit > 0, chord, arriving), 1).at[0].set(leaving[0])
    crossing = jnp.minimum(knots.x + share * width, jnp.roll(knots.x, -1))
    return leftward, rightward, crossing, ~(deficit > slack(size)).any()


def _interleave(even: Array, odd: Array) -> Array:
    return jnp.stack([even, odd], 1).ravel()


def _is_flat(rate: Array, width: Array) -> Array:
    return rate * width < jnp.finfo(width.dtype).eps
