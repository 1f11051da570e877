"""Float64 sums over batches of terms, and the means and errors that follow from them."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mcjax.independent.tails import largest

# BLAS takes a product this short on one thread, so its rounding is the same on any core count.
# A batch then has enough of them for NumPy to let other threads run meanwhile.
PIECE = 512


class Sums(NamedTuple):
    """All that is kept of an array of terms `(row, replicate, length)`.

    The last rows may be covariates of the others: control variates, or a weight.

    Attributes:
        length: the terms in each replicate of each row.
        total: their sums, `(row, replicate)`.
        squares: the sums of their squares, `(row,)`.
        cross: the sums of their products with each covariate, `(covariate, row)`.
        top: the largest absolute values of the first rows, `(row, any number)`.
        log_scale: the true terms are these times exp(log_scale).
    """

    length: int
    total: np.ndarray
    squares: np.ndarray
    cross: np.ndarray
    top: np.ndarray
    log_scale: float

    @classmethod
    def of(
        cls,
        terms: np.ndarray,
        covariates: np.ndarray,
        keep: int,
        log_scale: float,
        earlier: "Sums | None",
        all_tails: bool = False,
    ) -> "Sums":
        """Sum `terms`, which are overwritten, and the rows of `covariates` after them.

        `keep` so many of the largest in each row of terms, and if `all_tails` of covariates too.
        `earlier` is any sum that this one will join. It only saves time, by showing which terms
        are too small to be kept in the end.
        """
        rows, others = (x.reshape(len(x), terms[0].size) for x in (terms, covariates))
        cross = np.hstack([_products(others[:, None], x) for x in (rows, others)])
        squares = np.append(_products(rows, rows), cross.diagonal(len(rows)))
        total = np.vstack([np.einsum("irn->ir", x) for x in (terms, covariates)])
        sizes = rows[:, :0] if not keep else np.vstack([rows, others]) if all_tails else rows
        np.abs(sizes, out=sizes)
        if earlier and earlier.top.shape[1] == keep and earlier.log_scale > -math.inf:
            rescale = math.exp(min(earlier.log_scale - log_scale, 0)) * (1 - 1e-9)
            floor = earlier.top.min(1, keepdims=True) * rescale
            sizes = sizes.take(np.flatnonzero(functools.reduce(np.logical_or, sizes > floor)), 1)
        top = largest(sizes, keep)
        return cls(terms.shape[-1], total, squares, cross, top, log_scale)

    def merge(self, other: "Sums", keep: int) -> "Sums":
        log_scale = max(self.log_scale, other.log_scale)
        a, b = self._at_scale(log_scale), other._at_scale(log_scale)
        top = largest(np.hstack([a.top, b.top]), keep) if keep else a.top
        added = a.total + b.total, a.squares + b.squares, a.cross + b.cross
        return Sums(a.length + b.length, *added, top, log_scale)

    @property
    def num_terms(self) -> int:
        return self.length * self.total.shape[1]

    @property
    def degrees_of_freedom(self) -> int:
        """Of the scatter of the independent units: the replicates, or else the terms."""
        replicates = self.total.shape[1]
        return (replicates if replicates > 1 else self.length) - 1

    def regression(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and its error, corrected by covariates whose true means are zero."""
        count, mean, scatter, cross = self._scatter()
        if not len(cross):
            return mean, np.sqrt(scatter / (count * (count - 1)))
        split = len(mean) - len(cross)
        scale = np.sqrt(np.where(scatter[split:] > 0, scatter[split:], 1))
        inverse = np.linalg.pinv(cross[:, split:] / np.outer(scale, scale), rcond=1e-12)
        inverse /= np.outer(scale, scale)
        slopes, offset = inverse @ cross, mean[split:]
        residual = np.maximum(scatter - (slopes * cross).sum(0), 0) / (count - 1 - len(cross))
        return mean - offset @ slopes, np.sqrt(residual * (1 / count + offset @ inverse @ offset))

    def ratio(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean over that of the last row, the weight, and its delta-method error."""
        count, mean, scatter, cross = self._scatter()
        ratio = mean / mean[-1]
        residual = np.maximum(scatter - 2 * ratio * cross[0] + ratio**2 * scatter[-1], 0)
        return ratio, np.sqrt(residual / (count * (count - 1))) / mean[-1]

    def _scatter(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """The number of independent units, their mean, and their squares and products about it."""
        mean = self.total.sum(1) / self.num_terms
        first_covariate = len(mean) - len(self.cross)
        if self.total.shape[1] > 1:
            deviations = self.total / self.length - mean[:, None]
            cross = deviations[first_covariate:] @ deviations.T
            return self.total.shape[1], mean, (deviations**2).sum(1), cross
        scatter = np.maximum(self.squares - self.length * mean**2, 0)
        cross = self.cross - self.length * np.outer(mean[first_covariate:], mean)
        return self.length, mean, scatter, cross

    def _at_scale(self, log_scale: float) -> "Sums":
        if log_scale == self.log_scale:
            return self
        factor = math.exp(self.log_scale - log_scale)
        scaled = self.total * factor, self.squares * factor**2, self.cross * factor**2
        return Sums(self.length, *scaled, self.top * factor, log_scale)


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Dot products along the last axis."""
    pieces, rest = divmod(left.shape[-1], PIECE)
    products = np.vecdot(left[..., :rest], right[..., :rest])
    if pieces:
        cut = (x[..., rest:].reshape(*x.shape[:-1], pieces, PIECE) for x in (left, right))
        products += np.vecdot(*cut).sum(-1)
    return products
