"""A small slice of `make calibrate`."""

import numpy as np
import pytest

import mcjax
from mcjax import kernels
from tests.assertions import FALSE_ALARM, assert_within_errors
from tests.calibration import studies
from tests.calibration.hard import TARGETS

unjudged = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
FUNNELS = ("centred funnel", "centred eight schools")


@pytest.mark.slow_cases(
    "a funnel*",
    "an hourglass",
    "a cubic ridge",
    "a narrow and a wide mode",
    "many local modes",
    "spike*",
    "half-Cauchy scale",
)
@unjudged
@pytest.mark.parametrize("name", [name for name in TARGETS if name not in FUNNELS])
def test_a_hard_target_is_right_or_its_cause_is_named(name):
    counts = studies.misses(name, [0])
    assert counts["right"] + counts["cause named"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNNELS)
def test_the_default_gets_a_funnel_right(name):
    result = TARGETS[name].sample(0)
    assert result.diagnosis.ok
    assert TARGETS[name].is_right(result)


def test_a_fixed_step_in_a_funnel_is_flagged():
    with pytest.warns(mcjax.DiagnosisWarning, match=r"x\[0\] \(near .*diverged"):
        TARGETS[FUNNELS[1]].sample(0, kernel=kernels.hmc(num_steps=10), num_draws=1000)


@pytest.mark.slow
def test_tempering_is_a_remedy_for_modes():
    target = TARGETS["separated modes"]
    assert target.is_right(target.sample(0, kernel=kernels.tempered(kernels.hmc())))


def test_tracking_a_tame_function_is_a_remedy_for_heavy_tails():
    result = TARGETS["Cauchy tails"].sample(0, track=lambda x: 1 / (1 + x**2))
    found = result.expectation()
    assert_within_errors(found.value, 0.5, found.stderr)


@pytest.mark.slow_cases("4,096*")
@unjudged
@pytest.mark.parametrize("layout", studies.LAYOUTS)
def test_false_alarms_are_rare(layout):
    assert studies.false_alarms("eight_schools", layout, range(5))["ok"] >= 4


@pytest.mark.slow
@unjudged
def test_intervals_cover():
    covered = studies.coverage("HMC", "target_ess", range(40))
    assert_within_errors(covered.mean(), 0.95, np.sqrt(0.95 * 0.05 / len(covered)))


@pytest.mark.slow
@unjudged
def test_ranks_are_uniform():
    assert min(studies.rank_uniformity(range(50)).values()) > FALSE_ALARM
