"""How the default's tuner chooses among strategies, from made-up measurements."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from mcjax import kernels
from mcjax.geometry.unsuited import UnsuitedError
from mcjax.kernels.tuners.base import PROGRAM_WORK, Forecast
from mcjax.kernels.tuners.strategy import Strategy
from mcjax.kernels.tuners.trials import FIRST_STEPS, TrialTuner
from mcjax.state import State
from mcjax.target.layout import Layout

HEALTHY = np.ones(4, bool)
EVALUATION_WORK = 1e5


@dataclass
class Rival(Strategy):
    name = "a rival"

    asks: float = 1.0
    refusal: str = ""

    def price(self, incumbent, forecast):
        return self.asks

    def take_over(self, incumbent, window, healthy, forecast):
        LOOKS.append(self.asks)
        if self.refusal:
            raise UnsuitedError(self.refusal, is_final=self.refusal == "never")


LOOKS = []


def tuner_with(*rivals):
    LOOKS.clear()
    state = State(np.zeros((4, 2)), np.zeros(4), np.zeros((4, 2)))
    first = kernels.hmc().make_tuner(Layout.of(np.zeros(2)), state).incumbent
    first.end_search(HEALTHY)
    return TrialTuner.of(first, [Rival.beside(first, **x) for x in rivals])


def after_window(tuner, work, *, done=1.0, length=128, is_mixing=True):
    """The incumbent's place, after a window at whose rate sampling would take so many programs."""
    forecast = Forecast(
        **dict.fromkeys(["model", "evaluate"]),
        **{"draws": 1000, "error": 0.03, "evaluation_work": EVALUATION_WORK, "work_done": done},
        **{"length": length, "num_points": 4 * length, "autocorrelation_time": 2.0},
        **{"is_searching": False, "is_mixing": is_mixing, "in_lockstep": False, "can_refit": True},
        steps=work * PROGRAM_WORK / EVALUATION_WORK / 2000,
    )
    tuner.choose_moves(None, HEALTHY, forecast)
    return tuner.number


def test_a_run_that_will_soon_be_over_tries_nothing_and_says_nothing():
    tuner = tuner_with({})
    assert after_window(tuner, 1.5) == 0
    assert not LOOKS
    assert not tuner.notes


def test_a_trial_waits_until_enough_is_at_stake():
    tuner = tuner_with({"asks": 10 * PROGRAM_WORK})
    assert after_window(tuner, 15) == 0
    assert after_window(tuner, 30, length=16) == 0
    assert after_window(tuner, 30, length=16, done=10 * PROGRAM_WORK) == 0, "though it has waited"
    assert after_window(tuner, 15, done=10 * PROGRAM_WORK) == 0
    assert after_window(tuner, 15, done=10 * PROGRAM_WORK, is_mixing=False) == 1


def test_after_a_short_window_a_trial_waits_while_waiting_costs_little():
    tuner = tuner_with({})
    assert after_window(tuner, 100, length=32) == 0
    assert after_window(tuner, 100, length=32, done=PROGRAM_WORK / 10) == 1


def test_the_stake_is_what_a_trial_might_save_over_the_best_so_far():
    tuner = tuner_with({}, {"asks": 1.3 * PROGRAM_WORK})
    assert after_window(tuner, 4) == 1
    assert after_window(tuner, 7) == 1
    assert len(LOOKS) == 1


def test_a_short_window_in_which_chains_did_not_mix_counts_for_little():
    tuner = tuner_with({})
    assert after_window(tuner, 10, length=16, done=PROGRAM_WORK, is_mixing=False) == 1
    assert after_window(tuner, 100, is_mixing=False) == 1
    assert after_window(tuner, 200, is_mixing=False) == 0


def test_a_new_incumbent_takes_short_trajectories_for_one_window():
    tuner = tuner_with({})
    tuner.incumbent.spread = 1000.0
    assert after_window(tuner, 10) == 1
    assert tuner.tuning.extra.num_steps.max() == FIRST_STEPS
    tuner.is_new = False
    assert tuner.tuning.extra.num_steps.min() > FIRST_STEPS


def test_a_challenger_that_measures_far_worse_is_left_and_the_note_says_by_how_much():
    tuner = tuner_with({})
    assert after_window(tuner, 10) == 1
    assert after_window(tuner, 15) == 1
    assert after_window(tuner, 30) == 0
    assert after_window(tuner, 10) == 0
    assert tuner.notes == (
        "Warm-up chose HMC with a fitted metric. It left a rival, which took about 3 times the "
        "work for each effective draw.",
    )


def test_chains_that_did_not_mix_cannot_beat_chains_that_do():
    tuner = tuner_with({})
    assert after_window(tuner, 10, is_mixing=False) == 1
    assert after_window(tuner, 100) == 1
    assert "with which trajectories failed or the chains did not mix" in tuner.notes[0]
    assert after_window(tuner, 100, is_mixing=False) == 0


@pytest.mark.parametrize(("refusal", "looks"), [("it did not fit", 2), ("never", 1)])
def test_one_that_did_not_suit_looks_again_only_once_the_run_has_grown(refusal, looks):
    tuner = tuner_with({"refusal": refusal})
    for done in (1, 2, 3, 5):
        assert after_window(tuner, 10, done=done) == 0
    assert len(LOOKS) == looks
    assert f"It did not use a rival, as {refusal}." in tuner.notes[0]


def test_one_that_refuses_or_asks_too_much_gives_way_to_the_next():
    assert after_window(tuner_with({"refusal": "no"}, {"asks": math.inf}, {}), 10) == 3


def test_sampling_that_diverges_calls_for_a_trial_however_cheap_it_is():
    tried, work_left = np.eye(11)[0] * 1000, PROGRAM_WORK / 2
    tuner = tuner_with({})
    after_window(tuner, 0.1)
    assert not tuner._reconsider(tried, 0 * tried, work_left)
    assert tuner._reconsider(tried, tried / 20, work_left)


def test_slow_sampling_calls_for_more_warm_up_only_if_a_trial_is_left():
    counts = np.eye(11)[0] * 1000, np.zeros(11)
    tuner = tuner_with({})
    after_window(tuner, 1)
    assert not tuner._reconsider(*counts, work_left=PROGRAM_WORK)
    assert tuner._reconsider(*counts, work_left=10 * PROGRAM_WORK)
    tuner = tuner_with({"refusal": "not yet"})
    after_window(tuner, 10)
    assert not tuner._reconsider(*counts, work_left=15 * PROGRAM_WORK), "warm-up knew as much"
    tuner = tuner_with({"refusal": "never"})
    after_window(tuner, 10)
    assert not tuner._reconsider(*counts, work_left=math.inf)
