"""Preconditioners, each a linear change of coordinates `position = A @ whitened`.

A kernel needs only two products: `push` carries a whitened step to the position's space
(A v), and `pull` carries a gradient back (A^T g). A A^T is the inverse mass matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.distributions.multivariate import cholesky_factor
from mcjax.errors import ArgumentError

# Above this, a square matrix costs more to fit and to apply than it is likely to save.
MAX_DENSE_SIZE = 256
# Low-rank directions come in blocks, and only the blocks in use cost anything.
BLOCK_RANK, MAX_BLOCKS = 8, 8
# Up to this size a product is as fast written out as a sum, and compiles much sooner on a CPU.
MAX_SUMMED_SIZE = 16


class Diagonal(NamedTuple):
    """A = diag(scale)."""

    scale: Any

    def push(self, step: Array) -> Array:
        return self.scale * step

    def pull(self, gradient: Array) -> Array:
        return self.scale * gradient


class Dense(NamedTuple):
    """A = factor. Its transpose is kept too, as XLA would make it again at every step."""

    factor: Any
    transposed: Any

    @classmethod
    def of(cls, factor: np.ndarray) -> "Dense":
        return cls(factor, factor.T.copy())

    def push(self, step: Array) -> Array:
        return _times_square(step, self.transposed)

    def pull(self, gradient: Array) -> Array:
        return _times_square(gradient, self.factor)


class LowRank(NamedTuple):
    """A = diag(scale) (I + U^T diag(stretch - 1) U), for orthonormal rows U.

    `directions` is U as `(block, rank, size)`; the first `num_blocks` are used.
    """

    scale: Any
    directions: Any
    stretch: Any
    num_blocks: Any

    def push(self, step: Array) -> Array:
        return self.scale * self._stretched(step)

    def pull(self, gradient: Array) -> Array:
        return self._stretched(self.scale * gradient)

    def _stretched(self, vector: Array) -> Array:
        def apply_block(index: Any, vector: Array) -> Array:
            block = jnp.asarray(self.directions)[index]
            excess = jnp.asarray(self.stretch)[index] - 1
            return vector + _dot(excess * _dot(block, vector), block)

        if len(self.directions) == 1:
            return apply_block(0, vector)
        return lax.fori_loop(0, self.num_blocks, apply_block, vector)


Metric = Diagonal | Dense | LowRank


def identity(size: int, dtype: Any) -> Metric:
    """The identity, in the form that warm-up fits at this size."""
    if size <= MAX_DENSE_SIZE:
        return Dense.of(np.eye(size, dtype=dtype))
    blocks = (MAX_BLOCKS, BLOCK_RANK)
    directions = np.zeros((*blocks, size), dtype)
    return LowRank(np.ones(size, dtype), directions, np.ones(blocks, dtype), np.int32(0))


def from_matrix(name: str, matrix: Any, size: int, dtype: Any, *, invert: bool = False) -> Metric:
    """The metric whose A A^T is `matrix`, or its inverse: a scalar, a diagonal or a square."""
    matrix = np.asarray(matrix, float)
    if matrix.shape not in ((), (size,), (size, size)):
        raise ArgumentError(
            f"{name} has shape {matrix.shape}, but the position has {size} free numbers. "
            f"Pass a scalar, a diagonal of shape ({size},) or a matrix of shape ({size}, {size})."
        )
    refusal = ArgumentError(f"{name} must be finite, symmetric and positive definite.")
    if not np.isfinite(matrix).all():
        raise refusal
    if matrix.ndim < 2:
        if (matrix <= 0).any():
            raise refusal
        return Diagonal(np.broadcast_to(matrix ** (-0.5 if invert else 0.5), size).astype(dtype))
    factor = cholesky_factor(name, matrix)
    return Dense.of((np.linalg.inv(factor).T if invert else factor).astype(dtype))


def _times_square(vector: Array, matrix: Array) -> Array:
    if len(matrix) > MAX_SUMMED_SIZE:
        return _dot(vector, matrix)
    return jnp.sum(vector[..., None] * matrix, -2)


def _dot(left: Array, right: Array) -> Array:
    # Accelerators round products to fewer bits unless asked, which would break reversibility.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
