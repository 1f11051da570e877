"""The No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017, arXiv:1701.02434)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mcjax.arguments import as_count
from mcjax.errors import ArgumentError
from mcjax.kernels.base import Info, Kernel, State, Tuning
from mcjax.kernels.hmc import DEFAULT_ACCEPTANCE, Schedule
from mcjax.kernels.noise import Noise, NoiseShape
from mcjax.kernels.nuts_tree import Outcome, empty_stack, plant, tick
from mcjax.kernels.settings import Hamiltonian, read_step_size
from mcjax.kernels.stream import SEED_SIZE
from mcjax.target.density import Density
from mcjax.target.layout import Layout

DEFAULT_DEPTH = 10
# A million gradients for one draw, and well inside what the 32-bit counters hold.
DEEPEST = 20


@dataclass(frozen=True, eq=False)
class NUTS(Hamiltonian):
    """See `nuts`. The engine runs the same ticks in a loop of its own, with the same draws."""

    max_depth: int = DEFAULT_DEPTH

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        tree, stack = plant(state, noise, tuning), empty_stack(state, self.max_depth)

        def grow(carry: tuple[Any, Any, Outcome]) -> tuple[Any, Any, Outcome]:
            return tick(density, carry[0], carry[1], tuning.metric)

        shapes = jax.eval_shape(grow, (tree, stack, None))[2]
        unfinished = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        tree, _, outcome = lax.while_loop(lambda x: ~x[2].done, grow, (tree, stack, unfinished))
        return tree.chosen.state, outcome.info

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return NoiseShape(normal=layout.size, uniform=SEED_SIZE, shared=1)

    def initial_tuning(self, layout: Layout) -> Tuning:
        limits = Schedule.constant(2**self.max_depth - 1, layout.dtype)
        return super().initial_tuning(layout)._replace(extra=limits)


def nuts(
    *,
    step_size: float | None = None,
    mass_matrix: Any = None,
    max_depth: int = DEFAULT_DEPTH,
    target_acceptance: float | None = None,
) -> Kernel:
    """Multinomial NUTS. Under `sample`, a chain that ends a trajectory starts its next at once.

    Args:
        step_size: of the leapfrog. Giving one also fixes `mass_matrix`, by default at the
            identity.
        mass_matrix: the momentum's covariance: a scalar, a diagonal or a square matrix.
        max_depth: a trajectory takes fewer than `2**max_depth` steps.
        target_acceptance: what the step size is tuned to; 0.8 by default.
    """
    step_size, target = read_step_size(step_size, target_acceptance, DEFAULT_ACCEPTANCE)
    if (max_depth := as_count("max_depth", max_depth)) > DEEPEST:
        raise ArgumentError(
            f"max_depth is {max_depth}, which allows 2**{max_depth} steps a draw. "
            f"Pass at most {DEEPEST}."
        )
    fits_metric = mass_matrix is None and step_size is None
    return NUTS(step_size, mass_matrix, target, fits_metric, max_depth)
