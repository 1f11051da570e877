"""One contract, which every constraint must keep."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import special, stats

import mcjax
from mcjax import ArgumentError
from mcjax import constraints as c
from tests.assertions import assert_chain_mean, assert_mean

inf = np.inf
# A constraint, the shape of a value, and the entries that the user's density is taken against.
CASES = {
    "positive": (c.positive, (), ...),
    "less_than": (c.less_than([1.0, -2.0]), (2,), ...),
    "interval": (c.interval(-1, 3), (2,), ...),
    "mixed": (c.interval([0, -inf, 2, -inf], [5, 1, inf, inf]), (4,), ...),
    "simplex": (c.simplex, (4,), np.s_[:-1]),
    "ordered": (c.ordered, (4,), ...),
    "positive_ordered": (c.positive_ordered, (4,), ...),
    "sum_to_zero": (c.sum_to_zero, (4,), np.s_[:-1]),
    "unit_vector": (c.unit_vector, (4,), np.s_[:-1]),
    "circular": (c.circular, (3,), ...),
    "cholesky_correlation": (c.cholesky_correlation, (4, 4), np.tril_indices(4, -1)),
    "positive_definite": (c.positive_definite, (3, 3), np.tril_indices(3)),
}
each_case = pytest.mark.parametrize("name", CASES)
ONE_TO_ONE = [name for name, case in CASES.items() if case[0].is_one_to_one]
DIRECTIONS = [name for name in CASES if name not in ONE_TO_ONE]


def free_batch(name, dtype=float):
    """Five free points, the first at zero, where the stable forms change branch.

    Zero has no direction, so directions do without it.
    """
    constraint, shape, _ = CASES[name]
    free = np.random.default_rng(0).normal(size=(5, *constraint.free_shape(shape)))
    free[0] *= name in DIRECTIONS
    return free.astype(dtype)


def all_methods(constraint, free):
    value = constraint.constrain(free)
    back = constraint.unconstrain(value)
    return value, back, constraint.log_jacobian(free), constraint.contains(value)


@functools.cache
def derivatives(name):
    """The Jacobian of the independent entries, and the gradient of `log_jacobian`."""
    constraint, _, independent = CASES[name]
    jacobian = jax.jacrev(lambda free: constraint.constrain(free)[independent].ravel())
    gradient = jax.grad(lambda free: constraint.log_jacobian(free).sum())
    return jax.jit(jax.vmap(lambda free: (jacobian(free), gradient(free))))


@pytest.mark.parametrize("name", ONE_TO_ONE)
def test_log_jacobian_is_the_determinant_from_autodiff(name):
    free = free_batch(name)
    jacobians = np.asarray(derivatives(name)(free)[0]).reshape(5, free[0].size, -1)
    claimed = CASES[name][0].log_jacobian(free).reshape(5, -1).sum(1)
    assert_allclose(claimed, np.linalg.slogdet(jacobians)[1], atol=1e-12)


@pytest.mark.parametrize("name", DIRECTIONS)
def test_log_jacobian_of_a_direction_adds_the_law_of_its_length(name):
    constraint, _, independent = CASES[name]
    free = free_batch(name)

    def polar(free):
        value = constraint.constrain(free)[independent]
        return jnp.append(value, jnp.linalg.norm(free, axis=-1))

    jacobians = np.asarray(jax.jit(jax.vmap(jax.jacrev(polar)))(free)).reshape(5, free[0].size, -1)
    lengths = stats.lognorm(0.25).logpdf(np.linalg.norm(free, axis=-1)).reshape(5, -1).sum(1)
    # An area on a sphere is that of its projection divided by the last coordinate.
    slant = np.log(abs(constraint.constrain(free)[:, -1])) if name == "unit_vector" else 0
    claimed = constraint.log_jacobian(free).reshape(5, -1).sum(1)
    assert_allclose(claimed, np.linalg.slogdet(jacobians)[1] - slant + lengths, atol=1e-10)


@pytest.mark.parametrize(
    ("constraint", "size", "area"), [(c.circular, 2, 2), (c.unit_vector, 3, 4)]
)
def test_a_flat_density_of_directions_integrates_to_their_area(constraint, size, area):
    free = np.random.default_rng(0).normal(size=(20, 2000, size))
    weights = np.exp(constraint.log_jacobian(free) - stats.norm.logpdf(free).sum(-1))
    assert_mean(weights.mean(1), area * np.pi)


@each_case
def test_auxiliary_numbers_are_redrawn_apart_from_the_value(name):
    constraint, free = CASES[name][0], free_batch(name)
    value = constraint.constrain(free)
    redrawn = constraint.redraw(free, np.random.default_rng(0))
    assert_allclose(constraint.constrain(redrawn), value)


def test_redrawn_lengths_follow_their_law():
    free = c.unit_vector.redraw(np.ones((2000, 3)), np.random.default_rng(0))
    assert stats.kstest(np.linalg.norm(free, axis=-1), stats.lognorm(0.25).cdf).pvalue > 1e-4


@each_case
def test_gradient_of_log_jacobian_matches_differences(name):
    constraint, free = CASES[name][0], free_batch(name)
    step = 1e-6 * np.random.default_rng(1).normal(size=free.shape)
    change = constraint.log_jacobian(free + step) - constraint.log_jacobian(free - step)
    predicted = 2 * step * np.asarray(derivatives(name)(free)[1])
    assert_allclose(change.reshape(5, -1).sum(1), predicted.reshape(5, -1).sum(1), atol=1e-13)


@each_case
def test_far_out_values_and_gradients_are_finite(name):
    constraint = CASES[name][0]
    is_bounded = name in ("interval", "simplex", "cholesky_correlation")
    free = np.sign(free_batch(name)) * (1e4 if is_bounded else 300)
    for array in (constraint.constrain(free), *derivatives(name)(free)):
        assert np.isfinite(array).all()
    assert np.isfinite(constraint.log_jacobian(1e6 * free)).all()


@each_case
def test_jax_agrees_with_numpy_and_both_keep_float32(name):
    run = functools.partial(all_methods, CASES[name][0])
    exact, single = run(free_batch(name)), free_batch(name, np.float32)
    for results, kind in ((run(single), np.ndarray), (jax.jit(run)(single), jax.Array)):
        assert [x.dtype for x in results] == [np.float32] * 3 + [bool]
        for result, expected in zip(results, exact, strict=True):
            assert isinstance(result, kind)
            assert_allclose(result, expected, rtol=1e-4, atol=1e-4)


@each_case
def test_batch_axes_change_nothing(name):
    constraint, shape, _ = CASES[name]
    free = free_batch(name)
    batched = all_methods(constraint, free.reshape(5, 1, *free.shape[1:]))
    assert batched[0].shape == (5, 1, *shape)
    assert (
        batched[2].shape == batched[3].shape == (5, 1, *shape[: len(shape) - constraint.event_ndim])
    )
    for whole, single in zip(batched, all_methods(constraint, free[3]), strict=True):
        assert_allclose(whole[3, 0], single, atol=1e-13)


@each_case
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_round_trip(name, data):
    constraint, shape, _ = CASES[name]
    free = data.draw(arrays(float, constraint.free_shape(shape), elements=st.floats(-2.5, 2.5)))
    if name in DIRECTIONS:
        free[np.linalg.norm(free, axis=-1) < 1e-3] = 1
        free /= np.linalg.norm(free, axis=-1, keepdims=True)
    value = constraint.constrain(free)
    assert np.all(constraint.contains(value))
    assert_allclose(constraint.unconstrain(value), free, atol=1e-6)


@pytest.mark.parametrize(
    ("constraint", "inside", "outside"),
    [
        (c.positive, 1e-300, [0, -1, inf, np.nan]),
        (c.unit_interval, 0.5, [0, 1, 2]),
        (c.greater_than(2), 3, [2, 1]),
        (c.less_than(2), 1, [2, -inf]),
        (c.simplex, np.float32([1 / 3] * 3).astype(float), [[0, 1], [0.5, 0.6], [-1, 2]]),
        (c.ordered, [1, 2], [[1, 1], [2, 1], [1, inf]]),
        (c.positive_ordered, [1, 2], [[0, 1], [2, 1], [1, inf]]),
        (c.sum_to_zero, np.float32([1e4 / 3] * 3 + [-1e4]).astype(float), [[1, 1], [inf, -inf]]),
        (c.unit_vector, [0.6, -0.8], [[0, 0], [1, 1], [np.nan, 1]]),
        (c.circular, np.pi, [3.2, -3.2, np.nan]),
        (
            c.cholesky_correlation,
            [[1, 0], [0.6, 0.8]],
            [[[1, 0], [0.6, -0.8]], [[0.8, 0.6], [0, 1]], [[1, 0], [0.5, 1]]],
        ),
        (
            c.positive_definite,
            [[1e-20, 0.5], [0.5, 1e20]],
            [[[1, 1], [1, 1]], [[1, 0], [0.5, 1]], [[-1, 0], [0, -1]], [[np.nan, 0], [0, 1]]],
        ),
    ],
    ids=repr,
)
def test_contains(constraint, inside, outside):
    assert constraint.contains(inside)
    assert not constraint.contains(outside).any()


def test_an_indefinite_matrix_spoils_only_itself():
    free = c.positive_definite.unconstrain([np.eye(2), [[1, 2], [2, 1]]])
    assert_allclose(free, [[0, 0, 0], [np.nan] * 3])


def test_an_interval_is_precise_at_both_ends():
    assert_allclose(c.interval(-1, 0).constrain(100.0), -np.exp(-100))
    assert_allclose(c.unit_interval.constrain(-100.0), np.exp(-100))


def test_an_unbounded_element_may_be_huge_beside_a_bounded_one():
    jacobians, _ = derivatives("mixed")(np.tile([1e4, 0, 0, 1e4], (5, 1)))
    assert_allclose(jacobians[0], np.diag([0, -1, 1, 1]))


@pytest.mark.parametrize(
    ("constraint", "value"),
    [(c.simplex, [1.0]), (c.ordered, [2.0]), (c.cholesky_correlation, [[1.0]])],
    ids=repr,
)
def test_sets_of_size_one(constraint, value):
    free = constraint.unconstrain(value)
    assert free.shape == constraint.free_shape(np.shape(value))
    assert_allclose(constraint.constrain(free), value)
    assert constraint.log_jacobian(free) == 0


@pytest.mark.parametrize(
    ("constraint", "shape"),
    [
        (c.greater_than([0, 1]), ()),
        (c.greater_than([0, 1]), (2, 3)),
        (c.simplex, ()),
        (c.ordered, (0,)),
        (c.unit_vector, (1,)),
        (c.sum_to_zero, ()),
        (c.cholesky_correlation, (3,)),
        (c.positive_definite, (2, 3)),
    ],
    ids=repr,
)
def test_a_shape_that_does_not_fit_is_refused(constraint, shape):
    with pytest.raises(ValueError, match=r"shape .* Pass"):
        constraint.free_shape(shape)


@pytest.mark.parametrize(
    "bounds", [(1, 1), (2, 1), (np.nan, 1), (None, 1), ("a", 1), (inf, inf), ([0, 0], [1, 1, 1])]
)
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(ArgumentError, match="bound"):
        c.interval(*bounds)


def test_a_traced_bound_is_refused():
    with pytest.raises(ArgumentError, match="traced"):
        jax.eval_shape(c.greater_than, 1.0)


def test_calling_a_constraint_works_or_says_what_to_do():
    assert c.positive() is c.positive
    with pytest.raises(ArgumentError, match="shape comes from init"):
        c.simplex(3)


@each_case
def test_repr_and_pickle_rebuild_an_equal_constraint(name):
    constraint = CASES[name][0]
    rebuilt = eval(repr(constraint), vars(c) | {"inf": inf})
    assert {rebuilt, pickle.loads(pickle.dumps(constraint))} == {constraint}
    assert constraint != c.unit_interval


def test_long_bounds_are_copied_and_print_briefly():
    bound = np.zeros(1000)
    first = c.greater_than(bound)
    bound[500] = 1
    assert first.contains(np.full(1000, 0.5)).all()
    assert repr(first) != repr(c.greater_than(bound))
    assert len(repr(first)) < 80


def test_the_documented_lkj_density_gives_its_known_correlations():
    size, eta, scale = 3, 2.0, 0.8
    free = np.random.default_rng(0).normal(0, scale, (20, 2000, 3))
    factors = c.cholesky_correlation.constrain(free)
    powers = size - np.arange(1, size) + 2 * eta - 3
    logdensity = np.log(factors.diagonal(axis1=-2, axis2=-1)[..., 1:]) @ powers
    log_proposal = -((free / scale) ** 2).sum(-1) / 2
    weights = np.exp(logdensity + c.cholesky_correlation.log_jacobian(free) - log_proposal)
    squares = (factors @ factors.mT)[..., *np.tril_indices(size, -1)] ** 2
    assert_mean((weights[..., None] * (squares - 1 / (2 * eta + size - 1))).mean(1), 0)


def von_mises(x):
    return 100 * jnp.cos(x - 3.05).sum()


def assert_von_mises(result):
    """The share of von Mises(3.05, 100) that lies past pi is 0.180."""
    assert result.diagnosis.ok
    assert_chain_mean(result.draws < 0, stats.vonmises(100).sf(np.pi - 3.05))


def test_chains_pass_between_the_ends_of_a_circle():
    assert_von_mises(mcjax.sample(von_mises, 3.0, key=0, constraints=c.circular))


def test_a_proposal_in_the_users_space_is_refused_for_a_direction():
    kernel = mcjax.kernels.metropolis_hastings(lambda key, x: x + jax.random.normal(key))
    with pytest.raises(ArgumentError, match="does not work under circular"):
        mcjax.sample(von_mises, 3.0, key=0, constraints=c.circular, kernel=kernel)


@pytest.mark.slow
def test_angles_can_be_split_into_blocks():
    kernels, init = mcjax.kernels, np.full(3, 3.0)
    kernel = kernels.gibbs({"x[1]": kernels.random_walk(), "x[::2]": kernels.slice_sampler()})
    assert_von_mises(mcjax.sample(von_mises, init, key=0, constraints=c.circular, kernel=kernel))


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 100])
def test_von_mises_fisher_has_its_known_mean(size):
    result = mcjax.sample(lambda x: 5 * x[0], np.eye(size)[1], key=0, constraints=c.unit_vector)
    assert result.diagnosis.ok
    assert_chain_mean(result.draws[..., 0], special.iv(size / 2, 5) / special.iv(size / 2 - 1, 5))
