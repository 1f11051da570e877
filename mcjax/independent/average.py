"""The one loop that averages batches, to a count or to a standard error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._util import precision
from mcjax._util.progress import Progress
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.estimate import Estimate
from mcjax.independent.batches import MAX_BATCH_SIZE, in_order, num_batches
from mcjax.independent.estimator import Estimator, Integrands
from mcjax.independent.sums import Sums
from mcjax.independent.tails import tail_size
from mcjax.independent.weights import require_some_weight
from mcjax.jaxpr.cost import unused_inputs
from mcjax.jaxpr.tracing import trace

# A running estimate gains an entry each time the count grows by this factor, or in the first
# batch of a long run by its square.
RUNNING_GROWTH = 2**0.25
# From here on Student's t is the normal law to three digits, and SciPy need not be loaded.
MANY_DEGREES = 2000
# A run whose target is below its rounding error ends once it is within this factor of that.
NEAR_ROUNDING = 1.5


@dataclass(frozen=True)
class Effort:
    """How far to go.

    Attributes:
        size: the terms of each replicate in a batch.
        count: the terms of each replicate in all, or at most if there is a target.
        replicates: independent runs, if the terms within one are not independent.
        samples_per_term: 2 for antithetic pairs.
        target_stderr: stop once every standard error is this small.
        is_random: false for a grid.
    """

    size: int
    count: int
    replicates: int = 1
    samples_per_term: int = 1
    target_stderr: float | None = None
    is_random: bool = True

    def is_balanced(self, count: int) -> bool:
        """Whether to look at the estimate here: Sobol points are even only at powers of two."""
        return self.replicates == 1 or count.bit_count() == 1


class _Entry(NamedTuple):
    """The flat estimate after `length` terms of each replicate."""

    length: int
    degrees_of_freedom: int
    value: np.ndarray
    stderr: np.ndarray

    @classmethod
    def of(cls, estimator: Estimator, sums: Sums) -> "_Entry":
        degrees = sums.degrees_of_freedom - estimator.num_controls
        return cls(sums.length, degrees, *estimator.estimate(sums))


def average(
    f: Callable[[Any], Any],
    batch: Callable[[int], Integrands],
    effort: Effort,
    progress: bool | None,
    *,
    self_normalised: bool = True,
    known_problems: tuple[Problem, ...] | None = None,
) -> Estimate:
    """Average `batch(0)`, `batch(1)`, ..., which hold the terms of `f`, a function of one point.

    `known_problems` replaces a check of the weights.
    """
    indices = range(num_batches(effort.count, effort.size))
    # Two are set going at once, since nothing else can be done until the first is ready.
    first, *_ = opening = [batch(index) for index in indices[:2]]
    estimator = Estimator(
        first, effort.replicates, self_normalised, known_problems is None, effort.is_random
    )
    keep = tail_size(effort.count * effort.replicates) + 1
    sums: Sums | None = None

    def summarise(index: int) -> Sums:
        stop = min(effort.size, effort.count - index * effort.size)
        terms = opening[index] if index < len(opening) else batch(index)
        return estimator.sums(terms, 0, stop, keep, sums)

    history: list[_Entry] = []
    with Progress(progress) as bar:
        for part in in_order(summarise, indices, compiled=True):
            if sums is None:
                history += _early_history(estimator, first, effort)
            sums = part if sums is None else sums.merge(part, keep)
            if not effort.is_balanced(sums.length):
                continue
            if not history or sums.length >= RUNNING_GROWTH * history[-1].length:
                history.append(_Entry.of(estimator, sums))
            needed = _needed_count(estimator, sums, effort)
            bar.show("averaging", sums.length / min(needed, effort.count))
            if needed <= sums.length or (effort.replicates == 1 and needed > 2 * effort.count):
                break
    assert sums is not None
    require_some_weight(sums)
    history = [entry for entry in history if entry.length < sums.length]
    history.append(_Entry.of(estimator, sums))
    if known_problems is None:
        known_problems = _size_problems(first, sums) + estimator.weight_problems(sums)
    must_vary = all(estimator.never_varied(sums)) and _reads_point(f, first.points)
    problems = known_problems + estimator.problems(sums, must_vary)
    problems += _target_problems(estimator, sums, effort)
    return _estimate(estimator, history, effort, Diagnosis(problems))


def _early_history(estimator: Estimator, first: Integrands, effort: Effort) -> list[_Entry]:
    """Estimates from ever more of the first batch."""
    limit = min(effort.size, effort.count)
    growth = RUNNING_GROWTH if limit <= MAX_BATCH_SIZE else RUNNING_GROWTH**2
    counts = sorted({round(growth**step) for step in range(math.ceil(math.log(limit, growth)))})
    counts = [
        n for n in counts if estimator.num_controls + 2 <= n < limit and effort.is_balanced(n)
    ]
    parts = (estimator.sums(first, start, stop) for start, stop in pairwise([0, *counts]))
    return [_Entry.of(estimator, sums) for sums in accumulate(parts, lambda a, b: a.merge(b, 0))]


def _needed_count(estimator: Estimator, sums: Sums, effort: Effort) -> float:
    """The count at which to stop, if the error falls as one over its square root."""
    if effort.target_stderr is None or estimator.is_blind(sums).all():
        return effort.count
    value, stderr = estimator.estimate(sums)
    rounding = estimator.rounding(value, sums)
    goal = np.where(rounding < effort.target_stderr, effort.target_stderr, NEAR_ROUNDING * rounding)
    needed = sums.length * min((stderr / goal).max(), 1e100) ** 2
    # An error that a few points carry may be far too small, so it cannot end the run.
    return max(needed, effort.count if estimator.rests_on_few(sums).any() else 1)


def _reads_point(f: Callable[[Any], Any], points: Any) -> bool:
    """Whether `f` is anything but a constant as it is written."""
    point = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), points)
    return not all(unused_inputs(trace(f, point)[0].jaxpr))


def _size_problems(first: Integrands, sums: Sums) -> tuple[Problem, ...]:
    """Whether the log weights, if there are any, are too large for their type."""
    if first.weights is None:
        return ()
    return precision.size_problems("logdensity", first.weights.dtype.type(sums.log_scale))


def _target_problems(estimator: Estimator, sums: Sums, effort: Effort) -> tuple[Problem, ...]:
    value, stderr = estimator.estimate(sums)
    if effort.target_stderr is None or stderr.max() <= effort.target_stderr:
        return ()
    if (rounding := estimator.rounding(value, sums).max()) >= effort.target_stderr:
        cause = f"Rounding alone leaves an error of {rounding:.2g}, which no more samples reduce."
        remedy = estimator.rounding_remedy()
    else:
        cause = (
            f"The standard error is {stderr.max():.2g}, and max_samples would not bring it to "
            f"{effort.target_stderr:.2g}."
        )
        remedy = "Raise either of them, or reduce the variance with method='sobol' or a control."
    return (Problem("target_not_reached", "target_stderr", cause, remedy),)


def _estimate(
    estimator: Estimator, history: list[_Entry], effort: Effort, diagnosis: Diagnosis
) -> Estimate:
    lengths, degrees, values, stderrs = map(np.array, zip(*history, strict=True))
    counts = lengths * effort.replicates * effort.samples_per_term
    return Estimate(
        estimator.unflatten(values[-1]),
        estimator.unflatten(stderrs[-1]),
        diagnosis,
        int(degrees[-1]) if degrees[-1] < MANY_DEGREES else None,
        int(counts[-1]),
        Estimate(
            estimator.unflatten(values), estimator.unflatten(stderrs), diagnosis, degrees, counts
        ),
    )
