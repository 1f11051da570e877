"""Sketch draws that are stored, but too many to diagnose exactly: one pass, in their order."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mcjax._util.threads import ThreadPool
from mcjax.diagnostics.quantities import MAX_THREADS, usable_threads
from mcjax.engine.draws.scores import Scorer
from mcjax.engine.draws.sketch import SegmentSketch, Sketch

# The draws that a scorer is fitted to, and the values that are in hand at once.
SCORER_DRAWS, BLOCK_VALUES, SEGMENT_VALUES = 1024, 2**16, 2**24
# Features are summed in float32 within a block.
MAX_BLOCK_DRAWS = 256


def sketch_of(
    values: np.ndarray, transform: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Sketch:
    """The sketch of `(chain, draw, k)` values, or of a `transform` of `(draw, chain, k)` blocks."""
    rows = values.swapaxes(0, 1)
    num_draws, num_chains, size = rows.shape
    places = np.linspace(0, num_draws - 1, SCORER_DRAWS).astype(int)
    picked = np.arange(SCORER_DRAWS) * math.ceil(num_chains / SCORER_DRAWS) % num_chains
    sample = rows[places, picked]
    sketch = Sketch.empty(Scorer.fit(transform(sample[None])), num_chains)
    width = min(max(BLOCK_VALUES // (16 * size), 1), math.ceil(num_chains / MAX_THREADS))
    height = min(max(BLOCK_VALUES // (width * size), 1), MAX_BLOCK_DRAWS)
    length = max(SEGMENT_VALUES // (num_chains * size), height)

    def write(segment: SegmentSketch, part: np.ndarray, first_chain: int) -> None:
        chains = slice(first_chain, first_chain + width)
        for offset in range(0, len(part), height):
            segment.write(offset, chains, transform(part[offset : offset + height, chains]))

    with ThreadPool(usable_threads()) as pool:
        for start in range(0, num_draws, length):
            part = rows[start : start + length]
            segment = SegmentSketch(sketch, len(part))
            list(pool.map(partial(write, segment, part), range(0, num_chains, width)))
            sketch.add(segment)
    return sketch
