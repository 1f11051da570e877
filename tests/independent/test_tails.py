import numpy as np
import pytest
from scipy import stats

from mcjax.independent.tails import Tail, largest, tail_size
from tests.assertions import assert_within_errors


@pytest.mark.parametrize("length", [5, 100, 100_003])
def test_the_largest_values_are_found_with_or_without_ties(length):
    rng = np.random.default_rng(0)
    rows = np.stack([rng.random(length), rng.poisson(1.0, length)])
    np.testing.assert_array_equal(np.sort(largest(rows, 20)), np.sort(rows)[:, -20:])


@pytest.mark.parametrize("k", [-0.3, 0.0, 0.3, 0.7, 1.5])
def test_the_shape_of_a_pareto_tail_is_recovered(k):
    values = stats.genpareto(k).rvs(10**5, random_state=0)
    tail = Tail.fit(values, len(values))
    assert_within_errors(tail.k, k, (1 + abs(k)) / tail_size(len(values)) ** 0.5)
    assert tail.looks_infinite() == (k > 0.5)
    assert np.median(tail.smoothed() / tail.values) == pytest.approx(1, abs=0.1)
