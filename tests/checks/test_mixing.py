"""How much longer a run is told to go on."""

import numpy as np
import pytest

from mcjax.checks.mixing import _growth_for
from mcjax.diagnostics.convergence import measure


def test_one_slow_scalar_asks_for_its_whole_shortfall():
    assert _growth_for(1000, np.array([250, 2000, np.nan, 3000])) == pytest.approx(4)


def test_chains_that_have_hardly_mixed_get_no_allowance():
    assert _growth_for(1000, np.full(500, 20.0)) == pytest.approx(50)


def test_the_least_of_many_alike_is_allowed_its_bad_luck():
    draws = np.random.default_rng(0).normal(size=(8, 128, 2000))
    ess = np.fmin(*measure(draws)[:2])
    # Each scalar's true ESS is 1,024, so no growth under the first bound could be enough.
    assert 4000 / 1024 < _growth_for(4000, ess) < 0.8 * 4000 / ess.min()
