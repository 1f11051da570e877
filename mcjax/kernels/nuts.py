"""The No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017, arXiv:1701.02434)."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from mcjax._util.arguments import as_count
from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel
from mcjax.kernels.hmc import DEFAULT_ACCEPTANCE
from mcjax.kernels.iterative import Iteration, IterativeKernel
from mcjax.kernels.noise import SEED_SIZE, Noise, NoiseShape
from mcjax.kernels.nuts_tree import Tree, add_leaf, empty_stack, first_leaf
from mcjax.kernels.schedule import Schedule, step_level
from mcjax.kernels.settings import Hamiltonian, read_step_size
from mcjax.kernels.tuners.base import Tuner
from mcjax.kernels.tuners.nuts import NUTSTuner
from mcjax.state import Info, State, Tuning
from mcjax.target.density import Density
from mcjax.target.layout import Layout

DEFAULT_DEPTH = 10
# A million gradients for one draw, and well inside what the 32-bit counters hold.
DEEPEST = 20


@dataclass(frozen=True, eq=False)
class NUTS(Hamiltonian, IterativeKernel):
    """See `nuts`. Each iteration adds one leaf to the trajectory."""

    max_depth: int = DEFAULT_DEPTH

    def begin(self, noise: Noise, state: State, tuning: Tuning) -> Tree:
        return first_leaf(state, noise, tuning)

    def iterate(self, density: Density, carry: Tree, workspace: Array, tuning: Tuning) -> Iteration:
        return add_leaf(density, carry, workspace, tuning.metric)

    def workspace(self, state: State) -> Array:
        return empty_stack(state, self.max_depth)

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return NoiseShape(normal=layout.size, uniform=SEED_SIZE, shared=1)

    def initial_tuning(self, layout: Layout) -> Tuning:
        limits = Schedule.constant(2**self.max_depth - 1, layout.dtype)
        return super().initial_tuning(layout)._replace(extra=limits)

    def make_tuner(self, layout: Layout, state: State) -> Tuner:
        return NUTSTuner.for_kernel(self, layout, state)

    def program_key(self) -> Hashable:
        return self.max_depth

    def step_halvings(self, tuning: Tuning, info: Info) -> np.ndarray:
        return step_level(info["step_size"][:, 0] / tuning.step_size[0])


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
