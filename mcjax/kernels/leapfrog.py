"""Hamiltonian dynamics in whitened coordinates, where the momentum is standard normal."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.kernels.base import State
from mcjax.kernels.metric import Metric
from mcjax.target.density import Density, value_and_grad

# An energy error this large means that the integrator has left the level set for good.
DIVERGENCE_THRESHOLD = 1000.0


class Phase(NamedTuple):
    """A point of a trajectory."""

    state: State
    momentum: Array

    @property
    def kinetic_energy(self) -> Array:
        return (self.momentum**2).sum() / 2

    @property
    def energy(self) -> Array:
        return self.kinetic_energy - self.state.logdensity


def state_at(density: Density, position: Array) -> State:
    logdensity, gradient = value_and_grad(density, position)
    # Any force that depends on the position alone keeps a step exact, so coast over NaNs.
    return State(position, logdensity, jnp.where(jnp.isnan(gradient), 0, gradient))


def leapfrog(density: Density, phase: Phase, step_size: Array, metric: Metric) -> Phase:
    """One step of the reversible, volume-preserving, second-order integrator."""
    state, momentum = _kick(phase, step_size / 2, metric)
    state = state_at(density, state.position + step_size * metric.push(momentum))
    return _kick(Phase(state, momentum), step_size / 2, metric)


def trajectory(
    locate: Callable[[Array], State],
    phase: Phase,
    step_size: Array,
    num_steps: Array,
    metric: Metric,
    curvature: Array | float = 0.0,
) -> Phase:
    """`num_steps` of `leapfrog`, at least one, with the half kicks that meet joined.

    `locate` gives the state at a position, as `state_at` does.

    A `curvature` shortens the drifts, so that a step follows exactly, and with no loss of energy,
    a Gaussian that has this precision when whitened. At 1, a step of size h covers the time
    2 arctan(h / 2). On any target it stays reversible, volume-preserving and of second order.
    """
    drift = step_size / (1 + curvature * step_size**2 / 4)

    def step(index: Array, phase: Phase) -> Phase:
        state, momentum = _kick(phase, jnp.where(index == 0, 0.5, 1) * step_size, metric)
        return Phase(locate(state.position + drift * metric.push(momentum)), momentum)

    # Loops that count in the same type share two kernels, and a chunk's is unsigned.
    last = lax.fori_loop(np.uint32(0), jnp.uint32(num_steps), step, phase)
    return _kick(last, step_size / 2, metric)


def left_support(first: Phase, last: Phase) -> Array:
    """Whether a trajectory walked into a region of no density, rather than blowing up."""
    # At equilibrium the kinetic energy varies by about the root of the dimension.
    is_calm = last.kinetic_energy - first.kinetic_energy < 30 + 5 * len(first.momentum) ** 0.5
    return is_calm & ~jnp.isfinite(last.state.logdensity)


def _kick(phase: Phase, time: Array, metric: Metric) -> Phase:
    return Phase(phase.state, phase.momentum + time * metric.pull(phase.state.gradient))
