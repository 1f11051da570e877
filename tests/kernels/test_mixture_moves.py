"""Independent proposals beside HMC keep the target, however poor their mixture is."""

import numpy as np
import pytest

from mcjax.kernels import mixture_moves
from mcjax.kernels.t_mixture import TMixture
from tests.assertions import assert_mean
from tests.kernels.targets import normal_moments_after

SCALES = np.array([[[0.3, 0.1], [0.1, 0.5]], [[2.0, -1], [-1, 1.5]]])
POOR = TMixture.of([0.7, 0.3], np.array([[1.0, 0], [-0.5, 1]]), SCALES, [4, 16]).padded(3, float)


def test_exact_draws_stay_exact():
    assert_mean(normal_moments_after(2, proposal=POOR), 0)


@pytest.mark.slow
def test_without_the_ratio_of_the_proposals_they_do_not(monkeypatch):
    monkeypatch.setattr(mixture_moves, "logsumexp", lambda terms: 0 * terms[0])
    moments = normal_moments_after(2, proposal=POOR)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_mean(moments, 0)
