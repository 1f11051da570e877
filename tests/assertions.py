"""Statistical assertions, stated in standard errors."""

import numpy as np
from scipy import stats

# The chance that one correct assertion fails. It is 4.9 standard errors for one number.
FALSE_ALARM = 1e-6


def assert_within_errors(estimate, truth, stderr):
    """Every element is as near the truth as chance allows, given how many there are."""
    scores = (np.asarray(estimate, float) - truth) / stderr
    limit = stats.norm.isf(FALSE_ALARM / 2 / scores.size)
    assert np.all(abs(scores) < limit), f"{estimate} is {scores} standard errors from {truth}"


def assert_mean(values, truth):
    """The mean of independent `values`, along the first axis, is `truth`."""
    values = np.asarray(values, float)
    assert_within_errors(values.mean(0), truth, stats.sem(values))


def assert_chain_mean(values, truth):
    """The mean of `(chain, draw, ...)` values is `truth`, judged by the spread of chain means."""
    means = np.asarray(values, float).mean(1)
    scores = (means.mean(0) - truth) / stats.sem(means)
    limit = stats.t.isf(FALSE_ALARM / 2 / np.size(scores), len(means) - 1)
    assert np.all(abs(scores) < limit), f"{means.mean(0)} is {scores} standard errors from {truth}"
