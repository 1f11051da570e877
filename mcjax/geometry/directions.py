"""Find the directions that a diagonal metric leaves too wide or too narrow.

They are found on some chains and measured on the others, so that a direction which is only noise
gets no correction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax.geometry.lanczos import extreme_directions
from mcjax.geometry.points import as_rows, matching_factor, rms, split

# Beside exact directions, a weaker one that the points suggest is mostly noise, and costs time.
MIN_SAMPLED_CORRECTION = 2.0


class ScaledPoints(NamedTuple):
    """Centred points `(draw, chain, size)`, in the coordinates that a diagonal fit whitens.

    For `corrections`, every array may have a leading axis of data sets.

    Attributes:
        scale: the diagonal fit.
        gradient: None if the kernel uses none.
        slack: the most by which a fitted scale may exceed the spread of the positions.
        curvature: multiplies a vector by the mean curvature, if the density can be asked for that.
    """

    scale: np.ndarray
    position: np.ndarray
    gradient: np.ndarray | None
    slack: Any
    curvature: Callable[[np.ndarray], np.ndarray] | None = None

    def corrections(self, max_points: int) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal rows, and the factor by which the scale along each should change."""
        *data_sets, size = self.scale.shape
        x_finding, x_measuring = split(self.position, max_points)
        if size == 1 or x_measuring.shape[-2] < 4:
            return np.zeros((*data_sets, 0, size)), np.zeros((*data_sets, 0))
        if self.gradient is None:
            directions = _principal_axes(x_finding)
            factors = rms(x_measuring @ directions.mT)
        else:
            g_finding, g_measuring = split(self.gradient, max_points)
            directions = _matching_axes(x_finding, g_finding)
            spread, steepness = rms(x_measuring @ directions.mT), rms(g_measuring @ directions.mT)
            factors = matching_scale(spread, steepness, self.slack)
        return directions, np.where(factors > 1e-12, factors, 1.0)

    def few_corrections(self, max_points: int) -> tuple[np.ndarray, np.ndarray]:
        """As `corrections`, for far more dimensions than points. The curvature is asked first."""
        if self.curvature is None or self.gradient is None:
            return self.corrections(max_points)
        exact = extreme_directions(self.curvature, self.position[-1, 0] + self.gradient[-1, 0] / 2)
        x, g = self.position @ exact.T, self.gradient @ exact.T
        factors = matching_scale(rms(as_rows(x)), rms(as_rows(g)), self.slack)
        rest = self._replace(position=self.position - x @ exact, gradient=self.gradient - g @ exact)
        directions, more = rest.corrections(max_points)
        # With about as many points as dimensions, the basis holds the exact directions again. The
        # points no longer vary along those, which would shrink their scale to nothing.
        is_new = np.square(directions @ exact.T).sum(1) < 0.01
        more = np.where(is_new & (abs(np.log(more)) > np.log(MIN_SAMPLED_CORRECTION)), more, 1)
        return np.vstack([exact, directions]), np.append(
            np.where(factors > 1e-12, factors, 1), more
        )


def matching_scale(spread: np.ndarray, steepness: np.ndarray, slack: Any) -> np.ndarray:
    """The scale at which positions and gradients with these standard deviations vary equally.

    Where the gradient is constant, only the limit of `slack` times the spread bounds it.
    """
    with np.errstate(all="ignore"):
        return np.fmin(np.sqrt(spread / steepness), slack * spread)


def _principal_axes(x: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the rows' span, by the smaller of the two Gram matrices."""
    # The spans of several data sets may differ in dimension, so they each get a whole basis.
    if x.ndim > 2 or len(x) >= x.shape[1]:
        return np.linalg.eigh(x.mT @ x)[1].mT
    values, vectors = np.linalg.eigh(x @ x.T)
    kept = values > 1e-10 * values[-1]
    return vectors[:, kept].T @ x / np.sqrt(values[kept])[:, None]


def _matching_axes(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The eigenvectors of the S that solves S cov(g) S = cov(x), within the points' span."""
    basis = _principal_axes(np.concatenate([x, g], axis=-2))
    if not basis.size:
        return basis
    half = matching_factor(x @ basis.mT, g @ basis.mT)
    return np.linalg.eigh(half @ half.mT)[1].mT @ basis
