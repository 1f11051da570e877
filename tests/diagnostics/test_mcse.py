from functools import partial

import numpy as np
import pytest
from scipy import stats

from mcjax import diagnostics as d
from tests.assertions import assert_mean
from tests.diagnostics.series import ar1

DRAWS = ar1((4, 500, 400), 0.6)


@pytest.mark.parametrize(
    ("error", "estimate", "truth"),
    [
        (d.mcse_mean, np.mean, 0),
        (d.mcse_sd, np.std, 1),
        (partial(d.mcse_quantile, prob=0.8), partial(np.quantile, q=0.8), stats.norm.ppf(0.8)),
    ],
)
def test_errors_are_as_large_as_claimed(error, estimate, truth):
    scores = (estimate(DRAWS, axis=(0, 1)) - truth) / error(DRAWS)
    assert_mean(scores**2, 1)
