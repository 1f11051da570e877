"""Assertions about estimates and about independent draws."""

import numpy as np
import pytest
from scipy import stats

from mcjax import DiagnosisWarning
from tests.assertions import FALSE_ALARM, assert_within_errors


def assert_estimates(estimate, truth, truth_error=0.0):
    """The estimate is as near the truth as its own interval promises, and is not flagged."""
    lower, upper = estimate.interval(1 - FALSE_ALARM / np.size(truth))
    margin = 5 * truth_error
    assert np.all((lower - margin <= truth) & (truth <= upper + margin)), (
        f"{estimate} is not {truth}"
    )
    assert estimate.diagnosis.ok


def assert_law(draws, law):
    """The draws pass a KS test, as do those in each tail, and the tails hold their share."""
    levels = law.cdf(np.asarray(draws, float))
    assert stats.kstest(levels, "uniform").pvalue > FALSE_ALARM
    share = 200 / len(levels)
    for tail in levels, law.sf(np.asarray(draws, float)):
        within = tail[tail < share] / share
        assert_within_errors(len(within), 200, 200**0.5)
        assert stats.kstest(within, "uniform").pvalue > FALSE_ALARM


def kinds(result):
    return [problem.kind for problem in result.diagnosis.problems]


def variance_per_sample(estimate):
    return estimate.num_samples * estimate.stderr**2


def assert_flagged(run, kind, message=""):
    """`run()` warns, and its first problem is of this `kind` and says `message`."""
    with pytest.warns(DiagnosisWarning, match=message):
        result = run()
    assert kinds(result)[0] == kind
    return result
