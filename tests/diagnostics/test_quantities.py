"""What every diagnostic does with draws of any source, shape and scale."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mcjax import ArgumentError
from mcjax import diagnostics as d
from tests.diagnostics.series import ar1

pytestmark = pytest.mark.filterwarnings("error")

nested_rhat = partial(d.nested_rhat, num_superchains=2)
OF_RANKS = [d.ess_bulk, d.ess_tail, partial(d.ess_quantile, prob=0.3)]
UNITLESS = [*OF_RANKS, d.rhat, nested_rhat, d.ess_mean, d.autocorrelation_time]
ERRORS = [d.mcse_mean, d.mcse_sd, partial(d.mcse_quantile, prob=0.3)]
each_function = pytest.mark.parametrize("function", UNITLESS + ERRORS)
DRAWS = ar1((4, 60, 2, 3), 0.5, rejections=0.2)


@each_function
def test_each_scalar_is_judged_alone(function):
    values = function(DRAWS)
    assert values.shape == (2, 3)
    assert isinstance(function(DRAWS[..., 1, 2]), float)
    assert_allclose(values[1, 2], function(DRAWS[..., 1, 2]))
    assert function(DRAWS[..., :0]).shape == (2, 0)


@each_function
def test_any_source_gives_one_answer_and_is_left_alone(function):
    counts = np.round(5 * DRAWS[..., 0, 0])
    kept = counts.copy()
    for source in (counts.tolist(), counts.astype(np.int8), jax.device_put(np.float32(counts))):
        assert function(source) == function(counts)
    assert function(counts > 0) == function((counts > 0).astype(float))
    assert_array_equal(counts, kept)


@each_function
@pytest.mark.parametrize("bad", [np.nan, np.inf, "constant"])
def test_a_constant_or_broken_scalar_gets_nan_and_spares_the_rest(function, bad):
    draws = DRAWS[:, :, 0].copy()
    if bad == "constant":
        draws[..., 1] = 0.1
    else:
        draws[2, 7, 1] = bad
    assert_allclose(function(draws), function(DRAWS[:, :, 0]) * [1, np.nan, 1], equal_nan=True)


@each_function
@pytest.mark.parametrize("power", [-1000, 1021])
def test_extreme_scales(function, power):
    scale = 2.0**power
    assert_allclose(function(DRAWS * scale) / (scale if function in ERRORS else 1), function(DRAWS))


@each_function
@pytest.mark.parametrize("num_draws", range(1, 12))
def test_very_short_chains(function, num_draws):
    has_value = num_draws >= 4 or function is nested_rhat
    assert np.all(np.isfinite(function(DRAWS[:, :num_draws])) == has_value)


def test_a_flat_array_is_one_chain():
    chain = DRAWS[0, :, 0, 0]
    assert d.ess_bulk(chain) == d.ess_bulk(chain[None])
    assert d.rhat(np.sort(chain)) > 1.5


@pytest.mark.parametrize("draws", [1.0, [], [[1, 2], [3]], {"x": DRAWS}, ["a"], [1j], None])
def test_what_is_not_an_array_of_draws_is_refused(draws):
    with pytest.raises(ArgumentError, match=r"draws .* Pass"):
        d.rhat(draws)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    shape=st.tuples(st.sampled_from([2, 4, 6]), st.integers(10, 80)),
    rho=st.floats(-0.9, 0.99),
    seed=st.integers(0, 2**32),
    shift=st.integers(-(10**6), 10**6),
    factor=st.integers(1, 1000),
)
def test_invariances(shape, rho, seed, shift, factor):
    # Whole numbers move and stretch without rounding, so ties stay ties.
    draws = np.round(1000 * ar1(shape, rho, rejections=0.2, seed=seed))
    for function in UNITLESS + ERRORS:
        value = function(draws)
        assert_allclose(function(draws[::-1, ::-1]), value)
        assert_allclose(function(shift + factor * draws), value * factor ** (function in ERRORS))
    for function in OF_RANKS:
        assert function(np.exp(draws / 100)) == function(draws)
    assert_allclose(d.rhat(-draws), d.rhat(draws))
