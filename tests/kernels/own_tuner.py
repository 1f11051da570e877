"""A user's script: a new kernel with a tuner of its own, written from public names alone.

Run with a folder and a number, it samples with a checkpoint there. It kills itself when its tuner
has been updated that many times.
"""

import os
import signal
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mcjax
from mcjax.kernels import Kernel, NoiseShape, State, Tuner, accept, value_and_grad

MEAN, SD = np.array([3.0, -40.0]), np.array([0.1, 20.0])
updates_until_killed = -1


class Mirror(NamedTuple):
    centre: Any


@dataclass
class CentreTuner(Tuner):
    """Moves the centre to the mean of each window, beside the usual step size and metric."""

    num_windows: int = 0

    def update(self, transitions, healthy):
        global updates_until_killed
        updates_until_killed -= 1
        if updates_until_killed == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        super().update(transitions, healthy)

    def refit(self, window, healthy, evaluate):
        self.num_windows += 1
        centre = window.chains(healthy).position.mean((0, 1))
        self.current = self.current._replace(extra=Mirror(centre))
        return super().refit(window, healthy, evaluate)


class ReflectedLangevin(Kernel):
    """A reflection in a tuned centre, half of the time, and then a Langevin move."""

    uses_gradient = fits_metric = is_plain_arithmetic = True
    target_acceptance = 0.4

    def noise_shape(self, layout):
        return NoiseShape(normal=layout.size, uniform=3)

    def initial_tuning(self, layout):
        centre = np.zeros(layout.size, layout.dtype)
        return super().initial_tuning(layout)._replace(extra=Mirror(centre))

    def make_tuner(self, layout, state):
        return CentreTuner.for_kernel(self, layout, state)

    def program_key(self):
        return ()

    def transition(self, noise, density, state, tuning):
        def at(position):
            return State(position, *value_and_grad(density, position))

        mirrored, reflection = accept(
            noise.uniform[0], state, at(2 * tuning.extra.centre - state.position)
        )
        state = jax.tree.map(lambda *x: jnp.where(noise.uniform[1] < 0.5, *x), mirrored, state)
        step, metric = tuning.step_size, tuning.metric
        momentum = noise.normal + step / 2 * metric.pull(state.gradient)
        proposed = at(state.position + step * metric.push(momentum))
        momentum += step / 2 * metric.pull(proposed.gradient)
        correction = (noise.normal @ noise.normal - momentum @ momentum) / 2
        state, info = accept(noise.uniform[2], state, proposed, correction)
        return state, info | {"reflection_rate": reflection["acceptance_rate"]}

    def diagnose(self, first, last, stats):
        note = f"Reflections passed at a rate of {stats['reflection_rate'].mean():.2f}."
        return mcjax.Diagnosis(notes=(note,)), 0.0


def sample(**options):
    return mcjax.sample(
        lambda x: -jnp.sum(((x - MEAN) / SD) ** 2) / 2,
        np.zeros(2),
        key=0,
        kernel=ReflectedLangevin(),
        num_warmup=400,
        num_draws=500,
        **options,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    updates_until_killed = int(sys.argv[2])
    sample(checkpoint=sys.argv[1])
