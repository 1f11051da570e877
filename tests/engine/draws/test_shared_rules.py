"""NumPy and a compiled program thin and sum draws as a direct computation does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax.engine.draws import running_sums
from mcjax.engine.draws.scores import LINEAR, LOW, Scorer
from mcjax.engine.draws.sketch import SegmentSketch, Sketch
from mcjax.engine.draws.thinning import kept_transitions, thinned
from mcjax.state import Transitions

NUM_DRAWS, NUM_CHAINS, CHUNK = 35, 3, 5


def on_host(segment, values):
    for offset in range(0, NUM_DRAWS, CHUNK):
        segment.write(offset, slice(0, NUM_CHAINS), values[offset : offset + CHUNK])


def on_device(segment, values):
    """With a chain of padding, whose NaNs must reach no sum."""
    padded = np.concatenate([values, np.full_like(values[:, :1], np.nan)], 1)
    is_real = np.arange(NUM_CHAINS + 1) < NUM_CHAINS
    carry = running_sums.zeros(segment.sketch, NUM_CHAINS + 1, values.dtype)
    for offset in range(0, NUM_DRAWS, CHUNK):
        inputs = running_sums.inputs(segment, offset, CHUNK, CHUNK)
        carry = jax.jit(running_sums.add)(carry, padded[offset : offset + CHUNK], is_real, inputs)
    running_sums.write(jax.device_get(carry), segment, slice(0, NUM_CHAINS))


@pytest.mark.parametrize("fill", [on_host, on_device])
def test_a_sketch_has_the_sums_of_its_draws(fill):
    values = np.random.default_rng(0).standard_cauchy((2 * NUM_DRAWS, NUM_CHAINS, 2))
    scorer = Scorer.fit(values)
    sketch = Sketch.empty(scorer, NUM_CHAINS)
    sketch.batches = sketch.batches[:16]  # so that chunks and segments end inside batches
    for part in np.split(values, 2):
        segment = SegmentSketch(sketch, NUM_DRAWS)
        fill(segment, part)
        sketch.add(segment)
    linear, totals = (values - scorer.median) / scorer.spread, sketch.totals
    batches = np.add.reduceat(linear, np.arange(0, len(values), sketch.batch_size))
    np.testing.assert_allclose(sketch.batches[: len(batches), LINEAR], batches, atol=1e-4)
    np.testing.assert_allclose(totals.sums[LINEAR], linear.sum((0, 1)))
    np.testing.assert_allclose(totals.squares[LINEAR], (linear**2).sum((0, 1)))
    np.testing.assert_array_equal(totals.sums[LOW], (values <= scorer.low).sum((0, 1)))
    np.testing.assert_array_equal(totals.lowest, values.min((0, 1)))
    np.testing.assert_array_equal(totals.highest, values.max((0, 1)))
    assert (sketch.counts.sum(1) == totals.num_draws).all()
    assert totals.num_draws == values[..., 0].size


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_divergence_is_reported_by_the_next_draw_in_whichever_chunk(xp):
    diverging, thin = np.random.default_rng(0).random((NUM_DRAWS, 20)) < 0.1, 7
    found, unreported = [], 0
    for offset in range(0, NUM_DRAWS, CHUNK):
        part = xp.asarray(diverging[offset : offset + CHUNK])
        made = Transitions(part, part, None, {"diverging": part})
        kept = np.arange(CHUNK)[kept_transitions(offset, thin)]
        draws, unreported = thinned(made, CHUNK, kept, unreported, xp)
        found.extend(draws.info["diverging"])
    np.testing.assert_array_equal(found, diverging.reshape(-1, thin, 20).any(1))
