import numpy as np
import pytest

from mcjax import ArgumentError
from mcjax import diagnostics as d
from tests.assertions import assert_mean
from tests.diagnostics.series import ar1


@pytest.mark.parametrize("rho", [-0.3, 0.5, 0.9])
def test_ar1_has_the_ess_of_theory(rho):
    draws = ar1((4, 4000, 16), rho)
    time = (1 + rho) / (1 - rho)
    assert_mean(d.autocorrelation_time(draws), time)
    assert_mean(d.ess_bulk(draws), 16_000 / time)
    # The signs of normal draws of correlation r have correlation 2 arcsin(r) / pi.
    sign_time = 1 + 4 / np.pi * np.arcsin(rho ** np.arange(1, 500)).sum()
    assert_mean(d.ess_quantile(draws, 0.5), 16_000 / sign_time)


@pytest.mark.parametrize("cut", [-2, 0, 2])
def test_tail_ess_of_two_values_is_that_of_their_mean(cut):
    draws = ar1((4, 1000), 0.9) > cut
    assert d.ess_tail(draws) == pytest.approx(d.ess_mean(draws))
    assert d.ess_tail(draws) < 2000


@pytest.mark.parametrize("num_draws", [4, 8, 10, 1000])
def test_frozen_chains_are_worth_about_one_draw_each(num_draws):
    draws = np.repeat(ar1((50, 1), 0), num_draws, axis=1)
    assert 45 < d.ess_bulk(draws) < 170


def test_prob_is_checked():
    with pytest.raises(ArgumentError, match="prob"):
        d.ess_quantile(np.arange(10), 95)
