"""The fit of `geometry.metric_fit`, for the dense metrics of many data sets at once."""

import numpy as np

from mcjax.geometry.directions import matching_scale
from mcjax.geometry.points import OUTLYING, RIDGE

# A scale never exceeds so many times the spread of the positions.
SLACK = 10.0


def fit_factors(
    current: np.ndarray, position: np.ndarray, gradient: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """For each data set, the A whose S = A A^T solves S cov(gradient) S = cov(position).

    The points are `(data set, chain, draw, size)`, and only the `used` ones count. A data set keeps
    its `current` factor if some coordinate has not moved, or if its points overflow.
    """
    count, size = current.shape[:2]
    x, g = (points.reshape(count, -1, size).astype(float) for points in (position, gradient))
    steepness = np.sqrt(np.einsum("spk,spk->sp", *[g @ current] * 2))
    limit = OUTLYING * np.median(steepness, axis=1, keepdims=True)
    weight = used.reshape(count, -1) * np.fmin(limit / steepness, 1) ** 2
    x_cov, g_cov = _covariance(x, weight), _covariance(g, weight)

    scale = matching_scale(_spread(x_cov), _spread(g_cov), SLACK)
    units = scale[:, :, None] * scale[:, None]
    x_cov, g_cov = x_cov / units, g_cov * units
    largest = np.finfo(current.dtype).max ** 0.4  # so that its square cannot overflow
    is_fitted = np.isfinite(x_cov + g_cov).all((1, 2)) & (scale < largest).all(1)
    x_cov, g_cov = (np.where(is_fitted[:, None, None], c, np.eye(size)) for c in (x_cov, g_cov))

    root = _power(g_cov, 0.5)
    inverse_root = _power(g_cov, -0.5)
    axes = np.linalg.eigh(inverse_root @ _power(root @ x_cov @ root, 0.5, 0) @ inverse_root)[1]
    x_spread, g_spread = (_spread(axes.mT @ c @ axes) for c in (x_cov, g_cov))
    factors = matching_scale(x_spread, g_spread, SLACK)
    factors = np.where(factors > 1e-12, factors, 1)
    fitted = scale[:, :, None] * (axes * factors[:, None] @ axes.mT)
    return np.where(is_fitted[:, None, None], fitted, current).astype(current.dtype)


def log_change(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The root mean square of the log of the factors by which a refit changed the scales."""
    scale = np.linalg.norm(old.astype(float), axis=2, keepdims=True)
    ratio = np.linalg.pinv(np.nan_to_num(old / scale)) @ np.nan_to_num(new / scale, posinf=0)
    return np.sqrt((np.log(np.linalg.svdvals(ratio)) ** 2).mean(1))


def _covariance(points: np.ndarray, weight: np.ndarray) -> np.ndarray:
    weight = weight / weight.sum(1, keepdims=True)
    points = points - points[:, :1]  # so that a constant becomes exactly zero
    points -= weight[:, None] @ points
    return points.mT * weight[:, None] @ points


def _spread(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))


def _power(matrix: np.ndarray, exponent: float, ridge: float = RIDGE) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, ridge * values.mean(1, keepdims=True) + 1e-100)
    return vectors * values[:, None] ** exponent @ vectors.mT
