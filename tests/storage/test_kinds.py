"""What release 0.1.0 saved for each kind of kernel and metric opens whole and goes on.

Never write these files again: mend the reader. Beside those of `kinds.CALLS` there are:

    superchains.npz   "dense", with 130 chains of 2 draws
    accelerator.npz   "dense", under MCJAX_PLAN=accelerator
    warming.npz       "random_walk", interrupted in warm-up
    result.pickle     "random_walk", pickled

"delayed_rejection" was run with 16 chains and key 0. It has a transport map and a low-rank metric.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest

import mcjax
from tests.assertions import assert_chain_mean
from tests.storage.kinds import CALLS, MEAN, SIZES

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
FILES = Path(__file__).parent / "version_1" / "kinds"
CALL_OF = {name: name for name in CALLS} | {"superchains": "dense", "accelerator": "dense"}
QUICK = "low_rank", "delayed_rejection", "gibbs_kernels", "own"


@pytest.mark.parametrize("name", CALL_OF)
def test_it_opens_whole(name):
    result = mcjax.load(FILES / f"{name}.npz")
    with np.load(FILES / f"{name}.npz") as plain:
        stats = {x.removeprefix("stats/"): plain[x] for x in plain if x.startswith("stats/")}
        np.testing.assert_array_equal(result.draws, plain["draws/x"], strict=True)
        np.testing.assert_array_equal(result.summary()["mean"], plain["summary/mean"])
    np.testing.assert_equal(result.stats, stats)


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CALL_OF]
)
def test_it_goes_on_with_its_tuning(name):
    old = mcjax.load(FILES / f"{name}.npz")
    longer = old.extend(500, **CALLS[CALL_OF[name]])
    np.testing.assert_array_equal(longer.draws[:, : old.num_draws], old.draws)
    assert (longer.num_warmup, longer.stats.keys()) == (old.num_warmup, old.stats.keys())
    assert longer.acceptance_rate > 0.15
    assert_chain_mean(longer.draws, MEAN)


def test_a_result_from_warm_up_warms_up_again():
    result = mcjax.load(FILES / "warming.npz").extend(**CALLS["random_walk"])
    assert "Warm-up began again" in result.diagnosis.notes[0]
    np.testing.assert_array_equal(result.draws, mcjax.sample(**CALLS["random_walk"], **SIZES).draws)


def test_a_pickled_result_opens_and_goes_on():
    old = pickle.loads((FILES / "result.pickle").read_bytes())
    longer = old.extend(1000, **CALLS["random_walk"])
    np.testing.assert_array_equal(longer.draws[:, :4], old.draws)
    assert_chain_mean(longer.draws, MEAN)
