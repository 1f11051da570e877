import math

import numpy as np
import pytest

from bench.nested.__main__ import summarise
from bench.nested.samplers import Outcome
from bench.nested.targets import TARGETS
from tests.assertions import assert_mean


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shells_2", "terraces", "mixture_2", "egg_box"])
def test_the_evidence_is_the_mean_likelihood_under_the_prior_that_the_peers_get(name):
    target = TARGETS[name]()
    draws = target.from_cube(np.random.default_rng(0).random((60_000, target.size)))
    logs = np.array([target.log_likelihood(x, np) for x in draws])
    assert_mean(np.exp(logs - target.log_evidence()), 1)


def test_a_run_is_far_off_only_if_it_claims_to_be_ok():
    outcomes = [Outcome(0.1, 0.1, 10), Outcome(0.6, 0.1, 20), Outcome(math.inf, 0.1, 30, False)]
    summary = summarise(outcomes, 0.0, [])
    assert (summary.ok, summary.covered, summary.ok_and_far_off, summary.calls) == (2, 1, 1, 20)
