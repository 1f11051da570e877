"""The Laplace approximation, on the host: a Gaussian for the latent variables given the scales.

Integrating that Gaussian out leaves an approximate density of the scales alone, whose mode gives
the anchor of the map and the first proposal. The joint density's own mode would not do, as it lies
at the bottom of a funnel's neck.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import combinations

import numpy as np
from scipy.sparse.linalg import splu

from mcjax.geometry.conditional import Anchor
from mcjax.geometry.structure.hessian import Assembler, SparseCurvature
from mcjax.geometry.structure.scales import MAX_SCALES
from mcjax.geometry.unsuited import UnsuitedError

MAX_NEWTON_STEPS, MAX_HALVINGS = 40, 12
# A search ends when a step promises less than this gain in log-density.
LATENT_TOLERANCE, SCALE_TOLERANCE = 0.01, 0.25
# Differences of the scales' density are taken over about a standard deviation. That estimate may
# change by at most this factor at a step, which may go at most so many of them.
MAX_RESCALING, MAX_STEP = 4, 8
# The anchor follows a scale for so many standard deviations, if a fixed one would leave this error
# there. Chains stick where the error is large, as they do in the tails of `disease_map`.
DRIFT_REACH, MAX_NEWTON_ERROR = 3, 0.5
# It follows the conditional mode exactly at these numbers of standard deviations, on either side.
KNOTS = np.array([1, 2, 3.5, 5])
# Scales have negligible mass if their log-density is this far below the peak.
NEGLIGIBLE = 20
# So many draws measure the misfit.
MISFIT_DRAWS = 9
# Where the curvature is not positive, its diagonal is raised by these shares in turn.
DAMPINGS = 0, 0.01, 1, 100
NOT_POSITIVE = f"the curvature is not positive even with up to {MAX_SCALES} scales held"


class Gaussian:
    """The Gaussian whose precision is the curvature at `point`, among the latent variables.

    Attributes:
        is_positive: whether that precision is positive definite. If not, nothing else is set.
    """

    def __init__(
        self, laplace: "LaplaceApproximation", entries: np.ndarray, damping: float = 0
    ) -> None:
        curvature, order = laplace.curvature, laplace.order
        self._order, self._outer, self.is_positive = order, curvature.outer, False
        entries = entries.copy()
        entries[: len(order)] += damping * abs(entries[: len(order)])
        self.matrix = curvature.matrix(entries)
        try:
            # These factors have few dense blocks, so single columns are up to twice as fast.
            ordered, options = laplace.ordered(entries), {"SymmetricMode": True, "Equil": False}
            self._lu = splu(ordered, "NATURAL", 0, relax=1, panel_size=1, options=options)
        except RuntimeError:  # a pivot is zero or NaN
            return
        self._pivots = self._lu.U.diagonal()
        self.is_positive = bool(((self._pivots > 0) & (self._pivots < np.inf)).all())
        if self.is_positive:
            self._solved = np.reshape(
                [self._solve_sparse(x) for x in self._outer], self._outer.shape
            )
            self._capacitance = np.eye(len(self._outer)) + self._outer @ self._solved.T
            self.log_determinant = (
                np.log(self._pivots).sum() + np.linalg.slogdet(self._capacitance)[1]
            )

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """The covariance times `vector`, by Woodbury's identity."""
        weights = np.linalg.solve(self._capacitance, self._solved @ vector)
        return self._solve_sparse(vector) - weights @ self._solved

    def draw_gradient(self, rng: np.random.Generator) -> np.ndarray:
        """A draw of the Gaussian's gradient, whose covariance is the precision."""
        ordered = self._lu.L @ (np.sqrt(self._pivots) * rng.normal(size=len(self._order)))
        gradient = rng.normal(size=len(self._outer)) @ self._outer
        gradient[self._order] += ordered[self._lu.perm_r]
        return gradient

    def _solve_sparse(self, vector: np.ndarray) -> np.ndarray:
        solution = np.empty(len(vector))
        solution[self._order] = self._lu.solve(vector[self._order])
        return solution


class LaplaceApproximation:
    """The approximation for one pattern and its order of elimination."""

    def __init__(self, curvature: SparseCurvature, order: np.ndarray) -> None:
        self.curvature, self.order, self._is_latent = curvature, order, curvature.is_free
        self.ordered = Assembler(curvature, order)

    def fit(self, start: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre, and the covariance of the scales, whose first differences span `spread`."""
        anchor, axes = self._conditional_mode(start), np.diag(spread)
        for _ in range(MAX_NEWTON_STEPS if len(spread) else 0):
            anchor, axes, gain = self._newton_step(anchor, axes)
            if gain < SCALE_TOLERANCE:
                break
        return anchor, axes @ axes.T

    def anchor_at(self, centre: np.ndarray, sd: np.ndarray) -> Anchor:
        """An anchor that follows the scales for which one Newton step from `centre` is too few."""
        knots = np.concatenate([-KNOTS, KNOTS])[:, None] * sd
        drift = np.zeros((*knots.shape, len(centre)))
        for index, unit in enumerate(np.diag(sd)):
            ends = (self._moved(centre, sign * DRIFT_REACH * unit) for sign in (1, -1))
            if max(map(self._newton_error, ends)) > MAX_NEWTON_ERROR:
                ramps = [self._ramps(centre, sign * unit) for sign in (-1, 1)]
                drift[:, index] = np.concatenate(ramps)
        kept = drift.any((1, 2))
        return Anchor(centre, drift[kept], knots[kept].clip(min=0), knots[kept].clip(max=0))

    def draw_offsets(self, anchor: np.ndarray, count: int) -> np.ndarray:
        """In rows, draws of the latent variables' offsets from the anchor."""
        gaussian, rng = self._gaussian(anchor), np.random.default_rng(0)
        if not gaussian.is_positive:
            raise UnsuitedError(NOT_POSITIVE, is_final=False)
        offsets = [gaussian.solve(gaussian.draw_gradient(rng)) for _ in range(count)]
        return self._is_latent * np.array(offsets)

    def misfit(self, anchor: np.ndarray) -> float:
        """The Fisher divergence of the Gaussian at the anchor, for each latent variable.

        It is the median of a few draws, without those at which the density is not finite.
        """
        gaussian, outer, misfits = self._gaussian(anchor), self.curvature.outer, []
        slope = self._gradient(anchor)[1]
        for offset in self.draw_offsets(anchor, MISFIT_DRAWS):
            value, gradient = self._gradient(anchor + offset)
            error = gradient - slope + gaussian.matrix @ offset + outer @ offset @ outer
            misfits += [error @ gaussian.solve(error)] if np.isfinite(value) else []
        return float(np.median(misfits or [np.inf]) / self._is_latent.sum())

    def are_negligible(self, centre: np.ndarray, points: np.ndarray) -> list[bool]:
        """For each of `points`, whether its scales have negligible mass and lead to no better peak.

        Their density is extrapolated outwards, to twice their distance from `centre`.
        """
        lowest = self.marginal(centre) - NEGLIGIBLE

        def is_negligible(point: np.ndarray) -> bool:
            try:
                here = self._conditional_mode(point)
                beyond = self._conditional_mode(here + (here - centre) / 8)
            except UnsuitedError:
                return False
            own, next_out = (self.marginal(x, self._gaussian(x)) for x in (here, beyond))
            return own > -np.inf and own + 8 * max(next_out - own, 0) < lowest

        return [*map(is_negligible, points)]

    def marginal(self, origin: np.ndarray, rough: Gaussian | None = None) -> float:
        """The log-density of the scales of `origin`, by one Newton step from its latent variables.

        Given the Gaussian at `origin` as `rough`, it takes the volume there and reads no Hessian.
        """
        gaussian = rough or self._gaussian(origin)
        if not gaussian.is_positive:
            return -np.inf
        mean = origin + gaussian.solve(self._gradient(origin)[1])
        value, gaussian = self._gradient(mean)[0], rough or self._gaussian(mean)
        is_valid = gaussian.is_positive and np.isfinite(value)
        return value - gaussian.log_determinant / 2 if is_valid else -np.inf

    def _ramps(self, centre: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The slopes of ramps from `centre` to each knot, which add up to the conditional modes."""
        slopes, point = np.zeros((len(KNOTS) + 1, len(centre))), centre
        with suppress(UnsuitedError):
            for slope, length in zip(slopes, np.diff(KNOTS, prepend=0), strict=False):
                last, point = point, self._conditional_mode(self._moved(point, length * unit))
                slope[:] = self._is_latent * (point - last) / (length * unit.sum())
        return -np.diff(slopes, axis=0)

    def _newton_error(self, origin: np.ndarray) -> float:
        """The squared distance, whitened, by which one Newton step misses the conditional mode."""
        gaussian = self._gaussian(origin)
        if not gaussian.is_positive:
            return np.inf
        left = self._gradient(origin + gaussian.solve(self._gradient(origin)[1]))[1]
        return left @ gaussian.solve(left)

    def _newton_step(
        self, anchor: np.ndarray, axes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Better scales, axes nearer to their standard deviations, and the gain that was promised.

        That is infinite while the axes are still far off, and zero if no step gains anything.
        """

        def height(step: np.ndarray, is_rough: bool = False) -> float:
            origin = self._moved(anchor, axes @ step)
            return self.marginal(origin, self._gaussian(origin) if is_rough else None)

        centre, bend = _differences(partial(height, is_rough=True), len(axes))
        # A rough density has about the right curvature, but its slope is biased.
        slope = np.array([height(step) for step in np.eye(len(axes))]) - centre + np.diag(bend) / 2
        if not np.isfinite(bend).all() or not np.isfinite(slope).all():
            return anchor, axes / MAX_RESCALING, np.inf
        values, vectors = np.linalg.eigh(bend)
        widths = abs(values).clip(MAX_RESCALING**-2) ** -0.5
        step = vectors @ (slope @ vectors * widths**2)
        promised = slope @ step / 2
        step, gain = _line_search(height, centre, step / max(abs(step).max() / MAX_STEP, 1))
        is_scaled = abs(np.log(widths)).max() < np.log(MAX_RESCALING)
        moved = self._conditional_mode(self._moved(anchor, axes @ step))
        return (
            moved,
            axes @ vectors * widths.clip(1 / MAX_RESCALING),
            max(gain, promised * bool(gain)) if is_scaled else np.inf,
        )

    def _conditional_mode(self, point: np.ndarray) -> np.ndarray:
        """The most likely latent variables given the scales of `point`, by damped Newton steps."""
        for _ in range(MAX_NEWTON_STEPS):
            (value, gradient), entries = self._gradient(point), self.curvature.entries(point)
            candidates = (Gaussian(self, entries, x) for x in DAMPINGS)
            if (gaussian := next((x for x in candidates if x.is_positive), None)) is None:
                break
            step = gaussian.solve(gradient)
            if step @ gradient / 2 < LATENT_TOLERANCE:
                return point + step
            step, gain = _line_search(partial(self._value_beside, point), value, step)
            if not gain:  # rounding hides what is left
                return point
            point = point + step
        raise UnsuitedError(NOT_POSITIVE, is_final=False)

    def _value_beside(self, point: np.ndarray, offset: np.ndarray) -> float:
        return self._gradient(point + offset)[0]

    def _gaussian(self, point: np.ndarray) -> Gaussian:
        return Gaussian(self, self.curvature.entries(point))

    def _gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.curvature.derivatives.at(point)
        return value, np.where(self._is_latent, gradient, 0)

    def _moved(self, point: np.ndarray, change: np.ndarray) -> np.ndarray:
        moved = point.copy()
        moved[~self._is_latent] += change
        return moved


def _differences(height: Callable[[np.ndarray], float], size: int) -> tuple[float, np.ndarray]:
    """The value of `height` at zero, and minus its Hessian there, from steps of one."""
    steps, centre = np.eye(size), height(np.zeros(size))
    ahead, behind = (np.array([height(sign * x) for x in steps]) for sign in (1, -1))
    bend = np.diag(2 * centre - ahead - behind)
    for i, j in combinations(range(size), 2):
        bend[i, j] = bend[j, i] = ahead[i] + ahead[j] - centre - height(steps[i] + steps[j])
    return centre, bend


def _line_search(
    height: Callable[[np.ndarray], float], centre: float, step: np.ndarray
) -> tuple[np.ndarray, float]:
    """`step`, halved until it gains, and what it gains."""
    for _ in range(MAX_HALVINGS):
        if (gain := height(step) - centre) > 0:
            return step, gain
        step = step / 2
    return 0 * step, 0.0
