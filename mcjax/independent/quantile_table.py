"""The quantile function of an unnormalised density, as polynomials on adaptive cells.

The method is that of Derflinger, Hoermann and Leydold (2010): integrate the density over each
cell, interpolate the inverse, and split the cell until the error in probability is small.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.errors import DensityError
from mcjax.independent.bisection import at_every_scale
from mcjax.kernels.envelope import locate

DEGREE = 4
# A cell has 2 * DEGREE steps, whose ends fit and test the polynomial in turn. Each step has
# four panels, for Boole's rule.
NUM_STEPS = 2 * DEGREE
NODES = np.linspace(0, 1, 4 * NUM_STEPS + 1)
BOOLE, SIMPSON = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, 4, 2, 4, 1]) / 12
NUM_PARTS, MAX_CELLS, MAX_ROUNDS = 4, 2**15, 120
# A polynomial is trusted only where the density varies by less than this factor.
MAX_VARIATION = 4.0
# A node this much in log above a neighbour, and a local maximum, may hide a higher peak.
HIDDEN_PEAK = 2.0


class Table(NamedTuple):
    """For each cell: the probability below it and in it, its place, and its polynomial."""

    below: Any
    mass: Any
    left: Any
    width: Any
    coefficients: Any

    def quantile(self, uniform: Array) -> Array:
        cell = locate(jnp.append(self.below[1:], 1), uniform)
        share = ((uniform - self.below[cell]) / self.mass[cell]).clip(0, 1)
        place = _polynomial([row[cell] for row in self.coefficients], share)
        return self.left[cell] + self.width[cell] * place.clip(0, 1)


def tabulate(
    evaluate: Callable[[np.ndarray], np.ndarray], lower: float, upper: float, tolerance: float
) -> tuple[Table, float, float | None]:
    """The table, its estimated largest error in probability, and a point where NaN cut it off."""
    edges = at_every_scale(lower, upper, per_octave=1)
    limits = np.finfo(edges.dtype)
    left, width = edges[:-1].astype(float), np.diff(edges.astype(float))
    logs = evaluate(left[:, None] + width[:, None] * NODES)
    if not np.isfinite(logs).any():
        raise DensityError(
            "logdensity is -inf or NaN at every point tried. Pass lower and upper close to its "
            "support."
        )
    for rounds_left in reversed(range(MAX_ROUNDS)):
        cells = _Cells(np.where(np.isfinite(logs), logs, -np.inf), width)
        split = cells.too_coarse(tolerance)
        split &= width > np.maximum(8 * limits.eps * abs(left), limits.tiny / limits.eps)
        if not (split.any() and rounds_left and len(left) + NUM_PARTS * split.sum() < MAX_CELLS):
            break
        new_width = np.repeat(width[split] / NUM_PARTS, NUM_PARTS)
        new_left = (
            left[split, None] + width[split, None] * np.arange(NUM_PARTS) / NUM_PARTS
        ).ravel()
        new = new_left, new_width, evaluate(new_left[:, None] + new_width[:, None] * NODES)
        joined = [
            np.concatenate([x[~split], y]) for x, y in zip((left, width, logs), new, strict=True)
        ]
        left, width, logs = (x[np.argsort(joined[0])] for x in joined)

    beyond = (left < edges[1]) & math.isinf(lower) | (left >= edges[-2]) & math.isinf(upper)
    if cells.mass[beyond].sum() > tolerance:
        raise DensityError(
            "logdensity does not fall off fast enough to have a finite integral, at least not "
            "within the range of floats. Check its signs, or pass lower and upper."
        )
    cut = np.isnan(logs).any(1) & (cells.mass > 0) & cells.cut_short(tolerance)
    used = cells.mass > tolerance * 1e-3 / len(left)
    mass = cells.mass[used] / cells.mass[used].sum()
    table = Table(
        np.cumsum(mass) - mass, mass, left[used], width[used], cells.coefficients[:, used]
    )
    return _padded(table, edges.dtype), cells.error, float(left[cut][0]) if cut.any() else None


class _Cells:
    """Each cell's share of the mass, its polynomial, and the errors in both."""

    def __init__(self, logs: np.ndarray, width: np.ndarray) -> None:
        self._logs = logs
        per_cell = logs + np.log(width)[:, None]
        density = np.exp(per_cell - per_cell.max())
        panels = np.lib.stride_tricks.sliding_window_view(density, 5, 1)[:, ::4] / NUM_STEPS
        steps = panels @ BOOLE
        total = steps.sum()
        self.mass = steps.sum(1) / total
        self._mass_error = abs(steps - panels @ SIMPSON).sum(1) / total
        with np.errstate(all="ignore"):
            shares = np.pad(steps.cumsum(1) / steps.sum(1, keepdims=True), ((0, 0), (1, 0))).T
            places = NODES[::4, None]
            fitted = _interpolate(shares[::2], places[::2])
            miss = abs(_polynomial(fitted, shares[1::2]) - places[1::2]).max(0)
            error = 2 * miss * density.max(1) / total
        is_smooth = (density.max(1) < MAX_VARIATION * density.min(1)) & (error < self.mass)
        self.coefficients = np.where(is_smooth, fitted, np.eye(DEGREE, 1))
        self._fit_error = np.where(is_smooth, error, self.mass)
        self.error = float(self._fit_error.max() + self._mass_error.sum())

    def too_coarse(self, tolerance: float) -> np.ndarray:
        split = (self._fit_error > tolerance / 2) | self._hides_a_peak()
        if self._mass_error.sum() > tolerance / 2:
            split |= self._mass_error > tolerance / 2 / len(split)
        return split

    def cut_short(self, tolerance: float) -> np.ndarray:
        """The cells in which the density is more than a negligible part of its typical height."""
        heights = self._logs.max(1)
        return heights > heights[self.mass.argmax()] + math.log(tolerance) / 4

    def _hides_a_peak(self) -> np.ndarray:
        logs = np.append(self._logs[:, :-1], self._logs[-1, -1])
        before, here, after = logs[:-2], logs[1:-1], logs[2:]
        lowest = np.minimum(before, after)
        is_peak = (here > before) & (here >= after) & (here > lowest + HIDDEN_PEAK)
        nodes = np.flatnonzero(is_peak & (lowest > -np.inf))
        hides = np.zeros(len(self._logs), bool)
        hides[np.append(nodes, nodes + 1) // (len(NODES) - 1)] = True
        return hides


def _interpolate(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Coefficients of x, x**2, ... of the polynomials through columns that start at (0, 0)."""
    differences = np.broadcast_to(y, x.shape).copy()
    for order in range(1, len(x)):
        differences[order:] = np.diff(differences[order - 1 :], axis=0) / (x[order:] - x[:-order])
    coefficients = np.zeros_like(differences)
    for node, difference in zip(x[::-1], differences[::-1], strict=True):
        coefficients = np.vstack([difference, coefficients[:-1]]) - node * coefficients
    return coefficients[1:]


def _polynomial(coefficients: Any, x: Any) -> Any:
    value = 0
    for coefficient in coefficients[::-1]:
        value = (value + coefficient) * x
    return value


def _padded(table: Table, dtype: Any) -> Table:
    """With its last cell repeated up to a power of two, so that tables share programs."""
    length = len(table.mass)
    cells = np.arange(1 << (length - 1).bit_length()).clip(max=length - 1)
    return Table(*(column[..., cells].astype(dtype) for column in table))
