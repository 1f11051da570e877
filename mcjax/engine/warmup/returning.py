"""Go back from sampling to warm-up, when a run proves far slower than warm-up could see.

A thin neck or arm may show only in thousands of draws. The draws so far are then given up, so those
that are kept still come from one exact kernel that no longer adapts.
"""

import copy
import math

from mcjax.checks.tally import Tally
from mcjax.engine.warmup.warming import REFINE, Warming
from mcjax.kernels.tuners.base import TELLING_WINDOW
from mcjax.state import Chains

# Sampling must need at least this many times its draws, so that less is lost than is left.
MIN_SHORTFALL = 2.5
# Where no number of draws would do, it is taken to need this many times as many.
ENDLESS_SHORTFALL = 100
# A run goes back at most so often, and only while that leads to other moves.
MAX_RETURNS = 2


def resumed(
    paused: Warming, chains: Chains, tally: Tally, shortfall: float, evaluation_work: float
) -> Warming | None:
    """Warm-up again, from where sampling has brought the `chains`; None if that should not pay."""
    if shortfall < MIN_SHORTFALL or paused.num_returns >= MAX_RETURNS or paused.is_fruitless:
        return None
    work_left = (shortfall if shortfall < math.inf else ENDLESS_SHORTFALL) * tally.evaluations
    work_left *= evaluation_work
    warming = copy.deepcopy(paused)
    if not warming.tuner._reconsider(tally.tried, tally.diverged, work_left):
        return None
    warming.chains, warming.num_returns = chains, paused.num_returns + 1
    warming.began, warming.is_fruitless = chains.iteration, True
    warming.total_evaluations += int(tally.evaluations)
    warming.evaluations, warming.work_left = 0.0, work_left
    warming.enter(REFINE)
    warming.window_length = 2 * TELLING_WINDOW
    return warming
