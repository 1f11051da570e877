"""Hamiltonian dynamics in whitened coordinates, where the momentum is standard normal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mcjax.kernels.base import State
from mcjax.kernels.metric import Metric
from mcjax.target.density import Density

# An energy error this large means that the integrator has left the level set for good.
DIVERGENCE_THRESHOLD = 1000.0


class Phase(NamedTuple):
    """A point of a trajectory. `force` is the gradient in whitened coordinates."""

    state: State
    momentum: Array
    force: Array

    @classmethod
    def at(cls, state: State, momentum: Array, metric: Metric) -> "Phase":
        return cls(state, momentum, metric.pull(state.gradient))

    @property
    def kinetic_energy(self) -> Array:
        return (self.momentum**2).sum() / 2

    @property
    def energy(self) -> Array:
        return self.kinetic_energy - self.state.logdensity


def leapfrog(density: Density, phase: Phase, step_size: Array, metric: Metric) -> Phase:
    """One step of the reversible, volume-preserving, second-order integrator."""
    momentum = phase.momentum + step_size / 2 * phase.force
    position = phase.state.position + step_size * metric.push(momentum)
    logdensity, gradient = jax.value_and_grad(density)(position)
    # Any force that depends on the position alone keeps the step exact, so coast over NaNs.
    state = State(position, logdensity, jnp.where(jnp.isnan(gradient), 0, gradient))
    force = metric.pull(state.gradient)
    return Phase(state, momentum + step_size / 2 * force, force)


def left_support(first: Phase, last: Phase) -> Array:
    """Whether a trajectory walked into a region of no density, rather than blowing up."""
    # At equilibrium the kinetic energy varies by about the root of the dimension.
    is_calm = last.kinetic_energy - first.kinetic_energy < 30 + 5 * len(first.momentum) ** 0.5
    return is_calm & ~jnp.isfinite(last.state.logdensity)
