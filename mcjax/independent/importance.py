"""Importance sampling, plain and self-normalised."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.arguments import as_count
from mcjax.compiling.cost import estimate_cost
from mcjax.compiling.data import Data
from mcjax.compiling.user_code import real_function, require_point_function
from mcjax.diagnosis import Diagnosis, warn_unless_ok
from mcjax.estimate import Estimate
from mcjax.independent import batches
from mcjax.independent.average import Plan, average
from mcjax.independent.batches import Stream, fit_program, in_order
from mcjax.independent.estimator import Terms
from mcjax.independent.ratio import Ratio
from mcjax.independent.sums import Sums
from mcjax.independent.tails import Tail, tail_size
from mcjax.independent.weights import (
    effective_size,
    exponentiate,
    invert_table,
    require_some_weight,
    resampling_points,
    weight_problems,
)
from mcjax.progress import Progress

# Batches are kept up to this many bytes. The rest are made again from their keys when needed.
KEPT_BYTES = 2**28
# So are those that take fewer additions than this for each byte: fresh memory is slower.
WORK_PER_BYTE = 20


class Replay:
    """Batches of draws and log weights, which are the same whenever they are asked for."""

    def __init__(self, ratio: Ratio, stream: Stream, count: int) -> None:
        def weighted(size: int, words: Array, data: Data) -> tuple[Any, Array]:
            return ratio.propose(size, words, data)[:2]

        self.count, self._stream, self._data = count, stream, ratio.data
        size = batches.batch_size_for(count)
        self._program, self.size = fit_program(weighted, size, stream.words(0), self._data)
        self.indices = range(batches.num_batches(count, self.size))
        jaxpr = self._program.trace.jaxpr
        work = estimate_cost(jaxpr, [True] * len(jaxpr.invars)).work
        batch_bytes = self.size * batches.bytes_per_point(self._program.output_shapes)
        self._room = KEPT_BYTES // batch_bytes if work > WORK_PER_BYTE * batch_bytes else 0
        self._kept: dict[int, tuple[Any, Array]] = {}
        self._smoothing: tuple[np.ndarray, np.ndarray] | None = None

    def padded(self, index: int) -> tuple[Any, Any]:
        """A whole batch, though the run may end within it."""
        batch = self._kept.get(index) or self._program(self._stream.words(index), self._data)
        if index < max(self._room, 1):
            self._kept[index] = batch
        if self._smoothing is None:
            return batch
        log_weights = np.array(batch[1], float)
        in_tail = log_weights >= self._smoothing[0][0]
        log_weights[in_tail] = np.interp(log_weights[in_tail], *self._smoothing)
        return batch[0], log_weights

    def on_host(self, index: int) -> tuple[Any, np.ndarray]:
        return batches.to_host(self.padded(index), self.count - index * self.size)

    def smooth(self, tail: Tail, log_scale: float) -> None:
        """From now on, give the weights in `tail` as the fitted law would have them."""
        if len(tail.values) and math.isfinite(tail.k):
            raw = np.log(np.append(tail.values[0] * (1 - 1e-12), tail.values))
            new = np.log(tail.smoothed())
            self._smoothing = raw + log_scale, np.append(new[0], new) + log_scale

    def weigh(self, progress: bool | None) -> tuple[Sums, np.ndarray]:
        """The sums of all the weights, and the total of each batch on the same scale."""
        keep = tail_size(self.count) + 1
        sums: Sums | None = None

        def summarise(index: int) -> Sums:
            weights, log_scale = exponentiate(self.on_host(index)[1])
            return Sums.of(weights[None, None], 0, keep, log_scale, sums)

        totals = []
        with Progress(progress) as bar:
            for part in in_order(summarise, self.indices):
                sums = part if sums is None else sums.merge(part, keep)
                totals.append((part.total.item(), part.log_scale))
                bar.show("weighing", sums.length / self.count)
        assert sums is not None
        require_some_weight(sums)
        total, log_scale = np.transpose(totals)
        return sums, total * np.exp(log_scale - sums.log_scale)


class ImportanceResult:
    """Weighted draws. At most 256 MiB of them are stored; the rest are made again on each use.

    Attributes:
        log_evidence: the log of the integral of the target density.
        ess: how many independent draws the weights are worth: sum(w)**2 / sum(w**2).
        pareto_k: the shape of the raw weights' tail. Their variance is finite only below 0.5.
            It is -inf if too few weights stand above the rest to have a tail.
        diagnosis: whether the weights can be trusted.
    """

    def __init__(self, replay: Replay, smooth: bool, progress: bool | None) -> None:
        self._replay, self._progress = replay, progress
        sums, self._batch_totals = replay.weigh(progress)
        tail = Tail.fit(sums.top[0], sums.length)
        if smooth:
            replay.smooth(tail, sums.log_scale)
            sums, self._batch_totals = replay.weigh(progress)
        self.pareto_k, self.ess = tail.k, effective_size(sums)
        self.diagnosis = Diagnosis(weight_problems(tail, self.ess))
        (mean,), (stderr,) = sums.regression()
        value = sums.log_scale + math.log(mean)
        rounding = float(np.finfo(jnp.result_type(float)).eps) * max(abs(value), 1)
        error = math.hypot(stderr / mean, rounding)
        self.log_evidence = Estimate(value, error, self.diagnosis, num_samples=sums.length)

    @functools.cached_property
    def draws(self) -> Any:
        """The proposals, laid out like one, with NumPy leaves `(draw, ...)`."""
        return self._gather(0)

    @functools.cached_property
    def log_weights(self) -> np.ndarray:
        """The log of target over proposal at each draw, not normalised."""
        return self._gather(1)

    def expectation(self, f: Callable[[Any], Any], *, self_normalised: bool = True) -> Estimate:
        """Estimate the target's mean of `f`, which may return a pytree.

        With `self_normalised=False` this is the plain, unbiased mean of weight times `f`: the
        integral of `f` times the density as given, and a mean only if that is normalised.
        """
        require_point_function("f", f, None)
        replay = self._replay

        def values(size: int, draws: Any) -> Any:
            mapped = batches.map_points(real_function("f", f), draws, size)
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), mapped)

        def batch(index: int) -> Terms:
            draws, log_weights = replay.padded(index)
            return Terms(program(draws), None, log_weights)

        program, _ = fit_program(values, replay.size, replay.padded(0)[0])
        inherited = self.diagnosis.problems if self_normalised else ()
        plan = Plan(replay.size, replay.count)
        estimate = average(
            batch, plan, self._progress, self_normalised=self_normalised, known_problems=inherited
        )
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
            draws, log_weights = self._replay.on_host(index)
            cumulative = np.cumsum(exponentiate(log_weights)[0])
            return batches.take(draws, invert_table(cumulative, shares))

        picked = batches.concatenate(list(in_order(pick, np.unique(owners).tolist())))
        return batches.take(picked, generator.permutation(count))

    def __repr__(self) -> str:
        return (
            f"ImportanceResult(log_evidence={self.log_evidence}, ess={self.ess:.0f}, "
            f"pareto_k={self.pareto_k:.2f})"
        )

    def _gather(self, part: int) -> Any:
        replay = self._replay
        batches.require_room("num_samples", replay.count, replay.padded(0)[part])
        return batches.concatenate([x[part] for x in in_order(replay.on_host, replay.indices)])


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
    """Draw from a proposal, and weigh the draws to stand for a density on its support.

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
    replay = Replay(ratio, Stream(key), as_count("num_samples", num_samples, 2))
    result = ImportanceResult(replay, smooth, progress)
    warn_unless_ok(result.diagnosis)
    return result
