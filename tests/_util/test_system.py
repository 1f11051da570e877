"""Containers, file systems without locks, and Windows's refusal to rename an open file."""

import errno
import os
import subprocess
import sys
import types

import numpy as np
import pytest

import mcjax
from mcjax._util import containers, memory, threads
from mcjax.errors import BusyError
from mcjax.storage import archive
from mcjax.storage.folder import HEAD, Folder

LAYOUTS = {
    "version 2": (
        "0::/job/step",
        {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"},
    ),
    "version 1": (
        "3:cpu,cpuacct:/job",
        {"cpu/job/cpu.cfs_quota_us": "200000", "cpu/job/cpu.cfs_period_us": "100000"},
    ),
}


def sample(**options):
    return mcjax.sample(lambda x: -(x @ x) / 2, np.zeros(2), key=0, **options)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_container_gets_the_plan_of_its_own_cores(layout, tmp_path, monkeypatch):
    membership, files = LAYOUTS[layout]
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(containers, "GROUPS", tmp_path)
    monkeypatch.setattr(containers, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(threads, "_container_cores", threads._container_cores.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert threads.num_cores() == 2
    assert sample().num_chains == 16


def test_windows_is_asked_for_its_memory(monkeypatch):
    psutil = types.SimpleNamespace(virtual_memory=lambda: types.SimpleNamespace(total=12345))
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory._machine_limit.__wrapped__() == 12345


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


def test_a_second_writer_is_refused_without_locks(no_locks, tmp_path):
    with Folder(tmp_path).locked(), pytest.raises(BusyError):
        sample(checkpoint=tmp_path)
    assert sample(checkpoint=tmp_path).num_draws == mcjax.load(tmp_path).num_draws > 0


def test_a_dead_writer_holds_nothing_without_locks(no_locks, tmp_path):
    code = (
        "import filelock, os, sys; x = filelock.SoftFileLock(sys.argv[1]); x.acquire(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "mcjax.owner"], check=True)
    assert (tmp_path / "mcjax.owner").exists()
    assert sample(checkpoint=tmp_path).diagnosis.ok


@pytest.mark.parametrize("refusals", [3, np.inf])
def test_a_reader_that_holds_the_head_does_not_end_the_run(refusals, tmp_path, monkeypatch):
    replace, refused = os.replace, []

    def as_on_windows(source, target):
        if source.name == HEAD and source.exists() and len(refused) < refusals:
            refused.append(source)
            raise PermissionError(errno.EACCES, "The file is in use")
        replace(source, target)

    monkeypatch.setattr(archive, "READER_WAITS", (0,) * 5)
    monkeypatch.setattr(os, "replace", as_on_windows)
    result = sample(checkpoint=tmp_path)
    assert refused
    assert result.diagnosis.ok
    assert ("lacks the last draws" in str(result.diagnosis)) == (refusals == np.inf)
    monkeypatch.undo()
    np.testing.assert_array_equal(sample(checkpoint=tmp_path).draws, result.draws)
