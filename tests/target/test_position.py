import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from mcjax import ArgumentError, constraints
from mcjax.target.position import read_init, read_starts

shapes = array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)
leaves = arrays(float, shapes, elements=st.floats(0.01, 100))
trees = st.recursive(
    leaves,
    lambda inner: st.tuples(inner, inner) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=6,
).filter(lambda tree: sum(x.size for x in jax.tree.leaves(tree)))


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for left, right in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(left, right, strict=True)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(trees, st.sampled_from([None, constraints.positive, constraints.interval(0, 200)]))
def test_any_pytree_survives_the_round_trip(tree, constraint):
    layout, flat = read_init(tree, constraint, lambda x: x)
    assert flat.shape == (len(layout.names()),)
    assert_same(layout.unflatten(flat), tree)
    stacked = jax.tree.map(lambda x: np.stack([x, x / 2, x / 3]), tree)
    assert_same(layout.unflatten(read_starts(stacked, layout)), stacked)


def test_starts_may_be_a_list_of_positions():
    layout, _ = read_init({"a": 0.0, "b": [0.0, 0.0]}, None, lambda x: x)
    starts = read_starts([{"a": 1, "b": [2, 3]}, {"a": 4, "b": [5, 6]}], layout)
    assert starts.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_constraints_may_address_the_items_of_a_list():
    layout, flat = read_init([-1.0, 1.0], [None, constraints.positive], lambda x: x)
    assert flat.tolist() == [-1, 0]
    assert layout.names() == ["x.0", "x.1"]


def test_a_module_as_init_is_told_how_to_split():
    eqx = pytest.importorskip("equinox")
    module = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))
    with pytest.raises(ArgumentError, match="at activation.*eqx.partition"):
        read_init(module, None, lambda x: x)
    layout, flat = read_init(eqx.partition(module, eqx.is_inexact_array)[0], None, lambda x: x)
    assert eqx.tree_equal(eqx.combine(jax.device_put(layout.unflatten(flat)), module), module)
