"""With defaults and from zeros, on posteriors whose moments are published or exact."""

import numpy as np
import pytest

import mcjax
from tests import references


@pytest.mark.slow_cases("*", but=["eight_schools-0", "kid_iq-0"])
@pytest.mark.parametrize("key", range(3))
@pytest.mark.parametrize("name", references.WELL_BEHAVED)
def test_is_right_and_ok(name, key):
    posterior, wanted = references.load(name), references.target_ess(name)
    result = mcjax.sample(posterior.logdensity, np.zeros(posterior.dim), key=key, target_ess=wanted)
    assert result.diagnosis.ok
    assert references.is_right(posterior, result)
    assert min(result.summary()[x].min() for x in ("ess_bulk", "ess_tail")) >= wanted


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
@pytest.mark.parametrize("key", range(3))
def test_the_funnel_is_right_or_not_ok(key):
    posterior = references.load("funnel")
    result = mcjax.sample(posterior.logdensity, np.zeros(10), key=key, target_ess=10_000)
    assert references.is_right(posterior, result) or not result.diagnosis.ok


@pytest.mark.slow
def test_thousands_of_short_chains():
    posterior = references.load("eight_schools")
    result = mcjax.sample(posterior.logdensity, np.zeros(10), key=0, num_chains=4096, num_draws=50)
    assert result.draws.shape == (4096, 50, 10)
    assert result.diagnosis.ok
    assert references.is_right(posterior, result)
