"""Keep a tile's part of a sketch on its device, from one chunk to the next.

The rules are those of `scores` and `sketch`. Only the loop differs from `SegmentSketch.write`: it
takes one draw at a time, so that the features of a whole chunk are never in memory.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.engine.draws.scores import BULK, NUM_FEATURES, bins_of, features_of
from mcjax.engine.draws.sketch import SegmentSketch, Sketch, TileSums
from mcjax.jaxpr.program import Program

# The sums of each chain's features in each batch; then the pooled sums and the histogram.
Carry = tuple[Any, tuple[TileSums, Any]]


def zeros(sketch: Sketch, tile_size: int, dtype: np.dtype) -> Carry:
    num_batches, _, _, size = sketch.batches.shape
    # These are large, so the device makes them itself.
    batches = Program(lambda: jnp.zeros((num_batches, NUM_FEATURES, tile_size, size), "f4"))()
    return batches, (TileSums.zero(size, dtype), np.zeros_like(sketch.counts, np.int32))


def inputs(segment: SegmentSketch, offset: int, count: int, height: int) -> Any:
    """What `add` needs for `count` draws, `offset` into the segment, in an array of this height."""
    numbers = segment.batch_numbers(offset, height)
    return np.int32(count), numbers.astype(np.int32), segment.sketch.scorer.rows()


def add(carry: Carry, values: Array, is_real: Array, inputs: Any) -> Carry:
    """Add the draws `(draw, chain, k)`, of which `inputs` says how many count."""
    count, numbers, scorer_rows = inputs
    scorer_rows, is_real = scorer_rows.astype(values.dtype), is_real[:, None]

    def add_draw(index: Array, carry: Carry) -> Carry:
        batches, (sums, counts) = carry
        draw, (size, num_bins) = values[index][None], counts.shape
        features, linear = features_of(draw, scorer_rows, jnp)
        # The batches of chains that are padding are never read, so they need no mask.
        batch = batches[numbers[index]] + features[:, 0]
        batches = lax.dynamic_update_index_in_dim(batches, batch, numbers[index], 0)
        bins = bins_of(features[BULK, 0], num_bins, jnp)
        counts = counts.at[np.arange(size), bins].add(is_real.astype(np.int32))
        return batches, (sums.added(draw, features, linear, is_real, jnp), counts)

    return lax.fori_loop(0, count, add_draw, carry)


def write(carry: Carry, segment: SegmentSketch, chains: slice) -> None:
    """On the host, put the sums of a tile's whole segment in their place."""
    batches, (sums, counts) = carry
    width = chains.stop - chains.start
    segment.place(chains, batches[: len(segment.batches), :, :width], sums, counts)
