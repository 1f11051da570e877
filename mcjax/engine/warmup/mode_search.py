"""Look for other modes from dispersed starts, for far less than it costs to warm up from them.

Each start climbs until it is as high as the chains are. If the density then has no valley on a
path from it to a chain, the two are in one region.
"""

from collections.abc import Callable

import jax
import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.state import State, concatenate

# The steps that a climb may take, and how many of them L-BFGS remembers.
MAX_STEPS, MEMORY = 60, 8
# A valley this deep, in log-density, may keep chains apart. So many points of a line look for one.
MIN_DEPTH, LINE_POINTS = 3.0, 9
# A path may bend so many times. With none, half the warm starts on `radon` are given up.
MAX_BENDS = 2


def climb(
    evaluate: Evaluate,
    starts: State,
    level: float,
    precondition: Callable[[np.ndarray], np.ndarray],
) -> State:
    """Each start, moved uphill by L-BFGS (Liu and Nocedal 1989) until it has reached `level`."""
    x, height, slope = (np.array(values, float) for values in starts[:3])
    pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    share = np.ones(len(x))
    with np.errstate(all="ignore"):
        # The first step would reach the level if the density were linear.
        scale = np.fmin(abs(level - height) / _dot(slope, precondition(slope)), 1)
        for _ in range(MAX_STEPS):
            if not (going := height < level).any():
                break
            step = share[:, None] * _direction(slope, pairs, scale, precondition)
            tried = evaluate((x + step)[going])
            is_better = going.copy()
            is_better[going] = (tried.logdensity > height[going]) & np.isfinite(tried.logdensity)
            taken, change = is_better[going], np.zeros_like(slope)
            change[is_better] = np.nan_to_num(slope[is_better] - tried.gradient[taken])
            x[is_better], height[is_better] = tried.position[taken], tried.logdensity[taken]
            slope, curvature = slope - change, _dot(step, change)
            is_curved = is_better & (curvature > 0)
            scale = np.where(is_curved, curvature / _dot(change, precondition(change)), scale)
            share = np.where(is_curved, 1, share * np.where(is_better, 4, 0.25))
            weight = np.where(is_curved, 1 / curvature, 0)
            pairs = [*pairs[1 - MEMORY :], (np.nan_to_num(step), change, weight)]
    return State(x, height)


def are_connected(
    evaluate: Evaluate, raised: Callable[[State], State], starts: State, ends: State
) -> bool:
    """Whether a path with no valley leads from each start to the end of the same number.

    A straight line may cut a corner of a curved region. So the bottom of a valley is `raised`, and
    the path then goes through that point.
    """
    for _ in range(MAX_BENDS + 1):
        shares = np.linspace(0, 1, LINE_POINTS + 2)[1:-1, None, None]
        points = starts.position + shares * (ends.position - starts.position)
        inner = evaluate(points.reshape(-1, points.shape[-1]))
        between = np.nan_to_num(inner.logdensity, nan=-np.inf).reshape(LINE_POINTS, -1)
        heights = np.vstack([starts.logdensity, between, ends.logdensity])
        before, after = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
        depth = (np.minimum(before, after) - heights)[1:-1]
        if not len(lines := np.flatnonzero(depth.max(0) > MIN_DEPTH)):
            return True
        bottoms = depth.argmax(0)[lines] * depth.shape[1] + lines
        middles = raised(jax.tree.map(lambda x, rows=bottoms: x[rows], inner))
        starts, ends = (State(x.position[lines], x.logdensity[lines]) for x in (starts, ends))
        starts, ends = concatenate([starts, middles]), concatenate([middles, ends])
    return False


def _direction(
    slope: np.ndarray,
    pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
    scale: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The two-loop recursion, for each row. A pair of weight zero does nothing."""
    amounts = []
    for step, change, weight in reversed(pairs):
        amounts.append(weight * _dot(step, slope))
        slope = slope - amounts[-1][:, None] * change
    direction = scale[:, None] * precondition(slope)
    for (step, change, weight), amount in zip(pairs, reversed(amounts), strict=True):
        direction = direction + (amount - weight * _dot(change, direction))[:, None] * step
    return direction


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)
