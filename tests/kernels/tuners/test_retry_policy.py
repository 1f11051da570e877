"""When HMC turns from its mixture of step sizes to delayed rejection, and back."""

import numpy as np
import pytest

from mcjax.kernels.tuners.delayed_rejection import RetryPolicy
from mcjax.kernels.tuners.step_mixture import StepMixture


def mixture(coarse, fine):
    """One in which so many of 4,000 trajectories diverged at each of the first two levels."""
    found = StepMixture()
    found.tried[:2], found.diverged[:2], found.failed[:2] = 4000, (coarse, fine), (coarse, fine)
    return found


@pytest.mark.parametrize(
    ("fine", "is_beside_wall", "begins"),
    [(100, False, True), (100, True, False), (10, False, False)],
)
def test_they_begin_in_a_funnel_but_not_beside_a_wall(fine, is_beside_wall, begins):
    retries = RetryPolicy(allowed=True)
    retries.observe_wall(np.arange(1000) < 20 * is_beside_wall)
    assert retries.review(mixture(200, fine)) == begins == retries.active


def test_long_trajectories_that_fail_as_often_call_for_fewer_fine_steps():
    found = mixture(100, 30)
    short, long = (found.counts(visits)[1:].sum() for visits in (1, 5))
    assert 0 < long < short / 2
    assert found.varies_widely(1)
    assert not found.varies_widely(5)


def test_they_end_for_good_where_they_are_futile():
    retries = RetryPolicy(allowed=True, active=True)
    retries.observe(np.repeat([0, 1, 6], [500, 60, 40]), max_halvings=6)
    assert retries.review(mixture(200, 100))
    assert not retries.review(mixture(200, 100))
    assert not retries.active
