"""Fit a metric to the positions and gradients of all chains together.

The fit is the S that solves S cov(gradient) S = cov(position), which minimises the Fisher
divergence from a standard normal. It is exact for a Gaussian from about as many points as there are
dimensions, even before the chains converge. Without gradients it is cov(position).
"""

from typing import Any

import numpy as np

from mcjax.geometry.directions import ScaledPoints
from mcjax.geometry.lanczos import Evaluate, mean_curvature
from mcjax.geometry.metric import Metric
from mcjax.geometry.points import MAX_POINTS, as_rows, centred, rms, robust_weights, split
from mcjax.state import State


def fit_metric(
    current: Metric,
    position: Any,
    gradient: Any,
    slack: Any,
    evaluate: Evaluate | None = None,
    used: np.ndarray | None = None,
) -> Metric:
    """A metric of the same form as `current`, from `(draw, chain, size)` arrays.

    A scale never exceeds `slack` times the spread of the positions. A coordinate that has not moved
    keeps its scale. With `evaluate`, a low-rank fit also asks the density for its curvature. If
    `used` is given, only the `(draw, chain)` points that it marks count.

    For a dense metric, every array may have a leading axis of data sets.
    """
    weight: Any = 1.0 if used is None else as_rows(used[..., None])
    if gradient is not None:
        whitened = current.whiten_gradient(as_rows(gradient)), _offsets(current, position)
        weight = weight * np.minimum(*map(robust_weights, whitened))
    x = centred(as_rows(position), weight)
    g = None if gradient is None else centred(as_rows(gradient), weight)
    spread = rms(x)
    scale = spread if g is None else current.diagonal_fit(x, g, slack)
    moved = (spread > 0) & np.isfinite(scale) & (scale > 0)
    limit = np.finfo(position.dtype).max ** 0.4  # so that its square cannot overflow
    scale = np.clip(np.where(moved, scale, current.marginal_scale()), 1 / limit, limit)
    x = (x / scale[..., None, :]).reshape(position.shape)
    if g is None:
        return current.refitted(ScaledPoints(scale, x, None, slack))
    g = (g * scale[..., None, :]).reshape(position.shape)
    curvature = evaluate and mean_curvature(
        evaluate, State(position[-1], None, gradient[-1]), scale
    )
    return current.refitted(ScaledPoints(scale, x, g, slack, curvature))


def scale_change(old_squares: np.ndarray, new_squares: np.ndarray) -> np.ndarray:
    """The largest factor by which a refit changed a scale.

    It compares two sums of squares along each whitened axis: of the same vectors, as the old metric
    and the new one whiten them.
    """
    with np.errstate(all="ignore"):
        change = np.abs(np.log(old_squares / new_squares)) / 2
    return np.exp(change.max(-1, where=np.isfinite(change), initial=0))


def widest_spread(metric: Metric, position: Any) -> tuple[float, float]:
    """The standard deviation of `(draw, chain, size)` positions along their widest whitened axis,
    and the root mean square of the chains' jumps along it.

    The axis is found on some chains, by power iteration, and measured on the others. The largest
    eigenvalue of a sample covariance would be mostly noise in high dimension.
    """
    offset = _offsets(metric, position)
    weighted = centred(offset, robust_weights(offset)).reshape(position.shape)
    finding, measuring = split(weighted, MAX_POINTS // 2)
    axis = finding[np.argmax((finding**2).sum(1))]
    for _ in range(12):
        axis = axis / max(np.abs(axis).max(), 1e-300)
        axis = finding @ axis @ finding
    axis = axis / max(np.abs(axis).max(), 1e-300)
    axis = axis / max(np.linalg.norm(axis), 1e-300)
    coordinate = np.eye(1, len(axis), int(np.argmax(rms(finding))))[0]
    axes = np.column_stack([axis, coordinate])
    spreads = rms(measuring @ axes)
    jumps = np.diff(offset.reshape(position.shape) @ axes[:, spreads.argmax()], axis=0)
    return float(spreads.max()), float(np.sqrt(np.square(jumps).sum() / max(jumps.size, 1)))


def _offsets(metric: Metric, position: Any) -> np.ndarray:
    """Whitened positions in rows, about a centre that no outlying chain can move."""
    centre = np.median(position[..., -1, :, :], axis=-2, keepdims=True)
    return metric.whiten(as_rows(position) - centre)
