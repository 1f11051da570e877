"""Checkpoints, interruptions, devices and hosts."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import mcjax
from mcjax import ArgumentError, DiagnosisWarning, StorageError
from mcjax.engine.many import driver, warmup
from tests.engine.many.models import NORMAL, kinds, normal, normal_data

slow = pytest.mark.slow
PRELUDE = """
import sys, jax
jax.config.update("jax_enable_x64", True)
{}
import mcjax
from tests.engine.many.models import NORMAL, normal, normal_data
"""


def spawn(script, *arguments, before=""):
    command = [sys.executable, "-c", PRELUDE.format(before) + script, *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[3])


@pytest.fixture
def begun(monkeypatch):
    """The indices of the data sets whose chains are started."""
    indices, begin = [], warmup.begin

    def spy(slots, rows):
        indices.extend(slots.stack.indices[rows].tolist())
        return begin(slots, rows)

    monkeypatch.setattr(warmup, "begin", spy)
    return indices


def test_ctrl_c_keeps_what_is_finished_and_the_same_call_goes_on(
    results, y, tmp_path, monkeypatch, begun
):
    options = {"key": 0, "data": y, "checkpoint": tmp_path, **NORMAL}
    with monkeypatch.context() as patch, pytest.warns(DiagnosisWarning, match="Ctrl-C"):  # noqa: PT031
        patch.setattr("mcjax.engine.many.queue.MAX_CALLS", 1)
        patch.setattr(
            driver.Progress,
            "show",
            lambda _, phase, *__: phase == "sampling" and signal.raise_signal(signal.SIGINT),
        )
        cut = mcjax.sample_many(normal, **options)
    left = np.flatnonzero(~cut.ok).tolist()
    assert 0 < len(left) < len(y)
    assert kinds(cut[left[0]]) == ["interrupted"]
    with pytest.warns(DiagnosisWarning, match="had not been finished"):
        np.testing.assert_array_equal(mcjax.load(tmp_path).ok, cut.ok)

    begun.clear()
    resumed = mcjax.sample_many(normal, **options)
    assert sorted(begun) == left
    assert resumed.summary().to_dict() == results.summary().to_dict()

    changed = y.copy()
    changed[-1, -1] += 1
    for other in ({"data": changed}, {"key": 1}, {"target_ess": 2000}):
        with pytest.raises(ArgumentError, match="another call"):
            mcjax.sample_many(normal, **options | other)
    with pytest.raises(ArgumentError, match="logdensity"):
        mcjax.sample_many(lambda p, y: 2 * normal(p, y), **options)
    with pytest.raises(StorageError, match="checkpoint of sample_many"):
        mcjax.sample(normal, **options | {"data": y[0]})


def test_data_sets_that_run_out_of_time_are_not_ok(y):
    with pytest.warns(DiagnosisWarning, match="max_seconds"):
        results = mcjax.sample_many(normal, key=0, data=y, max_seconds=1e-6, **NORMAL)
    assert all(kinds(result) == ["out_of_time"] for result in results)


def test_a_folder_with_other_files_is_left_alone(y, tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(StorageError, match="notes.txt"):
        mcjax.sample_many(normal, key=0, data=y, checkpoint=tmp_path, **NORMAL)
    assert os.listdir(tmp_path) == ["notes.txt"]


def test_the_progress_bar_counts_data_sets(y, capsys):
    mcjax.sample_many(normal, key=0, data=y[:2], progress=True, **NORMAL)
    assert "0 data sets left" in capsys.readouterr().err


@slow
def test_a_killed_run_resumes_and_repeats_no_finished_data_set(tmp_path, begun):
    script = (
        "mcjax.sample_many(normal, key=0, data=normal_data(1000), checkpoint=sys.argv[1], **NORMAL)"
    )
    with spawn(script, tmp_path) as process:
        while process.poll() is None and len(list(tmp_path.glob("data-sets-*"))) < 2:
            time.sleep(0.01)
        process.kill()
    with pytest.warns(DiagnosisWarning):
        left = np.flatnonzero(~mcjax.load(tmp_path).ok).tolist()
    assert 0 < len(left) < 1000
    options = {"key": 0, "data": normal_data(1000), **NORMAL}
    resumed = mcjax.sample_many(normal, checkpoint=tmp_path, **options)
    assert sorted(begun) == left
    for old, new in zip(mcjax.sample_many(normal, **options), resumed, strict=True):
        np.testing.assert_equal(new.draws, old.draws)


@slow
def test_several_devices_give_the_same_draws(results, tmp_path):
    script = """
devices = jax.devices()[1:]
found = mcjax.sample_many(normal, key=0, data=normal_data(40, 6), devices=devices, **NORMAL)
found.save(sys.argv[1])
"""
    before = "jax.config.update('jax_num_cpu_devices', 3)"
    assert spawn(script, tmp_path / "many.npz", before=before).wait() == 0
    assert mcjax.load(tmp_path / "many.npz").summary().to_dict() == results.summary().to_dict()


@slow
def test_two_hosts_share_the_data_sets_and_both_get_all_results(results, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    before = (
        f"jax.distributed.initialize('{address}', 2, int(sys.argv[2]), "
        f"coordinator_bind_address='{address}', cluster_detection_method='deactivate')"
    )
    script = """
folder = sys.argv[1] + "/run"
found = mcjax.sample_many(normal, key=0, data=normal_data(40, 6), checkpoint=folder, **NORMAL)
found.save(f"{sys.argv[1]}/{sys.argv[2]}.npz")
"""
    processes = [spawn(script, tmp_path, index, before=before) for index in range(2)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for name in ("0.npz", "1.npz", "run"):
        assert mcjax.load(tmp_path / name).summary().to_dict() == results.summary().to_dict()
    firsts = [int(x.stem[-9:]) for x in (tmp_path / "run").glob("data-sets-from-*.npz")]
    assert {first % 2 for first in firsts} == {0, 1}, "each host writes every other data set"
