"""Move a population of particles with a kernel, tuned from the population itself."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.distributions.base import Distribution
from mcjax.geometry import metric
from mcjax.independent.batches import Stream, fit_program, in_order, map_points, wrap_key
from mcjax.kernels.base import Kernel
from mcjax.kernels.inner import start_afresh
from mcjax.kernels.noise import draw_noise
from mcjax.state import Tuning
from mcjax.target.data import Data
from mcjax.target.density import Density
from mcjax.target.layout import Layout
from mcjax.target.model import Model
from mcjax.target.user_code import scalar_function

# Each group is preconditioned by the others. A metric fitted to the particles that it moves
# would bias the evidence, by more than its error in high dimension.
NUM_GROUPS = 4
MIN_MOVES, MAX_MOVES = 3, 50
# Moves go on until no coordinate keeps more than this correlation with where it began, or
# until that stalls, as it does when particles keep to separate modes.
FORGOTTEN, STALL_MOVES, STALL_DROP = 0.2, 5, 0.01
# Steps are scaled by a random factor in this range, so that no trajectory resonates.
STEP_JITTER = 0.5, 1.3
# After each move, the step changes by this power of the odds of acceptance over those wanted.
STEP_GAIN = 0.3
PARTICLES_PER_DIMENSION = 10


class Mover:
    """Moves flat particles `(count, size)` under prior times likelihood to a power."""

    def __init__(
        self,
        log_likelihood: Callable[..., Any],
        prior: Distribution,
        data: Data,
        layout: Layout,
        kernel: Kernel,
        count: int,
        stream: Stream,
    ) -> None:
        self._log_likelihood, self._prior, self._data = log_likelihood, prior, data
        self._layout, self._kernel, self._stream = layout, kernel, stream
        self._tuning, self._num_sweeps = kernel.initial_tuning(layout), 0
        self.acceptance_rate, self.saw_nonfinite = 1.0, False
        self._acceptance_goal = kernel.acceptance_goal(layout)
        if self._acceptance_goal is not None:
            self._set_step_size(layout.size**-0.25)
        if kernel.uses_gradient:
            Model.trace(self._tempered(1.0, data), Data.read(None), layout).require_differentiable()
        group = np.zeros((count // NUM_GROUPS, layout.size), layout.dtype)
        self._evaluate, _ = fit_program(self._likelihoods, len(group), group, data)
        tuning = self._tuned_to(np.zeros((count - len(group), layout.size)))
        examples = stream.words(0), group, np.ones((), layout.dtype), tuning, data
        self._move, _ = fit_program(self._transitions, len(group), *examples)

    def log_likelihoods(self, particles: np.ndarray) -> np.ndarray:
        groups = np.split(particles, NUM_GROUPS)
        return np.concatenate([self._evaluate(x, self._data) for x in groups], dtype=float)

    def log_posterior(self, flat: Array, data: Data) -> Array:
        """The log of prior times likelihood, as a density of one flat particle."""
        return Density(self._tempered(1.0, data), self._layout, data.value)(flat)

    def move(
        self, particles: np.ndarray, logs: np.ndarray, power: float, num_moves: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The particles and their log-likelihoods after `num_moves`, or after enough."""
        groups = np.split(particles, NUM_GROUPS)
        others = (np.vstack(groups[:i] + groups[i + 1 :]) for i in range(NUM_GROUPS))
        metrics = [self._tuned_to(x).metric for x in others]
        origin, memory = _scores(particles, logs), []
        enough = max(FORGOTTEN, 4 / len(particles) ** 0.5)
        for number in range(1, (num_moves or MAX_MOVES) + 1):
            particles, logs = self._sweep(particles, power, metrics)
            memory.append((origin * _scores(particles, logs)).mean(0).max())
            stalled = number > STALL_MOVES and memory[-1 - STALL_MOVES] - memory[-1] < STALL_DROP
            if not num_moves and number >= MIN_MOVES and (memory[-1] < enough or stalled):
                break
        return particles, logs

    def _sweep(
        self, particles: np.ndarray, power: float, metrics: list[Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        groups, stream = np.split(particles, NUM_GROUPS), self._stream.branch(self._num_sweeps)

        def move(index: int) -> Any:
            tuning = self._tuning._replace(metric=metrics[index])
            inputs = groups[index], np.array(power, particles.dtype), tuning, self._data
            moved, *statistics = self._move(stream.words(index), *inputs)
            return jax.device_get((moved, self._evaluate(moved, self._data), *statistics))

        parts = zip(*in_order(move, range(NUM_GROUPS), self._num_sweeps > 0), strict=True)
        particles, logs, rates, nonfinite = map(np.concatenate, parts)
        self._num_sweeps += 1
        self.acceptance_rate = float(rates.mean())
        self.saw_nonfinite |= bool(nonfinite.any())
        if (target := self._acceptance_goal) is not None:
            rate = np.clip(self.acceptance_rate, 0.002, 0.98)
            factor = (rate / (1 - rate) * (1 - target) / target) ** STEP_GAIN
            self._set_step_size(self._tuning.step_size * factor)
        return particles, logs.astype(float)

    def _set_step_size(self, value: Any) -> None:
        self._tuning = self._tuning._replace(step_size=np.asarray(value, self._layout.dtype))

    def _tuned_to(self, particles: np.ndarray) -> Tuning:
        if not self._kernel.fits_metric:
            return self._tuning
        (count, size), dtype = particles.shape, self._layout.dtype
        deviations = particles - particles.mean(0, dtype=float)
        scale = np.where(deviations.any(0), deviations.std(0), 1)
        if size > min(metric.MAX_DENSE_SIZE, count / PARTICLES_PER_DIMENSION):
            return self._tuning._replace(metric=metric.Diagonal(scale.astype(dtype)))
        correlation = (deviations / scale).T @ (deviations / scale) / count
        factor = scale[:, None] * np.linalg.cholesky(correlation + 1e-10 * np.eye(size))
        return self._tuning._replace(metric=metric.Dense.of(factor.astype(dtype)))

    def _likelihood(self, position: Any, data: Data) -> Array:
        return scalar_function("log_likelihood", data.bind(self._log_likelihood))(position)

    def _likelihoods(self, size: int, particles: Array, data: Data) -> Array:
        return map_points(
            lambda x: self._likelihood(self._layout.unflatten(x), data), particles, size
        )

    def _tempered(self, power: Any, data: Data) -> Callable[[Any], Array]:
        def logdensity(position: Any) -> Array:
            log_prior = self._prior.log_prob(position)
            value = log_prior + power * self._likelihood(position, data)
            # The likelihood need not be defined where the prior is zero.
            return jnp.where(log_prior == -jnp.inf, -jnp.inf, value)

        return logdensity

    def _transitions(
        self, size: int, words: Array, particles: Array, power: Array, tuning: Tuning, data: Data
    ) -> tuple[Array, Array, Array]:
        kernel, layout = self._kernel, self._layout
        density = Density(self._tempered(power, data), layout, data.value)
        shape = kernel.noise_shape(layout)
        low, high = (1, 1) if self._acceptance_goal is None else STEP_JITTER

        def transition(inputs: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            key, position = inputs
            noise = draw_noise(key, shape._replace(uniform=shape.uniform + 1), layout.dtype)
            jitter = low + (high - low) * noise.uniform[-1]
            state, info = kernel.transition(
                noise._replace(uniform=noise.uniform[:-1]),
                density,
                start_afresh(kernel, density, position),
                tuning._replace(step_size=tuning.step_size * jitter),
            )
            nonfinite = info.get("nonfinite", False) & ~jnp.asarray(info.get("diverging", False))
            return state.position, jnp.asarray(info.get("acceptance_rate", 1.0)), nonfinite

        keys = jax.random.split(wrap_key(words), len(particles))
        return map_points(transition, (keys, particles), size)


def _scores(particles: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Each coordinate and the log-likelihood's rank, standardised."""
    columns = np.column_stack([particles, np.searchsorted(np.sort(logs), logs)]).astype(float)
    spread = columns.std(0)
    return (columns - columns.mean(0)) / np.where(spread > 0, spread, 1)
