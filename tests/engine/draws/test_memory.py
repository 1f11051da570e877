"""What cannot fit is refused or stopped, and with a checkpoint the draws may exceed memory."""

import shutil
import tracemalloc
import types
from unittest import mock

import numpy as np
import pytest

import mcjax
from mcjax.engine.draws import kept
from mcjax.engine.execution.executor import Executor
from tests.assertions import assert_within_errors
from tests.engine.long_runs import (
    MEAN,
    SD,
    assert_same,
    at,
    flat,
    kinds,
    sample,
    small_steps,
)

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
WAYS_OUT = "thin=.*track=.*keep_draws=False.*checkpoint="


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"num_chains": 1e5, "num_draws": 1e8}, f"would take 640.0 TB.*{WAYS_OUT}"),
        ({"target_ess": 1e14}, WAYS_OUT),
        ({"num_chains": 1e13, "keep_draws": False}, "smaller num_chains"),
    ],
)
def test_what_cannot_fit_is_refused_before_any_work(monkeypatch, request_, message):
    monkeypatch.delattr(Executor, "evaluate")
    with pytest.raises(mcjax.ArgumentError, match=message):
        sample(**request_)


def test_what_cannot_fit_the_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=1e6))
    with pytest.raises(mcjax.ArgumentError, match=r"has room for 1\.0 MB.*thin="):
        sample(num_draws=10_000, checkpoint=tmp_path / "new")


def test_an_extension_that_cannot_fit_is_refused():
    with pytest.raises(mcjax.ArgumentError, match=WAYS_OUT):
        sample(num_draws=10).extend(1e14)


@pytest.mark.parametrize("goal", [{"num_draws": 1e14}, {"target_ess": 1e14}])
def test_with_max_seconds_a_huge_goal_grows_as_it_goes(goal):
    with small_steps(), at("sampling", 3):
        result = sample(num_chains=16, max_seconds=600, **goal)
    assert kinds(result)[0] == "interrupted"
    assert result.num_draws > 0


def test_a_run_that_outgrows_memory_stops_and_names_the_ways_out(monkeypatch):
    monkeypatch.setenv("MCJAX_MEMORY", "1e6")
    with pytest.warns(mcjax.DiagnosisWarning, match=WAYS_OUT):
        result = sample(num_chains=16, target_ess=10_000)
    assert kinds(result)[0] == "out_of_memory"
    assert 0 < sum(x.nbytes for x in [flat(result.draws), *result.stats.values()]) < 1e6


def test_with_a_checkpoint_the_draws_may_exceed_memory(tmp_path, monkeypatch):
    exact = sample(num_draws=3000)
    exact_table, exact_square = exact.summary(), exact.expectation(lambda x: x["s"] ** 2)
    monkeypatch.setenv("MCJAX_MEMORY", "1e6")
    result = sample(num_draws=3000, checkpoint=tmp_path)
    for large in result, mcjax.load(tmp_path):
        assert_same(large, exact)
        base = large.draws["a"]
        while not isinstance(base, np.memmap):
            base = base.base
    assert result.diagnosis.ok
    table, square = result.summary(), result.expectation(lambda x: x["s"] ** 2)
    np.testing.assert_allclose(table["mean"], exact_table["mean"], rtol=1e-12)
    assert_within_errors(table["sd"], SD, table["mcse_sd"])
    assert square.value == pytest.approx(exact_square.value, rel=1e-12)
    assert_within_errors(square.value, MEAN[2] ** 2 + SD[2] ** 2, square.stderr)


def test_a_long_run_is_judged_by_streaming_unless_it_has_a_target(monkeypatch):
    monkeypatch.setattr(kept, "STREAMED_DRAWS", 100)
    with mock.patch.object(kept, "measure", wraps=kept.measure) as measure:
        assert "low_ess" in kinds(sample(num_draws=10))
        assert sample(num_draws=2000).diagnosis.ok
        measure.assert_not_called()
        sample(target_ess=1000)
        measure.assert_called()


def test_without_draws_memory_does_not_grow():
    def peak(result, num_draws):
        tracemalloc.start()
        try:
            result.extend(num_draws)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    with small_steps(1000):
        first = sample(num_draws=2000, keep_draws=False)
        assert peak(first, 30_000) < 1.5 * peak(first, 3000)


@pytest.mark.parametrize("text", ["lots", "-1", "inf"])
def test_a_malformed_limit_is_refused(monkeypatch, text):
    monkeypatch.setenv("MCJAX_MEMORY", text)
    with pytest.raises(mcjax.ArgumentError, match="MCJAX_MEMORY"):
        sample()
