"""Exact draws of a finite discrete variable, by evaluating the density at each of its values."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax._util.arguments import as_count
from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel, Values
from mcjax.kernels.noise import Noise, NoiseShape
from mcjax.kernels.user_functions import keep_integers, take
from mcjax.state import Info, State, Tuning
from mcjax.target.data import is_number_list
from mcjax.target.density import Density
from mcjax.target.layout import Layout


@dataclass(frozen=True, eq=False)
class Enumeration(Kernel):
    """See `enumeration`."""

    values: np.ndarray

    moves_integers = True

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        size = density.layout.size
        values = self.values.astype(state.position.dtype)

        def redraw(state: State, inputs: tuple[Any, Array]) -> tuple[State, Info]:
            coordinate, uniform = inputs
            options = jnp.where(np.arange(size) == coordinate, values[:, None], state.position)
            logdensity = jax.vmap(density)(options)
            log_weight = jnp.where(jnp.isfinite(logdensity), logdensity, -jnp.inf)
            total = jnp.cumsum(jnp.exp(log_weight - log_weight.max()))
            choice = (total < uniform * total[-1]).sum()
            state, info = take(state, State(options[choice], logdensity[choice]))
            return state, info | {"nonfinite": ~(logdensity < jnp.inf).all()}

        state, info = lax.scan(redraw, state, (np.arange(size, dtype=np.int32), noise.uniform))
        return state, {
            "acceptance_rate": info["acceptance_rate"].mean(),
            "nonfinite": info["nonfinite"].any(),
        }

    def noise_shape(self, layout: Layout) -> NoiseShape:
        for leaf in layout.leaves:
            if leaf.constraint:
                raise ArgumentError(
                    f"{leaf.name} is enumerated, so it needs no constraint. Remove it."
                )
            if leaf.is_discrete and (self.values.astype(leaf.dtype) != self.values).any():
                raise ArgumentError(
                    f"{leaf.name} has type {leaf.dtype}, which cannot hold all the values of "
                    "its enumeration. Start it from a float, or change the values."
                )
        return NoiseShape(uniform=layout.size)

    def _draws_exactly(self, layout: Layout) -> np.ndarray:
        return np.ones(layout.size, bool)

    def _supports(self, layout: Layout) -> list[Values | None]:
        values = tuple(sorted(map(int, self.values)))
        return [values if is_integer else None for is_integer in layout.discrete]

    def _read_position(self, position: Any, data: Any) -> Any:
        types = jax.tree.map(lambda _: self.values, position, is_leaf=is_number_list)
        return keep_integers(position, types)


def enumeration(values: Any) -> Kernel:
    """Draws each element of the position, or of a Gibbs block, in turn from its conditional.

    Args:
        values: all that an element can be; a count `n` stands for `range(n)`.
    """
    array = np.arange(as_count("values", values)) if np.ndim(values) == 0 else np.asarray(values)
    if not (
        array.ndim == 1
        and array.dtype.kind in "biuf"
        and np.isfinite(array).all()
        and 0 < len(array) == len(np.unique(array))
    ):
        raise ArgumentError(f"values is {values!r}. Pass a count, or a list of distinct numbers.")
    return Enumeration(array)
