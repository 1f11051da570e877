"""Look for mass of the target where a proposal has little or none.

Weights cannot show what no draw has reached. So both densities are evaluated along lines, each
through a typical point of the target and parallel to an axis, out to far beyond the draws.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcjax._util import precision
from mcjax.diagnosis import Problem
from mcjax.independent.batches import take
from mcjax.independent.weights import BETTER_PROPOSAL
from mcjax.target.layout import Layout

# Every axis gets a line, and few axes get several each. The upper limit bounds the cost.
MIN_LINES, MAX_LINES = 8, 128
# The distances along a line, in standard deviations. They are closest where bounds and the last
# draws usually lie.
_DISTANCES = 2.0 ** np.r_[-6:-2, -2:5:0.25, 5:17]
OFFSETS = np.r_[-_DISTANCES[::-1], 0, _DISTANCES]
# With this share of a line's mass at one of its far ends, the target does not fall off there.
IMPROPER_SHARE = 0.01


class Reach:
    """What a sample from a proposal is likely to have left out of its target.

    An axis along which the target does not fall off is not judged. Its formula can only be meant
    for the proposal's support, as log(x) is for a uniform proposal.

    Args:
        evaluate: from rows of flat points to the log-densities of the target and the proposal.
        layout: of those points.
        points: rows that are typical of the target.
        axes: the coordinates to follow.
        count: how many proposals were made; infinite to look only outside the support.
    """

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Any],
        layout: Layout,
        points: np.ndarray,
        axes: np.ndarray,
        count: float,
    ) -> None:
        self._layout, self._lines = layout, []
        spreads = precision.spread(points)
        self._scales, self._centres = np.where(spreads > 0, spreads, 1), np.median(points, axis=0)
        for axis, starts in _starts(points, axes):
            places = starts[:, axis, None] + self._scales[axis] * OFFSETS
            places = places.round() if layout.discrete[axis] else places
            rows = np.repeat(starts[:, None], len(OFFSETS), 1)
            rows[..., axis] = places
            rows = rows.reshape(-1, layout.size)
            logs = np.array(evaluate(rows), float).reshape(2, *places.shape)
            lines = _Lines(axis, starts, places, logs, count)
            if lines.is_proper:
                self._lines.append(lines)

    def problems(self, ess: float) -> tuple[Problem, ...]:
        """Whether the missing mass moves a mean or a variance by more than `ess` draws' error."""

        def is_biased(lines: _Lines, missing: np.ndarray) -> bool:
            scores = (lines.places - self._centres[lines.axis]) / self._scales[lines.axis]
            moments = lines.mass * (1 + scores**2)
            return ((moments * missing).sum(1) / moments.sum(1)).mean() > 1 / math.sqrt(ess)

        return self._first_problem(is_biased)

    def problems_of(
        self, values_at: Callable[[Any], np.ndarray], centre: Any, stderr: Any
    ) -> tuple[Problem, ...]:
        """The same for the mean of a function, given from points to rows `(value, point)`."""

        def is_biased(lines: _Lines, missing: np.ndarray) -> bool:
            points = self._layout.unflatten(lines.rows(missing))
            deviations = np.nan_to_num(values_at(points).T - centre, posinf=0, neginf=0)
            seen = max((lines.mass * ~missing).sum(), np.finfo(float).eps)
            return bool((abs(lines.mass[missing] @ deviations) > stderr * seen).any())

        return self._first_problem(is_biased)

    def _first_problem(self, is_biased: Callable[..., bool]) -> tuple[Problem, ...]:
        for lines in self._lines:
            for missing, describe in (lines.outside, _outside), (lines.rare, _rare):
                if missing.any() and is_biased(lines, missing):
                    mass = lines.mass * missing
                    where = f"{self._layout.names()[lines.axis]} = "
                    where += f"{lines.places.flat[mass.argmax()]:.3g}"
                    return (describe(mass.sum(1).mean(), where),)
        return ()


class _Lines:
    """Parallel lines, as arrays `(line, place)`. `logs` holds the target's and the proposal's.

    Attributes:
        mass: the share of the target's mass on its line that lies around each place.
        outside: where the target has mass and the proposal has none.
        rare: where no proposal is likely to have fallen, if the weights there would have
            carried most of their variance.
        is_proper: whether the target falls off toward both ends of every line.
    """

    def __init__(
        self,
        axis: int,
        starts: np.ndarray,
        places: np.ndarray,
        logs: np.ndarray,
        count: float,
    ) -> None:
        self.axis, self._starts, self.places = axis, starts, places
        with np.errstate(all="ignore"):
            widths = np.log(np.gradient(places, axis=1))
            target, proposal = (_log_shares(x + widths) for x in logs)
            self.mass, is_covered = np.exp(target), proposal > -np.inf
            log_ratios = np.where(is_covered & (self.mass > 0), target - proposal, -np.inf)
            order = np.argsort(-log_ratios)
            chances = np.take_along_axis(np.exp(proposal), order, 1).cumsum(1)
            is_rare = np.take_along_axis(chances, order.argsort(), 1) < 1 / count
            squares = np.exp(target + log_ratios)
            dominates = np.where(is_rare, squares, 0).sum(1) > np.where(is_rare, 0, squares).sum(1)
        # A line that leaves the support at once crosses a surface, such as a simplex.
        is_inside = (is_covered & (places != starts[:, axis, None])).any(1, keepdims=True)
        self.outside = (self.mass > 0) & ~is_covered & is_inside
        self.rare = (log_ratios > -np.inf) & is_rare & dominates[:, None]
        self.is_proper = self.mass[:, [0, -1]].max() < IMPROPER_SHARE and self.mass.any(1).all()

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        """The flat points at the `chosen` places."""
        rows = self._starts[chosen.nonzero()[0]]
        rows[:, self.axis] = self.places[chosen]
        return rows


def _starts(points: np.ndarray, axes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each axis to follow, and the points that its lines pass through."""
    axes = axes[:: math.ceil(len(axes) / MAX_LINES) or 1]
    per_axis = math.ceil(MIN_LINES / max(len(axes), 1))
    chosen = np.linspace(0, len(points) - 1, per_axis * len(axes)).astype(int)
    return zip(axes, take(points, chosen.reshape(per_axis, len(axes)).T), strict=True)


def _log_shares(logs: np.ndarray) -> np.ndarray:
    """Each row, normalised. NaN and infinity count as no mass."""
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    logs = logs - logs.max(1, keepdims=True)
    shares = logs - np.log(np.exp(logs).sum(1, keepdims=True))
    return np.where(np.isnan(shares), -np.inf, shares)


def _outside(share: float, where: str) -> Problem:
    cause = (
        f"It never draws where the target has roughly {share:.1g} of its mass, such as near "
        f"{where}, so the result is that of a truncated target."
    )
    remedy = (
        "Use a proposal that covers the target, such as student_t. If the truncation is meant, "
        "make logdensity -inf there, with jnp.where."
    )
    return Problem("outside_proposal", "proposal", cause, remedy)


def _rare(share: float, where: str) -> Problem:
    cause = (
        f"It almost never draws where the target has roughly {share:.1g} of its mass, such as "
        f"near {where}, so the result and its error leave that part out."
    )
    return Problem("light_tails", "proposal", cause, BETTER_PROPOSAL)
