"""Scan the likelihood along the coordinates, for peaks that are too narrow to be hit by chance.

Along the period of a periodic signal this is a periodogram. A smooth line costs `FIRST_POINTS`
evaluations, and has no other effect.
"""

import numpy as np

from mcjax.independent.nested.joint import BATCH, Joint
from mcjax.independent.nested.points import Points

FIRST_POINTS, MOST_POINTS = 32, 2**16
# A stretch of a line is resolved if fewer than so many of so many neighbouring points are turning
# points. Two thirds of them are, where the points are too far apart to show the peaks.
TURNS, WINDOW = 3, 9
# A change of the log-likelihood is a wiggle if it exceeds this, and this many of its last digit.
SMALLEST_WIGGLE, ROUNDING = 0.01, 16
# The climb from the top of a line takes so many batches of steps, down to this share of the scale.
CLIMB_ROUNDS, SHORTEST_STEP = 4, 1e-4


def highest_peak(
    joint: Joint, start: np.ndarray, scale: np.ndarray, generator: np.random.Generator
) -> Points | None:
    """A point near the top of the highest peak on the rugged lines through `start`, if any is.

    `scale` is the longest step to take from the line, in each coordinate.
    """
    size = len(start)
    grids = (np.arange(FIRST_POINTS) + generator.random((size, 1))) / FIRST_POINTS
    grids[:, [0, -1]] = 0, 1
    rows = np.vstack([_along(joint, start, axis, grid) for axis, grid in enumerate(grids)])
    heights = joint.evaluate(rows).log_likelihood.reshape(size, -1)
    tops = [_scan(joint, start, axis, grids[axis], heights[axis]) for axis in range(size)]
    if not (rugged := [top for top in tops if top is not None]):
        return None
    best = _highest(Points.joined(rugged))
    for _ in range(CLIMB_ROUNDS):
        lengths = scale * SHORTEST_STEP ** generator.random((BATCH, size))
        rows = best.position + lengths * generator.standard_normal((BATCH, size))
        best = _highest(Points.joined([best, joint.evaluate(rows)]))
    return best


def _scan(
    joint: Joint, start: np.ndarray, axis: int, grid: np.ndarray, heights: np.ndarray
) -> Points | None:
    """Halve cells of the `grid` until they resolve the line. Give its top if any was halved."""
    first_size = len(grid)
    while len(cells := _unresolved(heights, joint.layout.dtype)) and len(grid) < MOST_POINTS:
        middles = (grid[cells] + grid[cells + 1]) / 2
        added = joint.evaluate(_along(joint, start, axis, middles)).log_likelihood
        grid, heights = np.insert(grid, cells + 1, middles), np.insert(heights, cells + 1, added)
    if len(grid) == first_size:
        return None
    return joint.evaluate(_along(joint, start, axis, grid[[heights.argmax()]]))


def _unresolved(heights: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The cells between neighbouring points that lie among many turning points."""
    with np.errstate(invalid="ignore"):
        changes = np.diff(heights)
        smallest = SMALLEST_WIGGLE + ROUNDING * np.finfo(dtype).eps * abs(heights[1:])
        slopes = np.where(abs(changes) > smallest, np.sign(changes), 0)
    is_turn = np.pad(slopes[:-1] * slopes[1:] < 0, 1)
    is_crowded = np.convolve(is_turn, np.ones(WINDOW), "same") >= TURNS
    return np.flatnonzero(np.convolve(is_crowded, np.ones(4), "same")[1:])


def _along(joint: Joint, start: np.ndarray, axis: int, probabilities: np.ndarray) -> np.ndarray:
    """Copies of `start`, with one coordinate at these quantiles of its prior."""
    draws = joint.marginals[:, axis]
    knots = np.concatenate([[draws[0] - draws.std()], draws, [draws[-1] + draws.std()]])
    rows = np.tile(start, (len(probabilities), 1))
    rows[:, axis] = np.interp(probabilities * (len(knots) - 1), np.arange(len(knots)), knots)
    return rows


def _highest(points: Points) -> Points:
    return points.take([points.log_likelihood.argmax()])
