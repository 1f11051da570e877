import numpy as np
import pytest
from numpy.testing import assert_allclose

from mcjax import diagnostics as d
from tests.assertions import assert_mean
from tests.diagnostics.series import ar1


@pytest.mark.parametrize("num_draws", [1, 2, 5, 33, 48])
def test_autocovariance_is_the_sum_of_lagged_products(num_draws):
    draws = 7 + 3 * ar1((2, num_draws, 3), 0.5)
    chain = draws[1, :, 2]
    centred = chain - chain.mean()
    expected = np.correlate(centred, centred, "full")[num_draws - 1 :] / num_draws
    assert_allclose(d.autocovariance(draws)[1, :, 2], expected, atol=1e-12)
    assert_allclose(d.autocovariance(chain), expected, atol=1e-12)


def test_ar1_decays_geometrically():
    assert_mean(d.autocorrelation(ar1((30, 5000), 0.7))[:, 1:6], 0.7 ** np.arange(1, 6))


def test_each_chain_stands_alone():
    draws = ar1((4, 50), 0.5)
    draws[1], draws[2, 9], draws[3] = 0.1, np.nan, 1e300 * draws[0]
    correlations = d.autocorrelation(draws)
    assert np.isnan(correlations[1:3]).all()
    assert_allclose(correlations[3], d.autocorrelation(draws[0]))
    assert not d.autocovariance(draws)[1].any()
