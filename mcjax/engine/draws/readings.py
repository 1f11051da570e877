"""Read ESS, R-hat and a summary off a sketch."""

from typing import Any

import numpy as np

from mcjax.diagnostics.convergence import Convergence
from mcjax.diagnostics.mcse import mcse_mean
from mcjax.diagnostics.mixing import nested_ratio, split_ratio
from mcjax.diagnostics.moments import Moments, variance
from mcjax.diagnostics.quantities import MIN_DRAWS_TO_SPLIT
from mcjax.diagnostics.summary import COLUMNS, QUANTILES, Summary
from mcjax.engine.draws.scores import BULK, FOLDED, HIGH, LINEAR, LOW, SQUARE
from mcjax.engine.draws.sketch import Sketch
from mcjax.target.layout import Layout

# Fewer batches show no autocorrelation. A chain has so few only when the chains are many, and
# the spread of their means is then the better measure.
MIN_SERIES = 8


def effective_sizes(sketch: Sketch, chains: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """The bulk and the tail ESS of some of the chains."""

    def ess(feature: int) -> np.ndarray:
        batches = sketch.batches[:, feature, chains]
        count = batches.shape[1] * sketch.num_draws
        ess = _variance(sketch, feature) / _error(sketch, batches) ** 2
        return _where_defined(sketch, np.minimum(ess, count * max(np.log10(count), 1)))

    with np.errstate(all="ignore"):
        return ess(BULK), np.fmin(ess(LOW), ess(HIGH))


def convergence(sketch: Sketch, num_superchains: int | None) -> Convergence:
    split, nested = [], []
    with np.errstate(all="ignore"):
        for feature in (BULK, FOLDED):
            halves = _halves(sketch, feature, num_superchains or 1)
            split.append(split_ratio(halves, sketch.num_draws))
            nested.append(nested_ratio(halves, num_superchains) if num_superchains else np.nan)
    rhat, nested_rhat = (_where_defined(sketch, np.fmax(*both)) for both in (split, nested))
    return Convergence(*effective_sizes(sketch), rhat, nested_rhat if num_superchains else None)


def summary(sketch: Sketch, layout: Layout, num_superchains: int | None) -> Summary:
    scorer, totals = sketch.scorer, sketch.totals
    bulk, tail, rhat, nested_rhat = convergence(sketch, num_superchains)
    with np.errstate(all="ignore"):
        offset, sd = totals.sums[LINEAR] / totals.num_draws, np.sqrt(_variance(sketch, LINEAR))
        linear, square = sketch.batches[:, LINEAR], sketch.batches[:, SQUARE]
        centred_square = square - 2 * offset.astype(np.float32) * linear
        errors = [_error(sketch, x, num_superchains) for x in (linear, centred_square)]
        quantiles = np.array([scorer.quantile(sketch.counts, p) for p in QUANTILES.values()])
        quantiles = np.where(layout.discrete, np.rint(quantiles), quantiles)
        is_constant = totals.lowest == totals.highest
        columns = [
            np.where(is_constant, totals.lowest, scorer.median + scorer.spread * offset),
            np.where(is_constant, 0, scorer.spread * sd),
            *np.clip(quantiles, totals.lowest, totals.highest),
            _where_defined(sketch, scorer.spread * errors[0]),
            _where_defined(sketch, scorer.spread * errors[1] / (2 * sd)),
            bulk,
            tail,
            rhat if nested_rhat is None else nested_rhat,
        ]
    named = dict(zip(COLUMNS, columns, strict=True))
    return Summary(layout.names(), named, nested=num_superchains is not None)


def _variance(sketch: Sketch, feature: int) -> np.ndarray:
    count, sums, squares, *_ = sketch.totals
    return np.maximum(squares[feature] - sums[feature] ** 2 / count, 0) / (count - 1)


def _error(sketch: Sketch, batches: np.ndarray, num_superchains: int | None = None) -> np.ndarray:
    """The standard error of a feature's mean, from its sums `(batch, chain, k)`."""
    size, num_draws = sketch.batch_size, sketch.num_draws
    whole = num_draws // size
    if whole >= MIN_SERIES and num_superchains is None:
        return mcse_mean(batches[:whole].swapaxes(0, 1)) / size * np.sqrt(whole * size / num_draws)
    means = batches.sum(0).astype(float) / num_draws
    groups = num_superchains or len(means)
    means = means[: len(means) - len(means) % groups].reshape(groups, -1, means.shape[1]).mean(1)
    return np.sqrt(variance(means.T) / groups) if groups > 1 else np.full(means.shape[1], np.nan)


def _halves(sketch: Sketch, feature: int, num_groups: int) -> Moments:
    """The split chains of a feature, without the few that are left over from equal groups."""
    batches, length = sketch.batches[:, feature], sketch.num_draws
    means = _by_scalar(batches)[..., None] / length
    if length >= MIN_DRAWS_TO_SPLIT:
        # Moments split at a batch's end. Unequal parts become halves that differ as significantly.
        cut = round(length / 2 / sketch.batch_size)
        early, early_length = _by_scalar(batches[:cut])[..., None], cut * sketch.batch_size
        step = (early - early_length * means) / np.sqrt(early_length * (length - early_length))
        means = np.concatenate([means + step, means - step], -1)
    size, num_chains, parts = means.shape
    length, count = length / parts, sketch.totals.num_draws
    between = means.var((1, 2))
    within = np.maximum(_variance(sketch, feature) * (1 - 1 / count) - between, 0)
    within *= length / (length - 1) if length > 1 else 0
    means = means[:, : num_chains - num_chains % num_groups].reshape(size, -1)
    unread = np.broadcast_to(0.0, (*means.shape, int(length)))
    return Moments(unread, means, within)


def _by_scalar(batches: np.ndarray) -> np.ndarray:
    """The sums `(k, chain)` of batches `(batch, chain, k)`."""
    return batches.sum(0).T.astype(float, order="C")


def _where_defined(sketch: Sketch, values: Any) -> np.ndarray:
    """NaN for a scalar that is constant or not finite, as the exact diagnostics give."""
    lowest, highest = sketch.totals.lowest, sketch.totals.highest
    return np.where(np.isfinite(lowest) & np.isfinite(highest) & (lowest < highest), values, np.nan)
