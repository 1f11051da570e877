"""Ctrl-C, `max_seconds` and `Result.extend`: wherever a run is cut, its draws are the same."""

import signal
import threading
import time
import warnings
from unittest import mock

import numpy as np
import pytest

import mcjax
from mcjax.engine import driver
from mcjax.engine.draws.kept import DrawStore
from mcjax.engine.draws.thinning import Thinner
from mcjax.engine.execution import interruption
from mcjax.state import Transitions
from tests.engine.long_runs import assert_same, at, kinds, press_ctrl_c, sample, small_steps

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")


@pytest.fixture(scope="module")
def unbroken():
    with warnings.catch_warnings(action="ignore"):
        return sample(num_draws=300)


@pytest.fixture
def jump(monkeypatch):
    """A function that puts the clock an hour ahead."""
    real = time.monotonic
    return lambda: monkeypatch.setattr(interruption.time, "monotonic", lambda: real() + 3600)


@pytest.mark.parametrize(("phase", "count"), [("warm-up", 1), ("warm-up", 11), ("sampling", 2)])
def test_ctrl_c_returns_what_there_is(unbroken, phase, count):
    with small_steps(), at(phase, count), pytest.warns(mcjax.DiagnosisWarning, match="Ctrl-C"):
        cut = sample(num_draws=300)
    assert kinds(cut)[0] == "interrupted"
    assert (cut.num_draws > 0) == (phase == "sampling")
    np.testing.assert_array_equal(cut.draws["a"], unbroken.draws["a"][:, : cut.num_draws])
    assert_same(cut.extend(), unbroken)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_stops_a_segment_that_would_last_for_hours():
    threads = threading.active_count()
    timer = threading.Timer(0.05, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    first = sample(num_draws=1, thin=10**10, num_warmup=20, max_seconds=1e-9)
    with mock.patch.object(DrawStore, "open", side_effect=lambda *_: timer.start()):
        cut = first.extend()
    timer.join()
    assert kinds(cut) == ["interrupted"]
    assert threading.active_count() <= threads


def test_ctrl_c_in_the_middle_of_a_commit_waits_for_it(unbroken, monkeypatch):
    commit = DrawStore.commit
    with small_steps(), monkeypatch.context() as patch:
        patch.setattr(DrawStore, "commit", lambda *args: (commit(*args), press_ctrl_c()))
        cut = sample(num_draws=300)
    assert 0 < cut.num_draws < 300
    assert_same(cut.extend(), unbroken)


def test_a_long_run_is_judged_in_haste(monkeypatch):
    monkeypatch.setattr(driver, "QUICK_VALUES", 100)
    with small_steps(), at("sampling", 6):
        cut = sample(num_draws=10_000)
    assert kinds(cut) == ["interrupted"]
    assert "not judged" in cut.diagnosis.notes[-1]


@pytest.mark.parametrize("phase", ["warm-up", "sampling"])
def test_max_seconds_holds_and_loses_nothing(unbroken, jump, phase):
    with small_steps(), at(phase, 3, jump):
        cut = sample(num_draws=300, max_seconds=600)
    assert kinds(cut)[0] == "out_of_time"
    assert (cut.num_draws > 0) == (phase == "sampling")
    assert_same(cut.extend(), unbroken)


def test_max_seconds_holds_inside_a_segment(monkeypatch):
    monkeypatch.setattr(interruption, "GRACE_SECONDS", 0)
    sample(num_draws=1)
    assert kinds(sample(num_draws=1, thin=10**10, num_warmup=20, max_seconds=0.5)) == [
        "out_of_time"
    ]


def test_sampling_works_off_the_main_thread(unbroken):
    results = []
    thread = threading.Thread(target=lambda: results.append(sample(num_draws=300)))
    thread.start()
    thread.join()
    assert_same(results[0], unbroken)


def test_extend_leaves_the_old_result_intact(unbroken):
    before = unbroken.draws["a"].copy()
    longer = unbroken.extend(50)
    assert (unbroken.num_draws, longer.num_draws) == (300, 350)
    assert longer.num_warmup == unbroken.num_warmup
    assert_same(unbroken.extend(7).extend(43), longer)
    np.testing.assert_array_equal(unbroken.draws["a"], before)
    np.testing.assert_array_equal(longer.draws["a"][:, :300], before)


def test_extend_doubles_by_default_or_reaches_an_ess(unbroken):
    assert unbroken.extend().num_draws == 600
    assert unbroken.extend(target_ess=20_000).summary()["ess_tail"].min() >= 20_000
    assert unbroken.extend(target_ess=10).num_draws == 300
    with pytest.raises(mcjax.ArgumentError, match="contradict"):
        unbroken.extend(10, target_ess=10)


def test_thinning_keeps_every_nth_transition():
    every, thinned = (sample(num_draws=600 // thin, thin=thin) for thin in (1, 3))
    np.testing.assert_array_equal(thinned.draws["s"], every.draws["s"][:, 2::3])
    assert thinned.num_evaluations == every.num_evaluations


@pytest.mark.parametrize(("thin", "chunk"), [(3, 4), (10, 4), (4, 60)])
def test_a_kept_draw_reports_the_divergences_since_the_last(thin, chunk):
    diverging = np.random.default_rng(0).random((60, 50)) < 0.1
    info = {"diverging": diverging, "_private": diverging}
    record = Transitions(np.zeros((60, 50, 1)), np.zeros((60, 50)), None, info)
    thinner = Thinner(np.asarray, thin)
    kept = [
        thinner(slice(0, 50), i, record.draws(slice(i, i + chunk))) for i in range(0, 60, chunk)
    ]
    found = np.concatenate([arrays["diverging"] for arrays in kept if arrays])
    np.testing.assert_array_equal(found, diverging.reshape(-1, thin, 50).any(1))
    assert "_private" not in kept[-1]
