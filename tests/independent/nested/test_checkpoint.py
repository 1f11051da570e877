import math
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mcjax
from mcjax import ArgumentError, DiagnosisWarning, StorageError
from mcjax.independent.nested.joint import Joint, OutOfTimeError
from mcjax.independent.nested.run import Course
from mcjax.storage.folder import Folder
from tests.independent.assertions import kinds
from tests.independent.nested.examples import run

KILLED = """
import os, signal, sys
import jax
jax.config.update("jax_enable_x64", True)
from mcjax.independent.nested import checkpoint, run as course
from tests.independent.nested.examples import run

checkpoint.SHORTEST_WAIT = checkpoint.WAIT_PER_COST = 0
after = course.Course.after
def fatal(self, stage):
    return os.kill(os.getpid(), signal.SIGKILL) if stage.num_steps == 9 else after(self, stage)
course.Course.after = fatal
run(checkpoint=sys.argv[1])
"""


@pytest.fixture(scope="module")
def whole():
    return run()


def assert_same(result, whole):
    assert np.array_equal(result.draws, whole.draws)
    assert result.log_evidence.value == whole.log_evidence.value
    assert result.num_evaluations == whole.num_evaluations


def stop_when(monkeypatch, condition, error):
    after = Course.after

    def stopping(self, stage):
        later = after(self, stage)
        if condition(stage):
            raise error
        return later

    monkeypatch.setattr(Course, "after", stopping)


@pytest.mark.slow_cases("*", but=["weighing"])
@pytest.mark.parametrize(
    "condition",
    [
        lambda stage: stage.num_steps == 4,
        lambda stage: len(stage.found) == 2,
        lambda stage: stage.weighing and stage.weighing.draws.num_points,
    ],
    ids=["searching", "between", "weighing"],
)
def test_a_run_that_is_out_of_time_says_so_and_goes_on(condition, whole, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        stop_when(patch, condition, OutOfTimeError)
        with pytest.warns(DiagnosisWarning, match="max_seconds"):
            early = run(checkpoint=tmp_path)
    assert kinds(early) == ["out_of_time"]
    assert early.draws.shape == whole.draws.shape
    assert_same(run(checkpoint=tmp_path), whole)


def test_max_seconds_ends_a_run_after_its_first_draws():
    with pytest.warns(DiagnosisWarning, match="max_seconds"):
        result = run(max_seconds=1e-9)
    assert (result.num_evaluations, result.log_evidence.stderr, result.modes) == (256, math.inf, ())


@pytest.mark.slow
def test_ctrl_c_keeps_the_work(whole, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        stop_when(patch, lambda stage: stage.num_steps == 7, KeyboardInterrupt)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path)
    with Folder(tmp_path).head() as head:
        assert head.header["stage"]["fields"]["num_steps"] == 7
    assert_same(run(checkpoint=tmp_path), whole)


@pytest.mark.slow
def test_a_killed_run_goes_on(whole, tmp_path):
    root = Path(__file__).parents[3]
    ended = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=root, check=False)
    assert ended.returncode == -signal.SIGKILL
    with Folder(tmp_path).head() as head:
        assert head.header["stage"]["fields"]["num_steps"] == 9
    assert_same(run(checkpoint=tmp_path), whole)


def test_a_finished_run_is_read_or_extended_but_only_by_the_same_call(tmp_path, monkeypatch):
    first = run(checkpoint=tmp_path)
    monkeypatch.setattr(Joint, "from_prior", lambda *_: pytest.fail("It searched again."))
    assert_same(run(checkpoint=tmp_path), first)
    assert run(checkpoint=tmp_path, target_ess=3 * first.ess).ess >= 3 * first.ess
    changes = {"key was": {"key": 1}, "log_likelihood gave": {"offset": 0.5}}
    for message, change in changes.items():
        with pytest.raises(ArgumentError, match=message):
            run(checkpoint=tmp_path, **change)
    with pytest.raises(StorageError, match="nested_sample"):
        mcjax.load(tmp_path)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(StorageError, match="notes.txt"):
        run(checkpoint=tmp_path)
    assert [x.name for x in tmp_path.iterdir()] == ["notes.txt"]
