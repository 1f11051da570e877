"""Statistics of the points that warm-up pools, which every fit shares.

Points are rows `(point, size)` or else `(draw, chain, size)`. Any axes before those are data sets,
whose points are never mixed.
"""

from typing import Any

import numpy as np

MAX_POINTS = 4096
# Keeps a covariance of too few points invertible. It is relative to the mean variance.
RIDGE = 1e-9
# A point counts in full until its gradient or its offset is this many times the median. With
# equal weights, `gp_poisson` takes a fifth more gradients.
OUTLYING = 4.0


def matching_factor(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """A factor A of the S = A A^T that solves S cov(g) S = cov(x), for centred points in rows."""
    x_cov, g_cov = _covariance(x), _covariance(g)
    values, vectors = np.linalg.eigh(g_cov)
    floor = RIDGE * values.mean(-1, keepdims=True)
    root = vectors * np.sqrt(np.maximum(values, floor))[..., None, :]
    inverse_root = root / (root**2).sum(-2, keepdims=True)
    values, vectors = np.linalg.eigh(root.mT @ x_cov @ root)
    return inverse_root @ vectors * np.maximum(values, 0)[..., None, :] ** 0.25


def balanced_factor(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A unit for each coordinate, and `matching_factor` in those units, where it rounds least."""
    unit = np.sqrt(rms(x) / rms(g))
    return unit, matching_factor(x / unit, g * unit)


def split(values: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Two thirds of the points and the other third, by chain if there are enough chains."""
    num_draws, num_chains, _ = values.shape[-3:]
    if num_chains >= 3:
        third = np.arange(num_chains) % 3 == 2
        parts = values[..., ~third, :], values[..., third, :]
    else:
        parts = values[..., num_draws // 3 :, :, :], values[..., : max(num_draws // 3, 1), :, :]
    finding, measuring = (as_rows(part.swapaxes(-3, -2)) for part in parts)
    return at_most(finding, limit, -2), at_most(measuring, MAX_POINTS, -2)


def as_rows(values: np.ndarray) -> np.ndarray:
    """`(draw, chain, size)` points as `(point, size)`."""
    *data_sets, num_draws, num_chains, size = values.shape
    return values.reshape(*data_sets, num_draws * num_chains, size)


def at_most(points: np.ndarray, limit: int, axis: int = 0) -> np.ndarray:
    count = points.shape[axis]
    return points if count <= limit else points.take(np.arange(limit) * count // limit, axis)


def robust_weights(rows: np.ndarray) -> np.ndarray:
    """Down-weight rows far longer than the usual, as in the neck or the mouth of a funnel.

    Their variance can be infinite. Any weights keep the fit exact for a Gaussian.
    """
    size = np.linalg.norm(rows, axis=-1, keepdims=True)
    limit = OUTLYING * np.median(size, axis=-2, keepdims=True)
    return np.divide(limit, size, out=np.ones_like(size), where=(size > limit) & (limit > 0))


def centred(rows: Any, weight: Any = 1.0) -> np.ndarray:
    """Each row's offset from the mean, times its weight. The mean weighs by the squares."""
    rows = np.asarray(rows, float)
    rows = rows - rows[..., :1, :]  # so that a constant becomes exactly zero
    squared = np.broadcast_to(np.square(weight), (*rows.shape[:-1], 1)).mT
    return weight * (rows - squared / squared.sum(-1, keepdims=True) @ rows)


def rms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...ij,...ij->...j", rows, rows) / rows.shape[-2])


def _covariance(rows: np.ndarray) -> np.ndarray:
    count, size = rows.shape[-2:]
    matrix = rows.mT @ rows / count
    # Too few points leave directions unseen. A wider ridge leaves those near the diagonal fit.
    ridge = RIDGE if count > size else 1e-4
    return matrix + (ridge * np.linalg.trace(matrix) / size + 1e-100)[..., None, None] * np.eye(
        size
    )
