"""An adaptation window: transitions in short chunks, after each of which the tuner updates."""

import math
from collections.abc import Callable

import jax
import numpy as np

from mcjax.engine.execution.executor import Executor
from mcjax.engine.warmup.warming import POLISH, REFINE, SEARCH, Warming
from mcjax.state import Transitions, concatenate

# The first window of a stage has at least so many transitions in each chain, and so many in all.
FIRST_WINDOW = {SEARCH: (4, 32), REFINE: (16, 192), POLISH: (8, 96)}
# A transition without gradients moves less, so its windows are this many times longer. With equal
# windows, half the random walks on `kid_iq` fail.
GRADIENT_FREE_FACTOR = 5
# A longer window is thinned to so many values, and so many draws a chain, to bound its memory.
MAX_VALUES, MAX_DRAWS = 2**23, 256


def first_length(warming: Warming, executor: Executor) -> int:
    """The length of a stage's first window, which a tuner may set as its `first_window`."""
    if length := getattr(warming.tuner, "first_window", None):
        return int(length)
    each, in_all = FIRST_WINDOW[warming.stage]
    return _unit(executor) * max(each, math.ceil(in_all / warming.chains.size))


def run_window(
    warming: Warming, executor: Executor, length: int, report: Callable[[], None]
) -> Transitions:
    """Make `length` transitions, and return an evenly thinned share of them."""
    size = sum(x.size for x in jax.tree.leaves(warming.chains.state))
    most = max(4, min(MAX_VALUES // size, MAX_DRAWS))
    stride, kept, tuner = math.ceil(length / most), [], warming.tuner
    # Chunks are short enough for the tuner to react, and long enough to tell it something.
    chunk = max(1, min(length // 8, 8 * _unit(executor), most))
    for done in range(0, length, chunk):
        count = min(chunk, length - done)
        warming.chains, made = executor.advance(warming.chains, tuner.tuning, count, warming.steps)
        tuner.update(made, warming.healthy)
        warming.count(made.evaluations, executor.evaluation_work)
        kept.append(made.draws(np.flatnonzero(np.arange(done, done + count) % stride == 0)))
        report()
    return concatenate(kept)


def _unit(executor: Executor) -> int:
    return 1 if executor.kernel.uses_gradient else GRADIENT_FREE_FACTOR
