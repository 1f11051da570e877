import numpy as np
import pytest

from mcjax.validation import uniformity
from tests.assertions import assert_mean


@pytest.mark.parametrize("count", [20, 200, 5000])
def test_uniform_numbers_leave_the_band_at_the_stated_rate(count):
    band, cells = uniformity.band(count, 0.05), len(uniformity.GRID)
    counts = np.random.default_rng(0).multinomial(count, [1 / cells] * cells, 20_000).cumsum(1)
    rate = 1 - uniformity._coverage(band, count)
    assert_mean(((counts < band.lower) | (counts > band.upper)).any(1), rate)
    assert 0.04 < rate <= 0.05  # counts are whole numbers, so the rate cannot be met exactly


def test_the_excess_tells_whether_numbers_are_in_the_band():
    band, even = uniformity.band(200, 1e-7), (np.arange(200) + 0.5) / 200
    assert band.excess(even) < 0.2
    assert band.excess(even**3) > 1
