"""Summaries of the distribution of each scalar in draws `(chain, draw, ...)`.

`weights` has shape `(chain, draw)` and need not be normalised. A 1-D array is one chain. A scalar
with a NaN or an infinity among its draws of positive weight gets NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcjax._util.arguments import as_count, as_probability
from mcjax.diagnostics.empirical import Empirical, marginals
from mcjax.diagnostics.peaks import highest_peak, shortest_set
from mcjax.diagnostics.quantities import as_real_array
from mcjax.errors import ArgumentError


def ecdf(draws: Any, at: Any, *, weights: Any = None) -> Any:
    """The share of the draws at or below each point of `at`: an array `(*at.shape, ...)`."""
    at = as_real_array("at", at)

    def statistic(marginal: Empirical) -> np.ndarray:
        shares = marginal.cdf[np.searchsorted(marginal.values, at, side="right")]
        return np.where(np.isnan(at) | np.isnan(marginal.values[0]), np.nan, shares)

    return _stacked(statistic, draws, weights)


def histogram(
    draws: Any, bins: Any = None, *, limits: Any = None, weights: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """The density in each bin, `(bin, ...)`, and the edges of the bins, `(bin + 1, ...)`.

    Draws outside the bins still count in the total, so the heights estimate the true density.

    Args:
        draws: an array `(chain, draw, ...)`.
        bins: a number of equal bins, or their edges. By default, twice the cube root of the
            number of draws, the rate at which the squared error is least.
        limits: the lower and upper end of equal bins; by default, those of the draws.
        weights: one for each draw.
    """
    edges = None
    if np.ndim(bins):
        if limits is not None:
            raise ArgumentError("bins gives the edges, so limits has no use. Leave it out.")
        edges = _as_edges("bins", bins)
    elif bins is not None:
        bins = as_count("bins", bins)
    if limits is not None and len(limits := _as_edges("limits", limits)) != 2:
        raise ArgumentError(f"limits has {len(limits)} numbers. Pass (lower, upper).")

    def statistic(marginal: Empirical) -> np.ndarray:
        nonlocal bins
        if bins is None:
            bins = math.ceil(2 * marginal.num_draws ** (1 / 3))
        own = _even_edges(marginal, bins, limits) if edges is None else edges
        below = np.searchsorted(marginal.values, own)
        below[-1] = np.searchsorted(marginal.values, own[-1], side="right")
        density = np.diff(marginal.cdf[below]) / np.diff(own) * marginal.cdf[-1]
        return np.append(density, own)

    both = _stacked(statistic, draws, weights)
    return both[: len(both) // 2], both[len(both) // 2 :]


def quantile_interval(draws: Any, prob: float = 0.95, *, weights: Any = None) -> np.ndarray:
    """The ends, `(2, ...)`, of the interval that leaves `(1 - prob) / 2` in each tail."""
    prob = as_probability("prob", prob)
    levels = np.array([1 - prob, 1 + prob]) / 2
    return _stacked(lambda marginal: marginal.quantile(levels), draws, weights)


def mode(draws: Any, *, weights: Any = None) -> Any:
    """Where the density of each scalar is highest; for integers, the most probable value."""

    def statistic(marginal: Empirical) -> float:
        if marginal.is_discrete or len(marginal.values) == 1:
            return marginal.values[np.diff(marginal.cdf).argmax()]
        return highest_peak(marginal.spread_quantile(marginal.even_levels()), marginal.size)

    return _stacked(statistic, draws, weights)


def hpd(draws: Any, prob: float = 0.95, *, weights: Any = None) -> np.ndarray:
    """The region of highest density that holds `prob` of the mass, as rows `(lower, upper)`.

    A density with one mode gives one row. A gap is reported only where the draws show a valley
    that chance would not explain. For draws `(chain, draw, ...)` of an array, the result is an
    object array `(...)` that holds the rows of each scalar.

    >>> draws = np.random.default_rng(0).normal([[-5], [5]], size=(2, 1000))
    >>> hpd(draws).round()
    array([[-7., -3.],
           [ 3.,  7.]])
    """
    prob = as_probability("prob", prob)
    scalars, shape = marginals(draws, weights)
    regions = np.empty(shape, object)
    with np.errstate(all="ignore"):
        for index, marginal in zip(np.ndindex(shape), scalars, strict=True):
            regions[index] = _region(marginal, prob)
    return regions[()]


def _region(marginal: Empirical, prob: float) -> np.ndarray:
    levels = marginal.even_levels()
    spans = shortest_set(marginal.spread_quantile(levels), marginal.size, prob)
    ends = marginal.quantile(levels[np.array(spans)])
    # Intervals that share a value, or hold neighbouring integers, are one.
    is_gap = ends[1:, 0] - ends[:-1, 1] > int(marginal.is_discrete)
    return np.column_stack([ends[np.append(True, is_gap), 0], ends[np.append(is_gap, True), 1]])


def _stacked(statistic: Callable[[Empirical], Any], draws: Any, weights: Any) -> Any:
    """The statistic of each scalar, with the axes of a draw last."""
    scalars, shape = marginals(draws, weights)
    with np.errstate(all="ignore"):
        values = np.stack([statistic(marginal) for marginal in scalars], axis=-1)
    return values.reshape((*values.shape[:-1], *shape))[()]


def _even_edges(marginal: Empirical, bins: int, limits: np.ndarray | None) -> np.ndarray:
    lower, upper = marginal.values[[0, -1]] if limits is None else limits
    margin = max(0.5, abs(lower) * 1e-6) if lower == upper else 0
    return np.linspace(lower - margin, upper + margin, bins + 1)


def _as_edges(name: str, value: Any) -> np.ndarray:
    edges = as_real_array(name, value).astype(float)
    if (
        edges.ndim != 1
        or len(edges) < 2
        or not np.isfinite(edges).all()
        or min(np.diff(edges)) <= 0
    ):
        raise ArgumentError(f"{name} is {value!r}. Pass at least two finite, increasing numbers.")
    return edges
