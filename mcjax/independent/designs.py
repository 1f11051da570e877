"""Where the points of an average come from: independent draws, Sobol points or a grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.diagnosis import Diagnosis
from mcjax.distributions.uniforms import Uniforms, draw_uniforms
from mcjax.errors import ArgumentError
from mcjax.estimate import Estimate, flatten, with_problems
from mcjax.independent import sobol
from mcjax.independent.average import Effort, average
from mcjax.independent.batches import (
    MAX_BATCH_SIZE,
    Stream,
    batch_size_for,
    batch_size_to_sum,
    fit_program,
    wrap_key,
)
from mcjax.independent.estimator import Estimator, Integrands
from mcjax.independent.underflow import underflow_problems
from mcjax.jaxpr.program import Program
from mcjax.target.data import Data

# Enough scrambles for an honest interval, and few enough that each has many points.
MIN_REPLICATES = 16
# A run to a target cannot stop within a batch, so its batches are smaller.
TARGET_BATCH_SIZE = 2**15
MAX_GRID_POINTS = 2**31
MIN_GRID_SIDE = 3
# A sequence of Sobol points ends here. Longer runs take more replicates.
MAX_SOBOL_POINTS = 2**32
GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Task:
    """An average to take.

    Attributes:
        f: the user's function of one point, with its data bound.
        terms: the terms at a batch of points, given `data`.
        from_uniforms: a batch of points from `(count, dimension)` uniforms.
        sample: a batch of points from a key and a shape, if there is a way without uniforms.
        num_samples: how many to use, or at most if there is a `target_stderr`.
    """

    f: Callable[[Any], Any]
    terms: Callable[[Any, Data], Integrands]
    dimension: int
    from_uniforms: Callable[[Uniforms], Any]
    sample: Callable[[Array, tuple[int, ...]], Any] | None
    data: Data
    num_samples: int
    target_stderr: float | None
    progress: bool | None

    def terms_at(self, uniforms: Uniforms, data: Data) -> Integrands:
        return self.terms(self.from_uniforms(uniforms), data)

    @property
    def batch_limit(self) -> int:
        return MAX_BATCH_SIZE if self.target_stderr is None else TARGET_BATCH_SIZE


def plain_average(task: Task, stream: Stream, antithetic: bool) -> Estimate:
    """Average over independent points, or over independent mirrored pairs."""

    def batch(size: int, words: Array, data: Data) -> Integrands:
        if task.sample and not antithetic:
            return task.terms(task.sample(wrap_key(words), (size,)), data)
        uniforms = draw_uniforms(wrap_key(words), (size, task.dimension))
        terms = task.terms_at(uniforms, data)
        if not antithetic:
            return terms
        mirrored = task.terms_at(uniforms.mirrored(), data)
        means = jax.tree.map(lambda one, other: one / 2 + other / 2, terms, mirrored)
        varied = jax.tree.map(
            lambda one, other: (one != other).any(-1), terms.values, mirrored.values
        )
        return means._replace(varied=varied, points=terms.points)

    samples_per_term = 2 if antithetic else 1
    count = math.ceil(task.num_samples / samples_per_term)
    has_target = task.target_stderr is not None
    size = batch_size_for(count, task.batch_limit) if has_target else batch_size_to_sum(count)
    program, size = fit_program(batch, size, stream.words(0), task.data)
    effort = Effort(size, count, 1, samples_per_term, task.target_stderr)
    first = program(stream.words(0), task.data)
    estimate = average(
        task.f,
        lambda index: program(stream.words(index), task.data) if index else first,
        effort,
        task.progress,
    )
    if task.sample is None:
        return estimate

    def estimate_from(points: Any) -> np.ndarray:
        terms = Program(task.terms, points, task.data)(points, task.data)
        return Estimator.value_of(terms)

    stderr = flatten(estimate.stderr)
    return with_problems(estimate, underflow_problems("f", first.points, estimate_from, stderr))


def sobol_average(task: Task, stream: Stream, num_controls: int) -> Estimate:
    """Average over independent scrambles of the same Sobol points, a power of two of them."""
    fewest = MIN_REPLICATES + num_controls
    if task.target_stderr is not None:
        fewest *= 2  # or stopping would favour errors that came out small by chance
    count = min(1 << (max(task.num_samples // fewest, 1).bit_length() - 1), MAX_SOBOL_POINTS)
    replicates = math.ceil(task.num_samples / count)
    if task.target_stderr is not None:
        replicates = min(fewest, task.num_samples)
    sobol.require_dimension(task.dimension)
    shape = sobol.SEEDS_PER_AXIS, replicates, task.dimension
    seeds = jax.device_put(stream.words(0, math.prod(shape)).reshape(shape))

    def batch(size: int, offset: Array, seeds: Array, data: Data) -> Integrands:
        words = sobol.first_points(task.dimension, size) ^ offset
        return task.terms_at(sobol.scramble(words, seeds), data)

    size = min(count, task.batch_limit // MIN_REPLICATES)
    program, size = fit_program(batch, size, sobol.point(task.dimension, 0), seeds, task.data)
    return average(
        task.f,
        lambda index: program(sobol.point(task.dimension, index * size), seeds, task.data),
        Effort(size, count, replicates, 1, task.target_stderr),
        task.progress,
    )


def grid_average(task: Task) -> Estimate:
    """The midpoint rule. Its error is taken as its furthest distance from two coarser grids."""
    side = int(task.num_samples ** (1 / task.dimension) * (1 + 1e-12))
    if side < MIN_GRID_SIDE or task.num_samples > MAX_GRID_POINTS:
        raise ArgumentError(
            f"num_samples is {task.num_samples}, but a grid needs {MIN_GRID_SIDE} points on each "
            f"of its {task.dimension} axes, and at most 2**31 in all. Change it, or pass "
            "method='sobol'."
        )

    def batch(size: int, start: Array, offsets: Array, side: Array, data: Data) -> Integrands:
        index, digits = start + offsets[:size], []
        for _ in range(task.dimension):
            index, digit = jnp.divmod(index, side)
            digits.append(digit)
        cells = jnp.stack(digits, -1)
        ends = ((x.astype(float) + 0.5) / side.astype(float) for x in (cells, side - 1 - cells))
        return task.terms_at(Uniforms(*ends), data)

    size = batch_size_for(side**task.dimension)
    room, zero = size, np.uint32(0)
    program, size = fit_program(batch, size, zero, np.zeros(room, np.uint32), zero, task.data)

    def midpoint_rule(side: int) -> Estimate:
        # Cells are visited in long strides, since the checks take the first ones as typical.
        count = side**task.dimension
        stride = _coprime_below(count, GOLDEN_SECTION * count)
        offsets = jax.device_put((np.arange(room) * stride % count).astype(np.uint32))

        def terms(index: int) -> Integrands:
            start = np.uint32(index * size * stride % count)
            return program(start, offsets, np.uint32(side), task.data)

        return average(task.f, terms, Effort(size, count, is_random=False), task.progress)

    # Coarser grids that shared the fine one's cell walls could agree with it about a step.
    sides = [_coprime_below(side, side / 3), _coprime_below(side, side / 2), side]
    grids = [midpoint_rule(side) for side in sides]
    values = jax.tree.map(lambda *leaves: np.stack(leaves), *(grid.value for grid in grids))
    errors = jax.tree.map(lambda x: np.stack([abs(x - row).max(0) for row in x]), values)
    errors = jax.tree.map(np.maximum, errors, grids[-1].stderr)
    note = "stderr is the change from coarser grids. It is a guide, not a standard deviation."
    diagnosis = Diagnosis(grids[-1].diagnosis.problems, (note,))
    counts = np.array([grid.num_samples for grid in grids])
    return replace(
        grids[-1],
        stderr=jax.tree.map(lambda x: x[-1] if x.ndim > 1 else float(x[-1]), errors),
        diagnosis=diagnosis,
        degrees_of_freedom=None,
        running=Estimate(values, errors, diagnosis, None, counts),
    )


def _coprime_below(side: int, near: float) -> int:
    candidates = range(max(math.ceil(near), 2), side)
    return next((n for n in candidates if math.gcd(n, side) == 1), 1)
