"""Chains sharded over four CPU devices, in a process that was started with so many."""

import jax
import numpy as np
import pytest

import mcjax
from tests.engine.long_runs import assert_right, assert_same, finish, flat, sample, start_job

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
FOUR = {"JAX_NUM_CPU_DEVICES": "4"}
ODD = {"num_chains": 37, "num_draws": 400}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    calls = [
        ODD | {"save": folder / "four"},
        ODD | {"checkpoint": folder / "moved", "ctrl_c": (0, "sampling", 3)},
        ODD | {"checkpoint": folder / "moved", "devices": [1, 2, 3]},
        {"num_chains": 1, "num_draws": 50, "kernel": "random_walk", "save": folder / "one"},
    ]
    return folder, finish(start_job(FOUR, calls=calls))[0]["calls"]


def test_any_number_of_chains_is_sharded_and_right(job):
    folder, reports = job
    assert reports[0] == {"devices": [0, 1, 2, 3], "communicates": False}
    values = flat(mcjax.load(folder / "four-0.npz").draws)
    assert values.shape == (37, 400, 3)
    assert len(np.unique(values[:, -1, 0])) == 37
    assert_right(values)
    assert mcjax.load(folder / "one-0.npz").draws["s"].shape == (1, 50)


def test_adaptation_pools_across_devices(job):
    step_size = mcjax.load(job[0] / "four-0.npz").stats["step_size"]
    assert (step_size == step_size[0]).all()


def test_a_run_resumes_on_other_devices_with_the_same_draws(job):
    folder, reports = job
    assert reports[2]["devices"] == [1, 2, 3]
    assert_same(mcjax.load(folder / "moved"), mcjax.load(folder / "four-0.npz"))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["hmc", "nuts"])
def test_the_accelerator_plan_is_sharded_too(tmp_path, kernel):
    call = {"num_chains": 1001, "num_draws": 20, "kernel": kernel, "save": tmp_path / "wide"}
    (report,) = finish(start_job(FOUR | {"MCJAX_PLAN": "accelerator"}, calls=[call]))
    assert report["calls"] == [{"devices": [0, 1, 2, 3], "communicates": False}]
    assert_right(flat(mcjax.load(tmp_path / "wide-0.npz").draws))


@pytest.mark.parametrize("devices", [4, [], "cpu", [0, 1]])
def test_what_is_not_a_device_is_refused(devices):
    with pytest.raises(mcjax.ArgumentError, match="devices is .* jax.devices"):
        sample(devices=devices)


def test_the_default_device_can_be_named():
    assert_same(sample(num_draws=20, devices=jax.devices()[0]), sample(num_draws=20))
