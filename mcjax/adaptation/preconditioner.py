"""Fit a metric to pooled positions and gradients.

The fit is the S that solves S cov(gradient) S = cov(position), which is exact for a Gaussian
from about `size` points, even before the chains converge. Without gradients it is
cov(position). Everything here is float64, whatever the sampler's dtype.

A diagonal fit comes first. Directions that it leaves too wide or too narrow are then found
on some chains and measured on the others, so a direction that is only noise gets no stretch.
"""

import math
from typing import Any

import numpy as np

from mcjax.adaptation.points import MAX_POINTS, centred, matching_factor, rms, split, weights
from mcjax.kernels.metric import Dense, Diagonal, LowRank, Metric

MAX_LOW_RANK_POINTS = 192
# A low-rank direction must change a scale by this factor to pay for itself.
MIN_STRETCH = 1.35
# The directions that a dense metric may be cut down to.
LIGHT_RANK = 16


def fit_metric(current: Metric, position: Any, gradient: Any, slack: float) -> Metric:
    """A metric of the same form as `current`, from `(draw, chain, size)` arrays.

    A scale never exceeds `slack` times the spread of the positions, which is what bounds it
    where the gradient is constant. A coordinate that has not moved keeps its scale.
    """
    weight: Any = 1.0
    if gradient is not None:
        offset = _offsets(current, position)
        weight = np.minimum(weights(pull(current, gradient)), weights(offset))
    x = centred(position, weight)
    g = None if gradient is None else centred(gradient, weight)
    spread = rms(x)
    with np.errstate(all="ignore"):
        scale = spread if g is None else np.fmin(np.sqrt(spread / rms(g)), slack * spread)
    limit = np.finfo(dtype := _dtype(current)).max ** 0.4
    moved = (spread > 0) & np.isfinite(scale) & (scale > 0)
    scale = np.clip(np.where(moved, scale, marginal_scale(current)), 1 / limit, limit)
    if isinstance(current, Diagonal):
        return Diagonal(scale.astype(dtype))

    x, g = x / scale, None if g is None else g * scale
    directions, stretch = _correction(x, g, slack, isinstance(current, Dense))
    if isinstance(current, Dense):
        factor = np.eye(len(scale)) + directions.T * (stretch - 1) @ directions
        return Dense.of((scale[:, None] * factor).astype(dtype))
    return _low_rank(scale, directions, stretch, current.stretch.shape, dtype)


def lightened(metric: Metric) -> Metric:
    """A large dense metric as a diagonal and a few directions, if that is about all it holds."""
    if not isinstance(metric, Dense) or len(metric.factor) < 4 * LIGHT_RANK:
        return metric
    marginal = marginal_scale(metric)
    factor = metric.factor / marginal[:, None]
    scale = np.linalg.norm(np.linalg.pinv(factor), axis=0) ** -0.5
    axes, stretch, _ = np.linalg.svd(factor / scale[:, None])
    if ((stretch > MIN_STRETCH) | (stretch < 1 / MIN_STRETCH)).sum() > LIGHT_RANK:
        return metric
    return _low_rank(marginal * scale, axes.T, stretch, (1, LIGHT_RANK), _dtype(metric))


def whiten(metric: Metric, position: Any) -> np.ndarray:
    """A^-1 position, along the last axis."""
    position = np.asarray(position, float)
    if isinstance(metric, Dense):
        scale = marginal_scale(metric)
        try:
            return position / scale @ np.linalg.inv(metric.transposed / scale)
        except np.linalg.LinAlgError:  # float32 can round a ridge's metric to a singular one
            return position / scale @ np.linalg.pinv(metric.transposed / scale)
    return _stretched(metric, position / metric.scale, -1)


def pull(metric: Metric, gradient: Any) -> np.ndarray:
    """A^T gradient, along the last axis."""
    gradient = np.asarray(gradient, float)
    if isinstance(metric, Dense):
        return gradient @ metric.factor
    return _stretched(metric, gradient * metric.scale, 1)


def marginal_scale(metric: Metric) -> np.ndarray:
    """The scale of each coordinate."""
    if isinstance(metric, Dense):
        return np.linalg.norm(metric.factor.astype(float), axis=1)
    return np.asarray(metric.scale, float)


def widest_spread(metric: Metric, position: Any) -> float:
    """The standard deviation of `(draw, chain, size)` positions along their widest whitened axis.

    The axis is found on some chains and measured on the others, as the largest eigenvalue of
    a sample covariance is mostly noise in high dimension.
    """
    offset = _offsets(metric, position)
    finding, measuring = split(centred(offset, weights(offset)), MAX_POINTS // 2)
    axis = finding[np.argmax((finding**2).sum(1))]
    for _ in range(12):
        axis = axis / max(np.abs(axis).max(), 1e-300)
        axis = finding @ axis @ finding
    axis = axis / max(np.abs(axis).max(), 1e-300)
    axis = axis / max(np.linalg.norm(axis), 1e-300)
    widest_coordinate = np.argmax(rms(finding))
    return float(max(rms(measuring @ axis[:, None])[0], rms(measuring)[widest_coordinate]))


def _correction(x: Any, g: Any, slack: float, dense: bool) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows, and the factor by which the scale along each should change."""
    size = x.shape[-1]
    limit = MAX_POINTS if dense else MAX_LOW_RANK_POINTS
    x_finding, x_measuring = split(x, limit)
    if size == 1 or len(x_measuring) < 4:
        return np.zeros((0, size)), np.zeros(0)
    if g is None:
        directions = _principal_axes(x_finding)
        stretch = rms(x_measuring @ directions.T)
    else:
        g_finding, g_measuring = split(g, limit)
        directions = _matching_axes(x_finding, g_finding)
        spread = rms(x_measuring @ directions.T)
        with np.errstate(all="ignore"):
            stretch = np.fmin(np.sqrt(spread / rms(g_measuring @ directions.T)), slack * spread)
    return directions, np.where(stretch > 1e-12, stretch, 1.0)


def _principal_axes(x: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the rows' span, by the smaller of the two Gram matrices."""
    if len(x) >= x.shape[1]:
        return np.linalg.eigh(x.T @ x)[1].T
    values, vectors = np.linalg.eigh(x @ x.T)
    kept = values > 1e-10 * values[-1]
    return vectors[:, kept].T @ x / np.sqrt(values[kept])[:, None]


def _matching_axes(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The eigenvectors of the S that solves S cov(g) S = cov(x), within the points' span."""
    basis = _principal_axes(np.concatenate([x, g]))
    if len(basis) == 0:
        return basis
    half = matching_factor(x @ basis.T, g @ basis.T)
    return np.linalg.eigh(half @ half.T)[1].T @ basis


def _low_rank(scale: Any, directions: Any, stretch: Any, blocks: Any, dtype: Any) -> LowRank:
    capacity = math.prod(blocks)
    gain = np.abs(np.log(stretch))
    kept = np.argsort(-gain)[: min(capacity, int((gain > np.log(MIN_STRETCH)).sum()))]
    padded, stretches = np.zeros((capacity, len(scale)), dtype), np.ones(capacity, dtype)
    padded[: len(kept)], stretches[: len(kept)] = directions[kept], stretch[kept]
    return LowRank(
        scale.astype(dtype),
        padded.reshape(*blocks, -1),
        stretches.reshape(blocks),
        np.int32(-(-len(kept) // blocks[1])),
    )


def _stretched(metric: Metric, vectors: np.ndarray, power: int) -> np.ndarray:
    if not isinstance(metric, LowRank):
        return vectors
    directions = metric.directions[: metric.num_blocks].reshape(-1, len(metric.scale))
    excess = metric.stretch[: metric.num_blocks].ravel().astype(float) ** power - 1
    return vectors + vectors @ directions.T * excess @ directions


def _offsets(metric: Metric, position: Any) -> np.ndarray:
    """Whitened positions, about a centre that no outlying chain can move."""
    return whiten(metric, position - np.median(position[-1], axis=0))


def _dtype(metric: Metric) -> Any:
    return metric[0].dtype
