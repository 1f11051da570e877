"""What `Segment.write` does in NumPy, as part of a program: the sums stay on the device."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.engine.draws.scores import BULK, LINEAR, MAX_SCORE, NUM_FEATURES
from mcjax.engine.draws.sketch import Segment, Sketch, Totals
from mcjax.jaxpr.program import Program


class Pooled(NamedTuple):
    """Sums over a tile's chains: as in `Totals` and `Sketch`, and `LINEAR` in full precision."""

    linear: Any
    squares: Any
    lowest: Any
    highest: Any
    counts: Any


# The sums of each chain's features in each batch, and the pooled ones.
Sums = tuple[Any, Pooled]


def zeros(sketch: Sketch, tile_size: int, dtype: np.dtype) -> Sums:
    num_batches, _, _, size = sketch.batches.shape
    extremes = np.full(size, np.inf, dtype), np.full(size, -np.inf, dtype)
    squares, counts = np.zeros((NUM_FEATURES, size), dtype), np.zeros_like(sketch.counts, np.int32)
    # These are large, so the device makes them itself.
    batches = Program(lambda: jnp.zeros((num_batches, NUM_FEATURES, tile_size, size), "f4"))()
    return batches, Pooled(np.zeros(size, dtype), squares, *extremes, counts)


def inputs(segment: Segment, offset: int, count: int, height: int) -> Any:
    """What `add` needs for `count` draws, `offset` into the segment, in an array of this height."""
    first, scorer = segment.sketch.num_draws % segment.batch_size + offset, segment.sketch.scorer
    batch = (first + np.arange(height)) // segment.batch_size
    return np.int32(count), batch.astype(np.int32), np.array([*scorer, scorer.middle])


def add(sums: Sums, values: Array, is_real: Array, inputs: Any) -> Sums:
    """Add the draws `(draw, chain, k)`, of which `inputs` says how many count."""
    count, batch, scorer = inputs
    anchor, unit, low, median, high, spread, middle = scorer.astype(values.dtype)
    is_real, (size, num_bins) = is_real[:, None], sums[1].counts.shape

    def add_draw(index: Array, sums: Sums) -> Sums:
        (batches, pooled), x = sums, values[index]
        bulk = jnp.arcsinh(((x - anchor) / unit).astype(np.float32)) - middle.astype(np.float32)
        linear = (x - median) / spread
        features = jnp.stack([bulk, abs(bulk), x <= low, x > high, linear, linear**2])
        features = jnp.where(is_real, features, 0)
        places = jnp.nan_to_num((features[BULK] + MAX_SCORE) * (num_bins / MAX_SCORE / 2))
        bins = places.clip(0, num_bins - 1).astype(np.int32)
        added = batches[batch[index]] + features.astype(np.float32)
        return lax.dynamic_update_index_in_dim(batches, added, batch[index], 0), Pooled(
            pooled.linear + features[LINEAR].sum(0),
            pooled.squares + jnp.square(features).sum(1),
            jnp.minimum(pooled.lowest, jnp.where(is_real, x, np.inf).min(0)),
            jnp.maximum(pooled.highest, jnp.where(is_real, x, -np.inf).max(0)),
            pooled.counts.at[np.arange(size), bins].add(is_real.astype(np.int32)),
        )

    return lax.fori_loop(0, count, add_draw, sums)


def write(sums: Sums, segment: Segment, chains: slice) -> None:
    """On the host, put the sums of a tile's whole segment in their place."""
    width, pooled = chains.stop - chains.start, sums[1]
    batches = sums[0][: len(segment.batches), :, :width]
    with np.errstate(all="ignore"):
        total = batches.sum(0).sum(1, dtype=float)
    total[LINEAR] = pooled.linear
    totals = Totals(segment.count * width, total, pooled.squares.astype(float), *pooled[2:4])
    segment.place(chains, batches, totals, pooled.counts)
