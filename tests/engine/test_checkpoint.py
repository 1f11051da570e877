"""`checkpoint=`: the same call again resumes, and nothing else may touch the folder."""

import errno
import os
import shutil
import warnings

import jax
import numpy as np
import pytest

import mcjax
from mcjax import kernels
from mcjax.engine.execution.executor import Executor
from mcjax.storage import archive
from mcjax.storage.folder import HEAD
from tests.engine.long_runs import (
    DATA,
    MODEL,
    assert_right,
    assert_same,
    at,
    contents,
    flat,
    kinds,
    logdensity,
    sample,
    small_steps,
)

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with small_steps(), warnings.catch_warnings(action="ignore"):
        return folder, sample(num_draws=200, checkpoint=folder)


@pytest.fixture
def finished(made, tmp_path):
    """A copy of a finished checkpoint, and its result."""
    return shutil.copytree(made[0], tmp_path / "copy"), made[1]


def fail():
    raise ZeroDivisionError


def draw_a(key, position, data):
    return data["mean"] + data["sd"] * jax.random.normal(key, (2,))


def with_gibbs(draw=draw_a):
    return kernels.gibbs({"a": draw, "s": kernels.random_walk()})


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def test_a_checkpoint_does_not_change_the_draws(made):
    assert_same(made[1], sample(num_draws=200))
    assert_same(made[1], mcjax.load(made[0]))


@pytest.mark.slow_cases("nuts", "gibbs")
@pytest.mark.parametrize(
    "changes",
    [
        {"num_chains": 70, "thin": 2},
        {"kernel": kernels.nuts()},
        {"kernel": with_gibbs()},
        slow({"kernel": kernels.tempered(kernels.hmc(), temperatures=[1, 2, 4])}),
        slow({"kernel": kernels.slice_sampler(), "track": lambda x: (x["s"] > 9, x["a"])}),
        slow({"starts": {"a": np.zeros((5, 2)), "s": np.arange(1.0, 6)}}),
    ],
    ids=["fanned out", "nuts", "gibbs", "tempered", "tracked", "starts"],
)
def test_a_run_resumes_after_exceptions_in_warm_up_and_in_sampling(tmp_path, changes):
    call = {"num_draws": 60, "num_warmup": 100} | changes
    for phase, count in ("warm-up", 20), ("sampling", 2):
        with small_steps(10), at(phase, count, fail), pytest.raises(ZeroDivisionError):
            sample(checkpoint=tmp_path, **call)
        stored = mcjax.load(tmp_path)
        assert stored.num_warmup > 0
        assert (stored.num_draws > 0) == (phase == "sampling")
    resumed, unbroken = sample(checkpoint=str(tmp_path), **call), sample(**call)
    assert_same(resumed, unbroken)
    assert resumed.diagnosis == unbroken.diagnosis


def test_streaming_summaries_resume_bit_for_bit(tmp_path):
    call = {"target_ess": 3000, "keep_draws": False}
    with small_steps():
        with at("sampling", 7):
            cut = sample(checkpoint=tmp_path, **call)
        assert mcjax.load(tmp_path).summary().to_dict() == cut.summary().to_dict()
        resumed, unbroken = sample(checkpoint=tmp_path, **call), sample(**call)
    assert cut.num_draws < resumed.num_draws
    assert resumed.summary().to_dict() == unbroken.summary().to_dict()


def test_a_finished_run_just_loads(finished, monkeypatch):
    (folder, result), before = finished, contents(finished[0])
    monkeypatch.delattr(Executor, "_run")
    again = sample(num_draws=200, checkpoint=folder, max_seconds=60)
    assert_same(again, result)
    assert again.diagnosis == result.diagnosis
    assert contents(folder) == before


def test_a_larger_goal_extends_the_run_and_changes_no_chunk(finished):
    folder, _ = finished
    chunks = {name: x for name, x in contents(folder).items() if name.startswith("draws")}
    longer = sample(num_draws=200, checkpoint=folder).extend(30)
    assert_same(mcjax.load(folder), longer)
    longest = sample(num_draws=260, checkpoint=folder)
    assert chunks.items() < contents(folder).items()
    assert "more draws than num_draws=10" in str(sample(num_draws=10, checkpoint=folder).diagnosis)

    before, branch = contents(folder), longer.extend(30)
    assert_same(branch, longest)
    assert "the new draws are not in it" in branch.diagnosis.notes[-1]
    assert contents(folder) == before


def test_a_loaded_checkpoint_extends_in_its_folder(finished):
    folder, _ = finished
    mcjax.load(folder).extend(10, logdensity=logdensity, **MODEL)
    assert mcjax.load(folder).num_draws == 210


def test_the_plan_is_kept_on_another_machine(tmp_path, monkeypatch, made):
    with small_steps(), at("warm-up", 12):
        sample(num_draws=200, checkpoint=tmp_path)
    monkeypatch.setenv("MCJAX_PLAN", "accelerator")
    assert_same(sample(num_draws=200, checkpoint=tmp_path), made[1])


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"key": 1}, "key"),
        ({"thin": 2}, r"thin \(was 1, is 2\)"),
        ({"num_chains": 5}, "num_chains"),
        ({"num_warmup": 5}, "num_warmup"),
        ({"keep_draws": False}, "keep_draws"),
        ({"init": {"a": np.ones(2), "s": 1.0}}, "init"),
        ({"init": {"a": np.zeros((1, 2)), "s": 1.0}}, "the position: a"),
        ({"data": DATA | {"sd": np.array([1.0, 3.000001])}}, r"data\['sd'\]"),
        ({"data": DATA | {"label": "new"}}, r"data\['label'\]"),
        ({"constraints": {"s": mcjax.constraints.greater_than(0.5)}}, "constraints: s"),
        ({"kernel": kernels.nuts()}, r"kernel \(was HMC, is NUTS\)"),
        ({"kernel": kernels.hmc(target_acceptance=0.9)}, "kernel.target_acceptance"),
        ({"track": lambda x: x["s"]}, "track"),
        ({"track": lambda x: x | {"s": 2 * x["s"]}}, "track"),
        ({"logdensity": lambda x, data: logdensity(x, data) - 1e-4 * x["s"]}, "logdensity"),
    ],
)
def test_another_run_is_refused_by_name(finished, changes, named):
    folder, before = finished[0], contents(finished[0])
    with pytest.raises(mcjax.StorageError, match=f"What differs: .*{named}"):
        sample(num_draws=300, checkpoint=folder, **changes)
    assert contents(folder) == before


def test_an_edited_conditional_is_refused(tmp_path):
    sample(num_draws=5, num_warmup=0, kernel=with_gibbs(), checkpoint=tmp_path)
    edited = with_gibbs(lambda key, position, data: 2 * draw_a(key, position, data))
    with pytest.raises(mcjax.StorageError, match="the code of kernel"):
        sample(num_draws=5, num_warmup=0, kernel=edited, checkpoint=tmp_path)


def test_a_rewritten_model_that_only_rounds_differently_is_accepted(finished):
    folder, result = finished
    again = sample(
        logdensity=lambda x, data: logdensity(x, data) / 3 * 3 + 1e-13,
        num_draws=200,
        checkpoint=folder,
    )
    assert_same(again, result)


@pytest.mark.parametrize("name", ["notes.txt", HEAD, "draws-0-5-chains-0-16.npz"])
def test_a_folder_of_the_users_own_files_is_refused(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(mcjax.StorageError, match=name):
        sample(checkpoint=tmp_path)
    assert contents(tmp_path) == {name: b"mine"}
    with pytest.raises(mcjax.StorageError, match="Pass a folder"):
        sample(checkpoint=tmp_path / name)
    with pytest.raises(mcjax.ArgumentError, match="checkpoint is True"):
        sample(checkpoint=True)


def test_a_running_job_can_be_read_but_not_joined(tmp_path, made):
    def meddle():
        before, running = contents(tmp_path), mcjax.load(tmp_path)
        assert kinds(running) == ["unfinished"]
        assert running.num_draws > 0
        np.testing.assert_array_equal(
            running.draws["s"], made[1].draws["s"][:, : running.num_draws]
        )
        with pytest.raises(mcjax.StorageError, match="Another run is writing"):
            sample(num_draws=200, checkpoint=tmp_path)
        assert contents(tmp_path) == before

    with small_steps(), at("sampling", 3, meddle):
        assert_same(sample(num_draws=200, checkpoint=tmp_path), made[1])


def test_a_full_disk_costs_no_earlier_chunk(tmp_path, monkeypatch, made):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with (
        monkeypatch.context() as patch,
        small_steps(),
        at("sampling", 3, lambda: patch.setattr(os, "fsync", full)),
        pytest.raises(mcjax.StorageError, match="No space left.*Nothing written earlier is lost"),
    ):
        sample(num_draws=200, checkpoint=tmp_path)
    assert mcjax.load(tmp_path).num_draws > 0
    assert {path.suffix for path in tmp_path.iterdir()} == {".npz", ".lock"}
    assert_same(sample(num_draws=200, checkpoint=tmp_path), made[1])


@pytest.mark.parametrize("which", [0, 2, HEAD])
def test_a_damaged_file_is_named_and_costs_no_earlier_chunk(finished, which):
    folder, result = finished
    path = folder / HEAD if which == HEAD else sorted(folder.glob("draws-*"))[which]
    path.write_bytes(path.read_bytes()[:-100])
    before = contents(folder)
    for use in (mcjax.load, lambda folder: sample(num_draws=200, checkpoint=folder)):
        with pytest.raises(mcjax.StorageError, match=f"{path.name} is damaged.*or delete it"):
            use(folder)
    assert contents(folder) == before

    path.unlink()
    left = mcjax.load(folder)
    assert kinds(left) == ["unfinished"]
    assert (left.num_draws > 0) == (which != 0)
    np.testing.assert_array_equal(left.draws["s"], result.draws["s"][:, : left.num_draws])
    assert_same(sample(num_draws=200, checkpoint=folder), result)
    assert_same(mcjax.load(folder), result)


def test_tuners_whose_fields_have_changed_warm_up_again(tmp_path, made):
    with small_steps(), at("warm-up", 12):
        sample(num_draws=200, checkpoint=tmp_path)
    with archive.reading(tmp_path / HEAD) as head:
        header, arrays = head.header, dict(head)
    header["resume"]["warmup"]["fields"]["tuner"]["fields"]["since removed"] = 1
    archive.write(tmp_path / HEAD, header, arrays)
    resumed = sample(num_draws=200, checkpoint=tmp_path)
    assert "Warm-up began again" in resumed.diagnosis.notes[0]
    assert_same(resumed, made[1])


def test_a_kernel_that_has_gained_settings_and_state_goes_on(finished):
    folder, old = finished
    with archive.reading(folder / HEAD) as head:
        header, arrays = head.header, dict(head)
    del header["resume"]["tuned"]["fields"]["tuning"]["fields"]["extra"]["fields"]["curvature"]
    header["resume"]["sampling"]["tuple"][0]["fields"]["state"]["fields"]["gradient"] = None
    archive.write(folder / HEAD, header, arrays)
    longer = sample(num_draws=2000, checkpoint=folder)
    np.testing.assert_array_equal(longer.draws["s"][:, :200], old.draws["s"])
    assert_right(flat(longer.draws))
