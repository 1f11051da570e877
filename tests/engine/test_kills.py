"""A run that is killed, again and again, ends with the draws of one that never was."""

import signal

import numpy as np
import pytest

import mcjax
from tests.engine.long_runs import assert_same, finish, sample, start_job

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    "phases",
    [
        ["warm-up", "sampling", "writing"],
        ["writing", *["warm-up"] * 5, *["sampling", "writing"] * 7],
    ],
    ids=["3 kills", "20 kills"],
)
def test_kills_cost_no_draw(tmp_path, phases):
    call, rng = {"target_ess": 3000 * len(phases), "num_chains": 16}, np.random.default_rng()
    kills, stored = [], []
    for phase in phases:
        count = rng.integers(*{"warm-up": (4, 16), "sampling": (2, 4), "writing": (5, 14)}[phase])
        kills.append((phase, int(count), rng.choice([0, rng.uniform(0, 0.003)])))
        job = start_job(calls=[call | {"checkpoint": tmp_path}], kill=kills[-1])
        finish(job, code=-signal.SIGKILL)
        stored.append(mcjax.load(tmp_path).num_draws)
    print("killed at", kills, "with", stored, "draws stored")
    assert stored == sorted(stored)
    assert stored[0] == 0 < stored[-1]

    finish(start_job(calls=[call | {"checkpoint": tmp_path}]))
    resumed, unbroken = mcjax.load(tmp_path), sample(**call)
    assert_same(resumed, unbroken)
    assert resumed.diagnosis == unbroken.diagnosis
    assert {path.suffix for path in tmp_path.iterdir()} == {".npz", ".lock"}
