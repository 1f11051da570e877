"""Constraints on the last two axes of an array: correlation factors and covariance matrices."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax.errors import ArgumentError
from mcjax.target.builtin import Builtin, is_near, minus_abs, namespace, on_floats
from mcjax.target.constraint import Shape


class Matrix(Builtin):
    """A set of square matrices, with one free number for each entry of a lower triangle."""

    event_ndim = 2
    has_free_diagonal: bool

    def free_shape(self, shape: Shape) -> Shape:
        if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
            raise ArgumentError(
                f"{self} constrains square matrices, but the value has shape {shape}. "
                "Pass an array of shape (..., n, n), such as np.eye(n)."
            )
        return (*shape[:-2], math.comb(shape[-1] + self.has_free_diagonal, 2))

    def _size(self, free: Any) -> int:
        """The number of rows of the matrix behind `free`."""
        return (1 + math.isqrt(1 + 8 * free.shape[-1])) // 2 - self.has_free_diagonal


class CholeskyCorrelation(Matrix):
    """The lower Cholesky factor of a correlation matrix.

    The density is that of the entries below the diagonal. The free numbers are the inverse tanh
    of the canonical partial correlations (Lewandowski, Kurowicka and Joe, 2009).
    """

    name = "cholesky_correlation"
    has_free_diagonal = False

    @on_floats
    def constrain(self, free: Any) -> Any:
        xp, size = namespace(free), self._size(free)
        rows, columns = np.tril_indices(size, -1)
        partial = _fill(xp.tanh(free), size, rows, columns) + np.eye(size, dtype=free.dtype)
        # Each entry takes its share of the length that those before it have left to its row.
        log_left = _fill(_log_sech(free), size, rows, columns + 1).cumsum(-1)
        return partial * xp.exp(log_left)

    @on_floats
    def unconstrain(self, value: Any) -> Any:
        xp = namespace(value)
        rows, columns = np.tril_indices(value.shape[-1], -1)
        left = (xp.tril(value) ** 2)[..., ::-1].cumsum(-1)[..., ::-1]
        return xp.arcsinh(value[..., rows, columns] / xp.sqrt(left[..., rows, columns + 1]))

    @on_floats
    def log_jacobian(self, free: Any) -> Any:
        rows, columns = np.tril_indices(self._size(free), -1)
        return (_log_sech(free) * (rows - columns + 1).astype(free.dtype)).sum(-1)

    @on_floats
    def contains(self, value: Any) -> Any:
        is_lower = is_near(namespace(value).triu(value, 1), 0).all((-2, -1))
        return is_lower & (is_near((value**2).sum(-1), 1) & (_diagonal(value) > 0)).all(-1)


class PositiveDefinite(Matrix):
    """A symmetric positive definite matrix.

    The density is that of the entries on and below the diagonal. The free numbers are the logs
    of the diagonal of its Cholesky factor, then the entries of the factor below that.
    """

    name = "positive_definite"
    has_free_diagonal = True

    @on_floats
    def constrain(self, free: Any) -> Any:
        xp, size = namespace(free), self._size(free)
        entries = xp.concatenate([xp.exp(free[..., :size]), free[..., size:]], axis=-1)
        rows, columns = np.hstack([np.diag_indices(size), np.tril_indices(size, -1)])
        factor = _fill(entries, size, rows, columns)
        if xp is np:
            return factor @ factor.mT
        # An accelerator would otherwise round float32 products to about three digits.
        return jnp.matmul(factor, factor.mT, precision="highest")

    @on_floats
    def unconstrain(self, value: Any) -> Any:
        xp, size = namespace(value), value.shape[-1]
        rows, columns = np.tril_indices(size, -1)
        inside = self.contains(value)[..., None]
        # NumPy would raise for the whole batch if one matrix had no factor.
        factor = xp.linalg.cholesky(xp.where(inside[..., None], value, np.eye(size, dtype=bool)))
        free = xp.concatenate([xp.log(_diagonal(factor)), factor[..., rows, columns]], axis=-1)
        return xp.where(inside, free, np.nan)

    @on_floats
    def log_jacobian(self, free: Any) -> Any:
        size = self._size(free)
        powers = np.arange(size + 1, 1, -1).astype(free.dtype)
        return (free[..., :size] * powers).sum(-1) + size * math.log(2)

    @on_floats
    def contains(self, value: Any) -> Any:
        xp = namespace(value)
        # As a correlation matrix, it is judged alike whatever the scales of its rows.
        scales = xp.sqrt(_diagonal(value))
        scaled = value / scales[..., None] / scales[..., None, :]
        is_symmetric = is_near(scaled, scaled.mT).all((-2, -1))
        smallest = xp.linalg.eigvalsh(xp.where(is_symmetric[..., None, None], scaled, 0))[..., 0]
        return is_symmetric & (smallest > value.shape[-1] * jnp.finfo(value.dtype).eps)


def _fill(entries: Any, size: int, rows: np.ndarray, columns: np.ndarray) -> Any:
    """Square matrices that hold `entries` at `(rows, columns)` and zero elsewhere."""
    xp = namespace(entries)
    sources = np.full((size, size), len(rows))
    sources[rows, columns] = np.arange(len(rows))
    zero = np.zeros((*entries.shape[:-1], 1), entries.dtype)
    return xp.take(xp.concatenate([entries, zero], axis=-1), sources, axis=-1, mode="clip")


def _diagonal(matrix: Any) -> Any:
    return matrix.diagonal(axis1=-2, axis2=-1)


def _log_sech(x: Any) -> Any:
    """log sqrt(1 - tanh(x)**2), which stays finite where tanh rounds to one."""
    xp, decay = namespace(x), minus_abs(x)
    return decay - xp.log1p(xp.exp(2 * decay)) + math.log(2)
