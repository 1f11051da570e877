"""Files of format version 1, which every later release must open and go on from.

They were written once, by the calls below. Never write them again: mend the reader.

    saved.npz     sample(logdensity, INIT, **CALL).save(...)
    streamed.npz  the same with keep_draws=False, and then deflated to keep it small
    finished/     the same with checkpoint=..., in two chunks
    warming/      the same, interrupted in warm-up by release 0.1.0.dev0
    warped.npz    sample(funnel, np.zeros(3), **WARPED_CALL).save(...), with a transport map
"""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from tests.assertions import assert_chain_mean, assert_within_errors
from tests.engine.long_runs import assert_same, kinds

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
FILES = Path(__file__).parent / "version_1"
INIT = {"mu": np.zeros(2), "rate": 1.0}
MODEL = {
    "data": {"centre": np.array([3.0, -1.0])},
    "constraints": {"rate": mcjax.constraints.positive},
}
CALL = {"key": 7, "num_chains": 8, "num_draws": 10, **MODEL}
WARPED_CALL = {"key": 0, "num_chains": 8, "num_draws": 10}


def logdensity(x, data):
    return -((x["mu"] - data["centre"]) ** 2).sum() / 2 + 3 * jnp.log(x["rate"]) - x["rate"]


def funnel(x):
    return -(x[0] ** 2) / 8 - x[0] - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2


def assert_right(result):
    assert_chain_mean(result.draws["mu"], [3, -1])
    assert_chain_mean((result.draws["rate"] - 4) ** 2, 4)


@pytest.mark.parametrize("name", ["saved.npz", "finished"])
def test_it_opens_whole(name):
    result = mcjax.load(FILES / name)
    with np.load(FILES / "saved.npz") as plain:
        np.testing.assert_array_equal(result.draws["mu"], plain["draws/mu"], strict=True)
        np.testing.assert_array_equal(result.stats["diverging"], plain["stats/diverging"])
        np.testing.assert_allclose(result.summary()["mean"], plain["summary/mean"])
    assert result.draws["rate"].shape == (8, 10)
    assert "low_ess" in kinds(result)
    assert 0 < result.acceptance_rate < 1 < result.num_warmup < result.num_evaluations


def test_a_saved_result_goes_on():
    old = mcjax.load(FILES / "saved.npz")
    longer = old.extend(2000, logdensity=logdensity, **MODEL)
    np.testing.assert_array_equal(longer.draws["mu"][:, :10], old.draws["mu"])
    assert longer.num_warmup == old.num_warmup
    assert_right(longer)


def test_a_transport_map_is_kept():
    longer = mcjax.load(FILES / "warped.npz").extend(500, logdensity=funnel)
    log_variance = longer.draws[..., :1]
    assert_chain_mean(
        np.dstack([log_variance / 2, longer.draws[..., 1:] / np.exp(log_variance / 2)]) ** 2, 1
    )
    assert longer.stats["n_steps"].mean() < 5


def test_streaming_summaries_open_and_go_on():
    old = mcjax.load(FILES / "streamed.npz")
    np.testing.assert_allclose(old.summary()["sd"], mcjax.load(FILES / "saved.npz").summary()["sd"])
    table = old.extend(2000, logdensity=logdensity, **MODEL).summary()
    assert_within_errors(table["mean"], [3, -1, 4], table["mcse_mean"])


def test_a_finished_checkpoint_loads_and_goes_on(tmp_path):
    folder = shutil.copytree(FILES / "finished", tmp_path / "run")
    assert_same(
        mcjax.sample(logdensity, INIT, checkpoint=folder, **CALL), mcjax.load(FILES / "saved.npz")
    )
    assert_right(mcjax.sample(logdensity, INIT, checkpoint=folder, **CALL | {"num_draws": 2000}))
    assert mcjax.load(folder).num_draws == 2000


def test_another_releases_warm_up_is_redone_with_a_note(tmp_path):
    folder = shutil.copytree(FILES / "warming", tmp_path / "run")
    assert kinds(mcjax.load(folder)) == ["interrupted"]
    result = mcjax.sample(logdensity, INIT, checkpoint=folder, **CALL | {"num_draws": 2000})
    assert "Warm-up began again" in result.diagnosis.notes[0]
    assert_right(result)
