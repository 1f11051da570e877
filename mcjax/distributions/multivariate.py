"""Correlated normal and Student-t vectors."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.distributions.base import Distribution, as_parameter
from mcjax.distributions.transforms import standard_normal
from mcjax.distributions.uniforms import Uniforms
from mcjax.errors import ArgumentError


class Elliptical(Distribution):
    """`loc + factor @ z`, for z standard normal, or Student-t if `df`, a whole number, is given.

    `factor` is lower triangular.
    """

    def __init__(self, loc: Any, factor: Any, df: int | None = None) -> None:
        self.loc, self.factor, self.df = loc, factor, df
        xp: Any = np if isinstance(factor, np.ndarray) else jnp
        self._inverse = xp.linalg.inv(factor)
        self._log_determinant = xp.log(xp.diag(factor)).sum()
        self._num_uniforms = len(loc) + (df or 0)

    def log_prob(self, point: Any) -> Array:
        size, df = len(self.loc), self.df
        whitened = _times(self._inverse, jnp.asarray(point, float) - self.loc)
        distance = (whitened**2).sum(-1)
        if df is None:
            return -(distance + size * math.log(2 * math.pi)) / 2 - self._log_determinant
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
        constant -= size / 2 * math.log(df * math.pi)
        return constant - (df + size) / 2 * jnp.log1p(distance / df) - self._log_determinant

    def _from_uniforms(self, uniforms: Uniforms) -> Array:
        normals, size = standard_normal(uniforms), len(self.loc)
        whitened = normals[..., :size]
        if self.df is not None:
            whitened /= jnp.sqrt((normals[..., size:] ** 2).mean(-1, keepdims=True))
        return self.loc + _times(self.factor, whitened)


def multivariate_normal(mean: Any, covariance: Any) -> Distribution:
    """The normal law with a `mean` of shape `(n,)` and a `covariance` of shape `(n, n)`."""
    mean, covariance = as_parameter("mean", mean), as_parameter("covariance", covariance)
    if mean.ndim != 1 or covariance.shape != 2 * mean.shape:
        raise ArgumentError(
            f"mean has shape {mean.shape} and covariance {covariance.shape}. "
            "Pass a vector of shape (n,) and a matrix of shape (n, n)."
        )
    if not isinstance(covariance, np.ndarray):
        return Elliptical(mean, jnp.linalg.cholesky(covariance))
    return Elliptical(mean, cholesky_factor("covariance", covariance))


def cholesky_factor(name: str, matrix: np.ndarray) -> np.ndarray:
    """The lower triangular root of the covariance matrix called `name`."""
    refusal = ArgumentError(f"{name} must be symmetric and positive definite.")
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise refusal from None
    scale = np.sqrt(np.diag(matrix))
    if (abs(matrix - matrix.T) > 1e-5 * np.outer(scale, scale)).any():
        raise refusal
    return factor


def _times(matrix: Any, vectors: Array) -> Array:
    # Accelerators round products to fewer bits unless asked, and draws must match their density.
    return jnp.matmul(vectors, matrix.T, precision=lax.Precision.HIGHEST)
