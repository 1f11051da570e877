import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from mcjax import Estimate


def test_intervals_are_normal_or_student():
    assert_allclose(Estimate(1.0, 2.0).interval(), stats.norm(1, 2).interval(0.95))
    assert_allclose(
        Estimate(1.0, 2.0, degrees_of_freedom=3).interval(0.5), stats.t(3, 1, 2).interval(0.5)
    )


def test_a_running_estimate_has_a_width_for_each_entry():
    degrees = np.array([1, 4, 9])
    running = Estimate({"a": np.zeros((3, 2))}, {"a": np.ones((3, 2))}, degrees_of_freedom=degrees)
    assert_allclose(running.interval()[1]["a"][:, 1], stats.t.isf(0.025, degrees))


def test_it_formats_as_a_value_and_an_error():
    assert f"{Estimate(1.0, 0.25):.2f}" == "1.00 ± 0.25"
