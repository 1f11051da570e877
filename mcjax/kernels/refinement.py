"""Draw under an envelope, and tighten it at each point that is rejected."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.kernels.envelope import Envelope, Knots, slack
from mcjax.kernels.noise import uniform_at

# Enough to step out to, and then home in on, a mode at any distance that floats can resolve.
MAX_ROUNDS = 400
# A point this close to a knot, as a share of the gap, would make a chord of rounding error.
CROWDED = 0.02

Evaluate = Callable[[Array], tuple[Array, Any]]


class Search(NamedTuple):
    """The state of the loop.

    Attributes:
        x: the last point tried, where the log-density is `height`.
        streak: how many draws in a row were accepted; if any, `x` is the last of them.
        planned: a point to try next in place of a draw, or NaN.
        is_concave: whether all that was seen is consistent with a log-concave density.
        is_sound: false once a slope is not finite, or the search runs off to infinity.
        saw_nonfinite: whether the log-density was ever NaN or +inf, which counts as -inf.
    """

    knots: Knots
    x: Array
    height: Array
    streak: Array
    planned: Array
    is_concave: Array
    is_sound: Array
    saw_nonfinite: Array
    round: Array


def with_slope(logdensity: Callable[[Array], Array], derivative_free: bool) -> Evaluate:
    """The log-density and its derivative, or None in its place."""
    if derivative_free:
        return lambda x: (logdensity(x), None)
    return jax.value_and_grad(logdensity)


def first_knot(evaluate: Evaluate, x: Array, limits: Any, capacity: int) -> Knots:
    """The start of a search from `x`."""
    x, height, slope = jax.tree.map(lambda value: value[None], (x, *evaluate(x)))
    return Knots.of(x, height, slope, limits, capacity)


def refine(evaluate: Evaluate, knots: Knots, seed: Array, streak: int = 1) -> Search:
    """Go on from one or more knots until `streak` draws in a row are accepted, or give up."""

    def unfinished(search: Search) -> Array:
        in_time = search.round < MAX_ROUNDS + 50 * streak
        return (search.streak < streak) & search.is_sound & in_time

    nothing, zero, no = jnp.array(jnp.nan, knots.x.dtype), jnp.int32(0), jnp.bool_(False)
    first = Search(knots, nothing, nothing, zero, nothing, ~no, knots.size > 0, no, zero)
    return lax.while_loop(unfinished, lambda search: _try(evaluate, seed, search), first)


def _try(evaluate: Evaluate, seed: Array, search: Search) -> Search:
    knots, envelope = search.knots, Envelope.over(search.knots)
    uniforms = uniform_at(seed, 3 * search.round + np.arange(3))
    drawn, ceiling = envelope.draw(uniforms[0], uniforms[1])
    planned = jnp.where(jnp.isnan(search.planned), _step_out(knots, envelope), search.planned)
    is_draw = jnp.isnan(planned)
    x = jnp.where(is_draw, drawn, planned)
    height, slope = evaluate(x)
    inside = jnp.isfinite(height)
    accepted = is_draw & inside & (jnp.log(uniforms[2]) < height - ceiling)

    gap = (knots.rank(x) - 1).clip(0, jnp.maximum(knots.size - 2, 0))
    left, right = knots.x[gap], knots.x[gap + 1]
    nearest = jnp.minimum(abs(x - left), abs(x - right))
    crowded = jnp.where(
        is_draw, nearest < CROWDED * (right - left), (nearest == 0) & (knots.size > 1)
    )
    grown = knots.insert(x, height, slope)
    adds = inside & ~accepted & ~crowded
    updated = jax.tree.map(lambda new, old: jnp.where(adds, new, old), grown, knots)

    # A point of zero density beyond the knots is a wall. Bisect towards it.
    first, last = knots.ends
    below, above = ~inside & (x < first), ~inside & (x > last)
    lower, upper = jnp.where(below, x, knots.lower), jnp.where(above, x, knots.upper)
    halfway = jnp.where(below | above, (x + jnp.where(below, first, last)) / 2, (left + right) / 2)
    bisects = (below | above | (is_draw & crowded & ~accepted)) & (halfway != x)

    is_hole = ~inside & ~below & ~above
    pierces = is_draw & inside & (height > ceiling + slack(height))
    is_concave = ~is_hole & ~pierces & (envelope.is_concave | (knots.size < 3))
    is_sound = abs(x) < jnp.finfo(x.dtype).max ** 0.5
    if slope is not None:
        is_sound &= ~adds | jnp.isfinite(slope)
    return Search(
        updated._replace(lower=lower, upper=upper),
        x,
        height,
        jnp.where(accepted, search.streak + 1, 0),
        jnp.where(bisects, halfway, jnp.nan),
        search.is_concave & is_concave,
        is_sound,
        search.saw_nonfinite | ~(height < jnp.inf),
        search.round + 1,
    )


def _step_out(knots: Knots, envelope: Envelope) -> Array:
    """The next point outside the knots, or NaN once they are enough and enclose the mode."""
    first, last = knots.ends
    stride = jnp.where(knots.size > 1, 2 * (last - first), jnp.maximum(1, 1e-3 * abs(first)))
    down = jnp.minimum(stride, (first - knots.lower) / 2)
    up = jnp.minimum(stride, (knots.upper - last) / 2)
    few = knots.size < 3
    goes_down = jnp.where(few, down + (knots.size - 1.5) * 1e-3 * up > up, envelope.is_open[0])
    point = jnp.where(goes_down, first - down, last + up)
    return jnp.where(few | envelope.is_open.any(), point, jnp.nan)
