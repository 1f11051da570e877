"""Look for other modes from dispersed starts, for far less than it costs to warm up from them.

Each start ascends until it is as high as the chains are. If the density then has no valley on a
path from it to a chain, the two are in one region.

A low, wide region around the chains has no valley, and may still hold most of the mass. Rays show
it.
"""

from collections.abc import Callable

import jax
import numpy as np

from mcjax.geometry.ascent import Precondition, ascend_on_host
from mcjax.geometry.lanczos import Evaluate
from mcjax.state import State, concatenate

# The steps that an ascent may take, and how many of them L-BFGS remembers.
MAX_STEPS, MEMORY = 60, 8
# A valley this deep, in log-density, may keep chains apart. So many points of a line look for one.
MIN_DEPTH, LINE_POINTS = 3.0, 9
# A path may bend so many times. With none, half the warm starts on `radon` are given up.
MAX_BENDS = 2
# A ray is looked at so many times, each further out by this factor.
RAY_POINTS, RAY_FACTOR = 24, 2**0.5
# A second peak of a ray's mass matters unless its log is this far below the first.
NEGLIGIBLE_PEAK = 8.0


def ascend_to_level(
    evaluate: Evaluate, starts: State, level: float, precondition: Precondition
) -> State:
    """Each start, moved uphill until it has reached `level`."""
    height, slope = np.array(starts.logdensity, float), np.array(starts.gradient, float)
    with np.errstate(all="ignore"):
        # The first step would reach the level if the density were linear.
        rates = np.fmin(abs(level - height) / np.einsum("ij,ij->i", slope, precondition(slope)), 1)
    return ascend_on_host(
        evaluate, starts, precondition, rates, max_steps=MAX_STEPS, memory=MEMORY, level=level
    )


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


def has_wider_region(evaluate: Evaluate, chains: State) -> bool:
    """Whether the mass along some ray from the chains' centre through one of them peaks again.

    The mass at a distance is the density there, times that distance to the power of the dimension.
    """
    centre, size = chains.position.mean(0), chains.position.shape[1]
    factors = RAY_FACTOR ** np.arange(RAY_POINTS)[:, None]
    points = centre + factors[..., None] * (chains.position - centre)
    heights = evaluate(points.reshape(-1, size)).logdensity.reshape(points.shape[:2])
    mass = np.nan_to_num(heights, nan=-np.inf, neginf=-1e30) + size * np.log(factors)
    has_fallen = np.maximum.accumulate(mass) - mass > MIN_DEPTH
    floor = np.minimum.accumulate(np.where(has_fallen, mass, np.inf))
    is_peak = (mass > floor + MIN_DEPTH) & (mass > mass[0] - NEGLIGIBLE_PEAK)
    # A region that outweighs the chains' own by far may leave no dip before it.
    is_heavier = mass > mass[factors[:, 0] < 4].max(0) + MIN_DEPTH
    return bool((is_peak | is_heavier).any())
