"""Draw uniformly from a slice, given a box around it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.kernels.noise import uniform_at
from mcjax.state import Info, State

# A trial shrinks the box by e**-0.5 on average, so this many cross all the digits of a float64.
# Staying put after the last one keeps the move reversible.
MAX_TRIALS = 100


class _Shrinking(NamedTuple):
    lower: Array
    upper: Array
    point: State
    found: Array
    nonfinite: Array
    trials: Array


def is_above(point: State, level: Array) -> Array:
    """Whether a point is in the slice. One whose log-density is not finite never is."""
    return (point.logdensity >= level) & jnp.isfinite(point.logdensity)


def shrink(
    trial: Callable[[Array], tuple[State, Array]],
    seed: Array,
    state: State,
    origin: Array,
    lower: Array,
    upper: Array,
) -> tuple[State, Info]:
    """Try points of the box, cutting it toward `origin`, where `state` is, after each miss.

    `trial` gives the state at a point and whether it is in the slice. The reported
    "acceptance_rate" is the share of trials that were kept. Number 0 of the stream is not used.
    """
    counters = 1 + np.arange(origin.size, dtype=np.int32).reshape(origin.shape)

    def attempt(search: _Shrinking) -> _Shrinking:
        uniform = uniform_at(seed, search.trials * origin.size + counters)
        x = search.lower + uniform * (search.upper - search.lower)
        point, found = trial(x)
        lower, upper = (
            jnp.where(x < origin, x, search.lower),
            jnp.where(x < origin, search.upper, x),
        )
        nonfinite = search.nonfinite | ~(point.logdensity < jnp.inf)
        return _Shrinking(lower, upper, point, found, nonfinite, search.trials + 1)

    first = _Shrinking(lower, upper, state, jnp.bool_(False), jnp.bool_(False), jnp.int32(0))
    last = lax.while_loop(lambda x: ~x.found & (x.trials < MAX_TRIALS), attempt, first)
    moved = jax.tree.map(lambda new, old: jnp.where(last.found, new, old), last.point, state)
    share = last.found / last.trials.astype(state.position.dtype)
    return moved, {"acceptance_rate": share, "nonfinite": last.nonfinite, "n_steps": last.trials}
