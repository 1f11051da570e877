"""Start the chains from different integers, each with continuous variables that suit them.

Chains that all began with an indicator off might all stay there, and agree. So would chains that
began with it on and its coefficients at random, as their first update would turn it off.
"""

import numpy as np

from mcjax.engine.execution.executor import Executor
from mcjax.errors import CallbackError

# An integer with more values than this, such as a count, starts at `init`.
MAX_VALUES = 2**12
# Where the density is zero, integers are drawn again, and these shares of them leave `init`.
SHARES = 1, 1, 1, 1, 0.5, 0.5, 0.25, 0.1, 0.01


def with_other_integers(
    executor: Executor, positions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`positions`, with integers from all over their supports. The first chain keeps its own."""
    layout = executor.model.layout
    if not layout.discrete.any():
        return positions
    supports = enumerate(executor.kernel._supports(layout))
    known = {index: np.array(x) for index, x in supports if x and 1 < len(x) <= MAX_VALUES}
    if not known:
        return positions
    try:
        return _suited(executor, _scattered(executor, positions, known, rng), rng)
    except CallbackError:
        return positions


def _scattered(
    executor: Executor,
    positions: np.ndarray,
    known: dict[int, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """The first draw is stratified, so that every value of a small support gets its chains."""
    count, moved = len(positions), positions.copy()
    is_left = np.arange(count) > 0
    for share in SHARES:
        tried = positions.copy()
        for index, values in known.items():
            places = (rng.permutation(count) + rng.random()) * len(values) // count
            is_drawn = rng.random(count) < share
            tried[is_drawn, index] = values[places.astype(int)][is_drawn]
        is_taken = is_left & np.isfinite(executor.evaluate(tried).logdensity)
        moved[is_taken], is_left = tried[is_taken], is_left & ~is_taken
        if not is_left.any():
            break
    return moved


def _suited(executor: Executor, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw what hangs on the integers from the region that lies uphill of each position."""
    regions = executor.regions
    if not regions.switches:
        return positions
    coordinates = np.unique(np.concatenate(list(regions.switches.values())))
    drawn = positions.copy()
    for position in drawn:
        if region := regions.fit(position, np.ones(len(position)), coordinates):
            position[coordinates] = region.centre + region.factor @ rng.normal(
                size=len(coordinates)
            )
    is_finite = np.isfinite(executor.evaluate(drawn).logdensity)
    return np.where(is_finite[:, None], drawn, positions)
