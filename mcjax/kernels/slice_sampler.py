"""Slice sampling by stepping out and shrinking (Neal 2003, arXiv:physics/0009028)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax._util.arguments import as_count, as_positive, require_callable
from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel
from mcjax.kernels.inner import pool
from mcjax.kernels.noise import SEED_SIZE, Noise, NoiseShape, uniform_at
from mcjax.kernels.slice_ends import GivenEnds
from mcjax.kernels.slice_shrink import is_above, shrink
from mcjax.state import Info, State, Tuning
from mcjax.target.density import Density
from mcjax.target.layout import Layout

DIRECTIONS = ("coordinates", "random")
DEFAULT_MAX_STEPS = 32
# The share of trial points kept when the width is about that of the widest common slices.
# A narrower one wastes evaluations on stepping out, and a wider one on shrinking.
TARGET_ACCEPTANCE = 0.65


class _SteppedEnds(NamedTuple):
    """Two ends, and how many more steps each may take."""

    ends: Array
    steps_left: Array
    evaluations: Array


@dataclass(frozen=True, eq=False)
class Slice(Kernel):
    """See `slice_sampler`. The width is `Tuning.step_size`."""

    width: float | None
    directions: str
    max_steps: int
    target_acceptance: float | None = None
    fits_metric: bool = False

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        size = density.layout.size

        def update(state: State, inputs: tuple[Any, Array]) -> tuple[State, Info]:
            coordinate, uniform = inputs
            if self.directions == "random":
                unit = noise.normal / jnp.linalg.norm(noise.normal)
            else:
                unit = (np.arange(size) == coordinate).astype(state.position.dtype)
            step = tuning.step_size * tuning.metric.push(unit)
            return self._along(step, uniform, density, state)

        uniforms = noise.uniform.reshape(-1, 2 + SEED_SIZE)
        state, infos = lax.scan(update, state, (np.arange(len(uniforms)), uniforms))
        return state, pool([infos])

    def _along(
        self, step: Array, uniform: Array, density: Density, state: State
    ) -> tuple[State, Info]:
        """One update on the line `position + t * step`."""
        level, seed = state.logdensity + jnp.log(uniform[0]), uniform[2:]
        outward = np.array([-1, 1], uniform.dtype)

        def at(t: Array) -> State:
            position = state.position + t * step
            return State(position, density(position))

        def step_out(interval: _SteppedEnds) -> _SteppedEnds:
            grows = (interval.steps_left > 0) & is_above(jax.vmap(at)(interval.ends), level)
            steps_left = jnp.where(grows, interval.steps_left - 1, 0)
            return _SteppedEnds(
                interval.ends + grows * outward, steps_left, interval.evaluations + 2
            )

        # Placing the interval and sharing out the steps at random keeps the move reversible.
        leftward = jnp.floor(self.max_steps * uniform_at(seed, 0)).astype(np.int32)
        shares = jnp.stack([leftward, self.max_steps - 1 - leftward])
        first = _SteppedEnds(np.array([0, 1], uniform.dtype) - uniform[1], shares, jnp.int32(0))
        interval = lax.while_loop(lambda x: (x.steps_left > 0).any(), step_out, first)
        lower, upper = interval.ends

        def trial(t: Array) -> tuple[State, Array]:
            point = at(t)
            return point, is_above(point, level)

        moved, info = shrink(trial, seed, state, jnp.zeros_like(lower), lower, upper)
        return moved, info | {"n_steps": info["n_steps"] + interval.evaluations}

    def noise_shape(self, layout: Layout) -> NoiseShape:
        if self.directions == "random":
            return NoiseShape(normal=layout.size, uniform=2 + SEED_SIZE)
        return NoiseShape(uniform=(2 + SEED_SIZE) * layout.size)

    def initial_tuning(self, layout: Layout) -> Tuning:
        width = np.asarray(self.width or 1.0, layout.dtype)
        return super().initial_tuning(layout)._replace(step_size=width)


def slice_sampler(
    *,
    width: float | None = None,
    directions: str | None = None,
    max_steps: int | None = None,
    ends: Callable[..., Any] | None = None,
) -> Kernel:
    """Slice sampling. It needs no gradient, and copes with a log-density of -inf out of bounds.

    Args:
        width: of the first interval and of each step out, in the unconstrained space. Left
            out, it is tuned, and the coordinates are those that whiten the target.
        directions: "coordinates", the default, updates each in turn; "random" makes one update
            along a random line.
        max_steps: the most widths that an interval may span; 32 by default.
        ends: in place of stepping out, `ends(log_height, position[, data])` gives the lower and
            upper ends, in your own space, of an interval or box that holds every point whose
            log-density exceeds `log_height`. `position` is there for a Gibbs block to read the
            other blocks; the ends must not depend on what is being updated.
    """
    if ends is not None:
        require_callable("ends", ends)
        if not (width is None and directions is None and max_steps is None):
            raise ArgumentError(
                "ends replaces stepping out, so it takes no width, directions or max_steps. "
                "Leave out either it or them."
            )
        return GivenEnds(ends)
    directions = DIRECTIONS[0] if directions is None else directions
    if directions not in DIRECTIONS:
        raise ArgumentError(f"directions is {directions!r}. Pass one of {DIRECTIONS}.")
    max_steps = DEFAULT_MAX_STEPS if max_steps is None else as_count("max_steps", max_steps)
    if width is None:
        return Slice(None, directions, max_steps, TARGET_ACCEPTANCE, fits_metric=True)
    return Slice(as_positive("width", width), directions, max_steps)
