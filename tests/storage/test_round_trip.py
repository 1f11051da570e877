"""Draws of any layout come back from a file as they went in."""

import jax
import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import mcjax
from mcjax.target.layout import Layout

CHAINS, DRAWS = 2, 3
shapes = array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=2).map((CHAINS, DRAWS).__add__)
leaves = arrays(st.sampled_from([np.float64, np.float32, np.int32, np.bool_]), shapes)
trees = st.recursive(
    leaves,
    lambda inner: (
        st.tuples(inner, st.none(), inner)
        | st.lists(inner, max_size=2)
        | st.dictionaries(st.text(max_size=3), inner, max_size=3)
        | st.dictionaries(st.integers(-2, 11), inner, max_size=2)
    ),
    max_leaves=5,
).filter(lambda tree: sum(x.size for x in jax.tree.leaves(tree)))


def result_of(draws, stats):
    layout = Layout.of(jax.tree.map(lambda x: x[0, 0], draws))
    layout = Layout(layout.tree, layout.leaves, np.dtype(float))
    return mcjax.Result(
        diagnosis=mcjax.Diagnosis(notes=("a note",)),
        stats=stats,
        num_chains=CHAINS,
        num_draws=DRAWS,
        num_warmup=1,
        num_evaluations=1,
        num_superchains=None,
        num_divergences=0,
        acceptance_rate=0.5,
        _layout=layout,
        _values=layout.flatten(draws),
    )


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for left, right in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_array_equal(left, right, strict=True)


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(draws=trees, statistic=leaves)
@example(draws={"a\0b": np.ones((CHAINS, DRAWS))}, statistic=np.ones((CHAINS, DRAWS)))
def test_any_draws_survive_saving(tmp_path_factory, draws, statistic):
    path = tmp_path_factory.getbasetemp() / "round-trip.npz"
    with np.errstate(invalid="ignore"):  # widening a signalling NaN
        result = result_of(draws, {"own": statistic})
    result.save(path)
    loaded = mcjax.load(path)
    assert_same((loaded.draws, loaded.stats), (draws, {"own": statistic}))
    assert loaded.diagnosis == result.diagnosis
