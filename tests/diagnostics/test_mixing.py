import numpy as np
import pytest

from mcjax import ArgumentError
from mcjax import diagnostics as d
from tests.assertions import assert_mean
from tests.diagnostics.series import ar1


def test_tied_ranks_are_averaged():
    assert d.rhat(ar1((4, 1000), 0) > 0.5) < 1.01
    assert d.rhat(np.tile([0, 1], (4, 500))) < 1.01


def test_frozen_chains_disagree():
    assert d.rhat(np.repeat(ar1((8, 1), 0), 100, axis=1)) > 100


def test_short_stationary_chains_fail_split_rhat_and_pass_nested():
    draws = ar1((1024, 10, 3), 0.8)
    assert np.all(d.rhat(draws) > 1.2)
    assert np.all(d.nested_rhat(draws, 8) < 1.02)


def test_nested_rhat_from_one_draw_has_its_null_value():
    # B / W is an F ratio on (7, 248) degrees of freedom, over the 32 chains of a superchain.
    values = d.nested_rhat(ar1((256, 1, 500), 0), 8, rank_normalise=False)
    assert_mean(values**2 - 1, 248 / 246 / 32)


@pytest.mark.parametrize("num_draws", [1, 2, 9])
def test_nested_rhat_sees_a_superchain_of_another_location_or_scale(num_draws):
    draws = ar1((512, num_draws, 2), 0.5)
    draws[:128] = draws[:128] * [1, 5] + [2, 0]
    assert np.all(d.nested_rhat(draws, 4) > 1.1)


def test_labels_may_come_in_any_order():
    draws, order = ar1((12, 6), 0.5), np.random.default_rng(0).permutation(12)
    labels = np.repeat(["c", "a", "b"], 4)
    shuffled = d.nested_rhat(draws[order], superchain_ids=labels[order])
    assert shuffled == pytest.approx(d.nested_rhat(draws, 3))


def test_one_draw_in_each_superchain_says_nothing():
    assert np.isnan(d.nested_rhat(ar1((4, 1), 0), 4))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"num_superchains": 1},
        {"num_superchains": 3},
        {"num_superchains": [0, 0, 1, 1]},
        {"superchain_ids": [0, 1]},
        {"superchain_ids": [0, 0, 0, 1]},
        {"num_superchains": 2, "superchain_ids": [0, 0, 1, 1]},
    ],
)
def test_bad_groups_are_refused(settings):
    with pytest.raises(ArgumentError, match="superchain"):
        d.nested_rhat(ar1((4, 10), 0), **settings)
