"""A normal approximation of a density around its mode, found inside a compiled program.

It is Newton's method, with the curvature measured between points one standard deviation apart and
not at one point. So it needs only gradients, and gives a sensible width to a density with a kink.
For a normal density it is exact after one step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

# A fit has converged when a step gains less log-density than this, and the whitened curvature
# is within this of one. The step is still taken, and leaves a far smaller error.
GAIN_TOLERANCE, CURVATURE_TOLERANCE = 1.0, 0.7
# These shares of Newton's step are tried at once.
STEP_SHARES = np.array([0, 1, 2, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 1024])
# The whitened curvature that is assumed at the least, and where the density is not finite.
FLATTEST, AT_A_WALL = 1e-6, 1e2
# It is also at least so many roundings of the greatest, so that it has a Cholesky factor.
ROUNDINGS = 100
# The points that are evaluated together hold at most about this many values in their largest array.
BATCH_VALUES = 2**21


class NormalFit(NamedTuple):
    """The law of `centre + factor @ u`, for a standard normal `u`.

    Attributes:
        factor: upper triangular.
        height: the log-density at the centre.
        evaluations: of the density, in making the fit.
    """

    centre: Array
    factor: Array
    height: Array
    has_converged: Array
    evaluations: Array

    @property
    def log_volume(self) -> Array:
        return jnp.log(jnp.diagonal(self.factor)).sum()

    def whiten(self, point: Array) -> Array:
        return solve_triangular(self.factor, point - self.centre)


def fit_normal(
    density: Callable[[Array], Array], start: Array, scale: Array, max_steps: int, largest: int
) -> NormalFit:
    """Fit from `start`, with a first guess at each `scale` that had better be too small.

    `largest` is the size of the largest array that an evaluation of `density` makes.
    """
    size, dtype = len(start), start.dtype
    identity, batch = np.eye(size, dtype=dtype), max(BATCH_VALUES // largest, 1)

    def improve(fit: NormalFit) -> NormalFit:
        points = fit.centre + jnp.concatenate([fit.factor.T, -fit.factor.T])
        if len(points) <= batch:
            heights, gradients = jax.vmap(jax.value_and_grad(density))(points)
        else:
            heights, gradients = lax.map(jax.value_and_grad(density), points, batch_size=batch)
        slope = (heights[:size] - heights[size:]) / 2
        curvature = (gradients[size:] - gradients[:size]) @ fit.factor / 2
        is_finite = jnp.isfinite(slope) & jnp.isfinite(curvature).all(1)
        curvature = jnp.where(is_finite & is_finite[:, None], curvature, AT_A_WALL * identity)
        # Away from the mode the curvature need not be positive, so its size is used in its place.
        sizes, axes = jnp.linalg.eigh(curvature)
        floor = jnp.maximum(FLATTEST, ROUNDINGS * np.finfo(dtype).eps * abs(sizes).max())
        root = jnp.linalg.cholesky(axes * jnp.maximum(abs(sizes), floor) @ axes.T)
        inverse = solve_triangular(root, identity, lower=True)
        factor = fit.factor @ inverse.T
        step = factor @ (inverse @ jnp.where(is_finite, slope, 0))
        tried = fit.centre + STEP_SHARES.astype(dtype)[:, None] * step
        heights = jnp.nan_to_num(jax.vmap(density)(tried), nan=-np.inf, neginf=-np.inf)
        best = jnp.argmax(heights)
        is_steady = abs(sizes - 1).max() < CURVATURE_TOLERANCE
        has_converged = is_steady & (heights[best] - heights[0] < GAIN_TOLERANCE)
        return NormalFit(tried[best], factor, heights[best], has_converged, fit.evaluations + cost)

    def goes_on(fit: NormalFit) -> Array:
        return ~fit.has_converged & (fit.height > -np.inf) & (fit.evaluations < max_steps * cost)

    cost = 2 * size + len(STEP_SHARES)
    first = NormalFit(start, identity * scale, jnp.zeros((), dtype), jnp.bool(False), jnp.int32(0))
    return lax.while_loop(goes_on, improve, first)
