import numpy as np
import pytest
from scipy import stats

from mcjax.kernels.noise import uniform_at
from tests.assertions import FALSE_ALARM, assert_mean


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_stream_is_uniform_and_independent_along_and_across(dtype):
    seeds = np.random.default_rng(0).random((2, 20_000, 1), dtype)
    values = np.asarray(uniform_at(seeds, np.arange(24)))
    assert values.dtype == dtype
    assert 0 < values.min() <= values.max() < 1
    assert stats.kstest(values.ravel(), "uniform").pvalue > FALSE_ALARM
    centred = np.hstack([seeds[0], seeds[1], values]) - 0.5
    first, second = np.triu_indices(26, 1)
    assert_mean(centred[:, first] * centred[:, second], 0)
    triples = (values * 8).astype(int).reshape(-1, 3) @ [1, 8, 64]
    assert stats.chisquare(np.bincount(triples)).pvalue > FALSE_ALARM
