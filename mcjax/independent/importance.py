"""Importance sampling, plain and self-normalised."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._util import precision
from mcjax._util.arguments import as_count
from mcjax._util.jax_settings import entry_point
from mcjax.diagnosis import Diagnosis, Problem, warn_unless_ok
from mcjax.diagnostics.independent import mark_independent
from mcjax.estimate import Estimate, flatten, with_problems
from mcjax.independent import batches
from mcjax.independent.average import Effort, average
from mcjax.independent.batches import Stream, fit_program, in_order
from mcjax.independent.estimator import Estimator, Integrands
from mcjax.independent.probes import Inspector
from mcjax.independent.ratio import Ratio
from mcjax.independent.replay import Replay
from mcjax.independent.tails import Tail
from mcjax.independent.underflow import underflow_problems
from mcjax.independent.weights import (
    effective_size,
    invert_table,
    resampling_points,
    weight_problems,
)
from mcjax.target.data import Data
from mcjax.target.user_code import real_function, require_point_function


class ImportanceResult:
    """Weighted draws. At most 256 MiB of them are stored; the rest are made again on each use.

    Attributes:
        log_evidence: the log of the integral of the target density.
        ess: how many independent draws the weights are worth: sum(w)**2 / sum(w**2).
        pareto_k: the shape of the raw weights' tail. Their variance is finite only below 0.5.
            It is -inf if too few weights stand above the rest to have a tail.
        diagnosis: whether the weights can be trusted.
    """

    def __init__(self, ratio: Ratio, replay: Replay, smooth: bool, progress: bool | None) -> None:
        self._replay, self._progress = replay, progress
        sums, self._batch_totals = replay.weigh(progress)
        tail = Tail.fit(sums.top[0], sums.length)
        if smooth:
            replay.smooth(tail, sums.log_scale)
            sums, self._batch_totals = replay.weigh(progress)
        self.pareto_k, self.ess = tail.k, effective_size(sums)
        (mean,), (stderr,) = sums.regression()
        value = sums.log_scale + math.log(mean)
        rounding = float(np.finfo(jnp.result_type(float)).eps) * max(abs(value), 1)
        error = math.hypot(stderr / mean, rounding)

        self._proposals, typical = batches.for_checks(replay.draws(0)), self._typical_draws()
        self._inspector = Inspector(ratio, typical)
        self._reach = self._inspector.reach(typical, replay.count)
        self._rounding_problems = self._inspector.precision_problems(typical)
        self.diagnosis = Diagnosis(
            self._rounding_problems
            + self._inspector.underflow_problems(self._proposals, error)
            + (weight_problems(tail, self.ess) or self._reach.problems(self.ess))
        )
        self.log_evidence = Estimate(value, error, self.diagnosis, num_samples=sums.length)

    @functools.cached_property
    def draws(self) -> Any:
        """The proposals, laid out like one, with NumPy leaves `(draw, ...)`."""
        return mark_independent(self._gather(self._replay.draws))

    @functools.cached_property
    def log_weights(self) -> np.ndarray:
        """The log of target over proposal at each draw, not normalised."""
        return self._gather(self._replay.log_weights)

    def expectation(self, f: Callable[[Any], Any], *, self_normalised: bool = True) -> Estimate:
        """Estimate the target's mean of `f`, which may return a pytree.

        With `self_normalised=False` this is the plain, unbiased mean of weight times `f`: the
        integral of `f` times the density as given, and a mean only if that is normalised.
        """
        require_point_function("f", f, None)
        replay, checked = self._replay, real_function("f", Data.read(None).bind(f))

        def values(size: int, draws: Any) -> Any:
            mapped = batches.map_points(checked, draws, size)
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), mapped)

        def batch(index: int) -> Integrands:
            draws, weights = replay.padded(index)
            return Integrands(
                program(draws), None, weights, points=batches.to_host(self._proposals, 1)
            )

        program, _ = fit_program(values, replay.size, replay.padded(0)[0])
        inherited = self.diagnosis.problems if self_normalised else self._rounding_problems
        effort = Effort(replay.size, replay.count)
        estimate = average(
            f,
            batch,
            effort,
            self._progress,
            self_normalised=self_normalised,
            known_problems=inherited,
        )
        if estimate.diagnosis.ok:
            estimate = with_problems(estimate, self._hidden_problems(f, estimate, self_normalised))
        warn_unless_ok(estimate.diagnosis)
        return estimate

    def resample(self, key: Any, num_samples: int, *, method: str = "systematic") -> Any:
        """Unweighted draws in random order, with repeats; they are worth at most `ess` new ones.

        `method` is "systematic", which adds the least noise, or "multinomial".
        """
        generator, count = Stream(key).generator(), as_count("num_samples", num_samples)
        batches.require_room("num_samples", count, self._replay.padded(0)[0])
        points = resampling_points(generator, count, method)
        edges = np.append(0, np.cumsum(self._batch_totals))
        owners = invert_table(edges[1:], points)

        def pick(index: int) -> Any:
            own = points[slice(*np.searchsorted(owners, [index, index + 1]))]
            shares = (own * edges[-1] - edges[index]) / (edges[index + 1] - edges[index])
            draws, weights = self._replay.padded(index)
            return batches.take(draws, invert_table(np.cumsum(weights.values), shares))

        picked = batches.concatenate(list(in_order(pick, np.unique(owners).tolist())))
        return mark_independent(batches.take(picked, generator.permutation(count)))

    def __repr__(self) -> str:
        return (
            f"ImportanceResult(log_evidence={self.log_evidence}, ess={self.ess:.0f}, "
            f"pareto_k={self.pareto_k:.2f})"
        )

    def _typical_draws(self) -> Any:
        """A few draws of the target, resampled from the heaviest batch."""
        draws, weights = self._replay.padded(int(self._batch_totals.argmax()))
        points = (np.arange(precision.ENOUGH_POINTS) + 0.5) / precision.ENOUGH_POINTS
        return batches.take(draws, invert_table(np.cumsum(weights.values), points))

    def _hidden_problems(
        self, f: Callable[[Any], Any], estimate: Estimate, self_normalised: bool
    ) -> tuple[Problem, ...]:
        """The biases in a mean of `f` that its own terms cannot show."""

        def values_at(points: Any) -> np.ndarray:
            evaluate = batches.on_host(lambda x, _: real_function("f", f)(x), points, None)
            leaves = jax.tree.leaves(evaluate(points))
            return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves], dtype=float).T

        def estimate_from(points: Any) -> np.ndarray:
            terms = Integrands(values_at(points), None, self._inspector.log_ratios(points))
            return Estimator.value_of(terms, self_normalised)

        centre, stderr = flatten(estimate.value), flatten(estimate.stderr)
        problems = underflow_problems("f", self._proposals, estimate_from, stderr)
        if not self_normalised:  # the estimate is then the evidence times a mean
            with np.errstate(all="ignore"):
                centre, stderr = 0 * centre, stderr / np.exp(self.log_evidence.value)
        return problems + self._reach.problems_of(values_at, centre, stderr)

    def _gather(self, part: Callable[[int], Any]) -> Any:
        first, indices = part(0), self._replay.indices
        batches.require_room("num_samples", self._replay.count, first)
        return batches.concatenate([first, *in_order(part, indices[1:], compiled=True)])


@entry_point
def importance_sample(
    logdensity: Callable[..., Any],
    proposal: Any,
    *,
    key: Any,
    num_samples: int,
    smooth: bool = False,
    proposal_is_prior: bool = False,
    data: Any = None,
    progress: bool | None = None,
) -> ImportanceResult:
    """Draw from a proposal, and weigh the draws to stand for a density.

    >>> import mcjax
    >>> proposal = mcjax.distributions.student_t(4)
    >>> result = importance_sample(lambda x: -x**2 / 2, proposal, key=0, num_samples=1e6)
    >>> f"{result.expectation(lambda x: x**2).value:.1f}"
    '1.0'

    Args:
        logdensity: of one point, and `data` if given. It need not be normalised.
        proposal: a distribution, best with heavier tails. `fit_proposal` makes one.
        key: an int or a JAX key.
        num_samples: how many to draw. Memory does not grow with it.
        smooth: replace the largest weights by quantiles of a Pareto law fitted to them, which
            trades variance for a small bias.
        proposal_is_prior: `logdensity` is a log-likelihood, and the target is the posterior.
        data: passed to `logdensity` as a second argument.
        progress: whether to show a bar; by default, in a terminal or notebook.
    """
    ratio = Ratio(logdensity, proposal, data, proposal_is_prior)
    replay = Replay(ratio, Stream(key), batches.as_sample_count("num_samples", num_samples, 2))
    result = ImportanceResult(ratio, replay, smooth, progress)
    warn_unless_ok(result.diagnosis)
    return result
