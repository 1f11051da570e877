"""Slice sampling where the user can solve for the slice's ends."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from mcjax.errors import DensityError
from mcjax.kernels.base import Kernel
from mcjax.kernels.block import whole_position
from mcjax.kernels.noise import SEED_SIZE, Noise, NoiseShape
from mcjax.kernels.slice_shrink import is_above, shrink
from mcjax.kernels.user_functions import call, read_value, state_at
from mcjax.state import Info, State, Tuning
from mcjax.target.density import Density
from mcjax.target.layout import Layout
from mcjax.target.user_code import scalar_function


@dataclass(frozen=True, eq=False)
class GivenEnds(Kernel):
    """See `slice_sampler`. Reports "inconsistent" if the ends leave out the current point."""

    ends: Callable[..., Any]

    _restates_target = True

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        layout = density.layout
        value = layout.unflatten(state.position)
        box = Layout.of(value)  # flat, but in the user's space, where heights are measured too
        box = replace(box, dtype=layout.dtype)
        drop = jnp.log(noise.uniform[0])
        log_height = scalar_function("logdensity", density.logdensity)(value) + drop
        position = whole_position(density, state.position)
        ends = call("ends", self.ends, log_height, position, data=density.data)
        if not (isinstance(ends, tuple | list) and len(ends) == 2):
            raise DensityError("ends must return two things, the lower and the upper end.")
        lower, upper = (box.flatten(box.tree.unflatten(read_value("ends", x, box))) for x in ends)
        level = state.logdensity - layout.log_jacobian(state.position) + drop

        def trial(x: Array) -> tuple[State, Array]:
            point = state_at(density, box.tree.flatten_up_to(box.unflatten(x)), state.position)
            return point, is_above(point, level + layout.log_jacobian(point.position))

        origin = box.flatten(value)
        moved, info = shrink(trial, noise.uniform[1:], state, origin, lower, upper)
        slack = float(jnp.finfo(layout.dtype).eps) ** 0.5 * (upper - lower)
        holds = (lower - slack <= origin) & (origin <= upper + slack) & jnp.isfinite(slack)
        return moved, info | {"inconsistent": ~holds.all()}

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return NoiseShape(uniform=1 + SEED_SIZE)
