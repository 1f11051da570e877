"""With defaults and from zeros, on posteriors whose moments are published or exact."""

import numpy as np
import pytest

import mcjax
from tests import references

QUICK = ("eight_schools", "kid_iq", "ar5", "garch", "mixture", "gaussian", "banana")


@pytest.mark.parametrize("key", range(3))
@pytest.mark.parametrize(
    "name",
    [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in references.WELL_BEHAVED],
)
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


def test_thousands_of_short_chains():
    posterior = references.load("eight_schools")
    result = mcjax.sample(posterior.logdensity, np.zeros(10), key=0, num_chains=4096, num_draws=50)
    assert result.draws.shape == (4096, 50, 10)
    assert result.diagnosis.ok
    assert references.is_right(posterior, result)
