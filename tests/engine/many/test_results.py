"""What `sample_many` returns: its table, its files, and results that can go on."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import mcjax
from mcjax import DiagnosisWarning
from tests.assertions import assert_within_errors
from tests.engine.many.models import NORMAL, kinds, normal, normal_means

# It holds two data sets that are ok, one with a NaN, and one that was sampled by itself.
STORED = Path(__file__).parent / "version_1.npz"


def test_it_is_a_sequence_of_results(results):
    assert len(results) == len(list(results)) == 40
    assert all(type(result) is mcjax.Result for result in results[::13])
    np.testing.assert_array_equal(results[-1].draws["sigma"], results[np.int64(39)].draws["sigma"])
    assert "40 data sets of 2 scalars, 40 ok" in repr(results)
    with pytest.raises(IndexError):
        results[40]


def test_the_summary_stacks_those_of_the_data_sets(results):
    table, own = results.summary(), mcjax.diagnostics.summarise(results[7].draws["sigma"])
    assert table["data_set"].tolist() == np.arange(40).repeat(2).tolist()
    for column in own.columns:
        assert table.row("sigma")[column][7] == pytest.approx(own[column][0])
    assert table.to_dict()["q5"][7, "sigma"] == pytest.approx(own["q5"][0])
    header, first, *_ = repr(table).splitlines()
    assert (header.split()[:2], first.split()[:3]) == (["data_set", "ok"], ["mu", "0", "True"])


@pytest.mark.parametrize("way", ["save", "pickle"])
def test_a_copy_has_everything(results, tmp_path, way):
    if way == "save":
        results.save(tmp_path / "many.npz")
    copy = (
        mcjax.load(tmp_path / "many.npz") if way == "save" else pickle.loads(pickle.dumps(results))
    )
    assert copy.summary().to_dict() == results.summary().to_dict()
    for old, new in zip(results, copy, strict=True):
        np.testing.assert_equal((new.draws, new.stats), (old.draws, old.stats))
        assert (new.num_evaluations, new.diagnosis) == (old.num_evaluations, old.diagnosis)


def test_a_file_of_the_first_version_opens():
    with pytest.warns(DiagnosisWarning, match="data set 1"):
        stored = mcjax.load(STORED)
    assert stored.ok.tolist() == [True, False, True, False]
    assert kinds(stored[1]) == ["bad_data"]
    assert "modes" in kinds(stored[3])
    assert stored[2].draws.shape == stored[2].stats["lp"].shape == (8, 100)
    table = stored.summary()
    assert_within_errors(table["mean"][[0, 2]], [-0.5, 1 / 6], table["mcse_mean"][[0, 2]])


def test_the_data_tree_has_an_axis_for_the_data_set(results):
    pytest.importorskip("xarray")
    posterior = results.to_datatree(coords={"data_set": np.arange(100, 140)})["posterior"]
    assert posterior["sigma"].dims == ("chain", "draw", "data_set")
    np.testing.assert_array_equal(posterior["sigma"].sel(data_set=105), results[5].draws["sigma"])
    with pytest.warns(DiagnosisWarning):
        posterior = mcjax.load(STORED).to_datatree()["posterior"]
    assert posterior["x"].isnull().all(["chain", "draw"]).values.tolist() == [0, 1, 0, 0]
    assert posterior["ok"].values.tolist() == [True, False, True, False]


@pytest.mark.slow
def test_a_result_can_be_extended_and_saved_by_itself(results, y, tmp_path):
    old = results[5]
    old.save(tmp_path / "one.npz")
    model = {"logdensity": normal, "data": y[5], "constraints": NORMAL["constraints"]}
    for longer in (old.extend(2000), mcjax.load(tmp_path / "one.npz").extend(2000, **model)):
        assert (longer.num_draws, longer.num_warmup) == (old.num_draws + 2000, old.num_warmup)
        np.testing.assert_array_equal(longer.draws["sigma"][:, : old.num_draws], old.draws["sigma"])
        assert longer.acceptance_rate == pytest.approx(old.acceptance_rate, abs=0.03)
        estimate = longer.expectation()
        assert_within_errors(
            estimate.value["sigma"], normal_means(y[5])["sigma"], estimate.stderr["sigma"]
        )


@pytest.mark.slow
def test_a_result_is_not_extended_on_data_that_have_changed(y):
    buffer = y[:2].copy()
    results = mcjax.sample_many(normal, key=0, data=buffer, **NORMAL)
    buffer *= 2
    with pytest.raises(mcjax.ArgumentError, match="cannot be extended"):
        results[0].extend()
