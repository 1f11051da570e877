"""Gibbs updates that land on the far side of the conditional, and so do not random-walk.

Adler (1981); Neal (1995), arXiv:bayes-an/9506004.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from mcjax._util.arguments import as_count, require_callable
from mcjax.errors import ArgumentError, DensityError
from mcjax.kernels.base import Kernel
from mcjax.kernels.block import whole_position
from mcjax.kernels.exact import Exact
from mcjax.kernels.noise import Noise, NoiseShape
from mcjax.kernels.user_functions import accept_value, call, state_at, take
from mcjax.state import Info, State, Tuning
from mcjax.target.density import Density
from mcjax.target.layout import Layout


@dataclass(frozen=True, eq=False)
class Adler(Kernel):
    """See `adler_overrelaxation`."""

    moments: Callable[..., Any]
    alpha: float

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        (value,) = jax.tree.leaves(density.layout.unflatten(state.position))
        position = whole_position(density, state.position)
        moments = call("moments", self.moments, position, data=density.data)
        try:
            mean, sd = (jnp.broadcast_to(x, value.shape) for x in moments)
        except (TypeError, ValueError):
            raise DensityError(
                f"moments must return a mean and an sd, each a scalar or of shape {value.shape}."
            ) from None
        old = (value - mean) / sd
        new = self.alpha * old + math.sqrt(1 - self.alpha**2) * noise.normal.reshape(value.shape)
        # The move is reversible under the normal, so with a true conditional it always passes.
        log_correction = (new**2 - old**2).sum() / 2
        return accept_value(noise.uniform[0], density, state, [mean + sd * new], log_correction)

    def noise_shape(self, layout: Layout) -> NoiseShape:
        if len(layout.leaves) != 1:
            raise ArgumentError("adler_overrelaxation updates one array. Give each its own block.")
        return NoiseShape(normal=math.prod(layout.leaves[0].shape), uniform=1)


@dataclass(frozen=True, eq=False)
class Ordered(Exact):
    """See `ordered_overrelaxation`."""

    num_draws: int

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        keys = jax.random.split(noise.key, self.num_draws)
        draws = jax.vmap(lambda key: self.drawn(key, density, state))(keys)
        current = jax.tree.leaves(density.layout.unflatten(state.position))
        pool = [jnp.concatenate([x[None], xs]) for x, xs in zip(current, draws, strict=True)]
        score = sum(x.reshape(len(x), -1).sum(axis=1) for x in pool)
        order = jnp.lexsort((noise.uniform, score))  # ties fall at random
        opposite = order[self.num_draws - jnp.argmin(order)]
        return take(state, state_at(density, [x[opposite] for x in pool], state.position))

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return NoiseShape(uniform=self.num_draws + 1, key=True)


def adler_overrelaxation(moments: Callable[..., Any], *, alpha: float = -0.9) -> Kernel:
    """Overrelaxation of a Gibbs block whose elements are normal and independent, given the rest.

    A Metropolis test against the joint density keeps it exact if they are only nearly so.

    Args:
        moments: `moments(position[, data])` gives the conditional's mean and standard
            deviation, which must not depend on the block itself.
        alpha: the correlation of the new value with the old, between -1 and 1. Zero is plain
            Gibbs; the stronger the target's correlations, the nearer to -1 it should be.
    """
    require_callable("moments", moments)
    if not (isinstance(alpha, numbers.Real) and -1 < float(alpha) < 1):
        raise ArgumentError(f"alpha is {alpha!r}. Pass a number between -1 and 1, such as -0.9.")
    return Adler(moments, float(alpha))


def ordered_overrelaxation(draw: Callable[..., Any], *, num_draws: int = 20) -> Kernel:
    """Overrelaxation of a Gibbs block with any conditional that can be drawn from.

    It sorts the current value among fresh draws, and moves to the opposite rank. A block of
    several numbers is sorted by their sum.

    Args:
        draw: the exact conditional, `draw(key, position[, data])`, as in `gibbs`.
        num_draws: one is plain Gibbs; more suit stronger correlations.
    """
    require_callable("draw", draw)
    return Ordered(draw, as_count("num_draws", num_draws))
