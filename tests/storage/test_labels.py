"""A model's labels name the scalars of its result, and survive in a file."""

import dataclasses
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcjax
from mcjax.plots.panels import choose
from mcjax.storage.labels import Labels
from mcjax.target.layout import Layout
from tests.regression import Y, fit

DAYS = pd.date_range("2020-03-28", periods=2, freq="2D")
COORDS = {
    "text": ("level", "slope"),
    "numbers": (308, 309),
    "tuples": (("a", 1), ("b", 2)),
    "datetime64": tuple(DAYS.to_numpy()),
    "timestamps": tuple(DAYS),
    "zoned": tuple(DAYS.tz_localize("Europe/Oslo")),
    "periods": tuple(DAYS.to_period("D")),
    "dates": (datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)),
}


def labelled(terms=COORDS["text"], **others):
    dims = {"beta": ["term"], "y": ["row"], "../x": ["row"]}
    data = {"y": Y}, {"../x": np.arange(12), "scale": np.array(2.0)}
    return dataclasses.replace(fit(), _labels=Labels(dims, {"term": terms}, *data, **others))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ((308, 309), ["308", "309"]),
        (("0", "1"), ["0", "1"]),
        ((1, 2), ["'1'", "'2'"]),
        (("a", "a"), ["0", "1"]),
        (("a", "b", "c"), ["0", "1"]),
        (COORDS["timestamps"], ["2020-03-28", "2020-03-30"]),
        (COORDS["dates"], ["2020-01-01", "2020-01-02"]),
    ],
    ids=["numbers", "indices", "misleading", "repeated", "too many", "timestamps", "dates"],
)
def test_labels_stand_in_names(labels, expected):
    layout = Layout.of({"s": 0.0, "w": np.zeros((2, 1))})
    names = Labels({"w": ["row", "other"]}, {"row": labels}, {}, {}).names(layout)
    assert names == ["s", *(f"w[{x}, 0]" for x in expected)]


def test_a_row_is_found_by_its_label_and_by_its_index():
    summary, plain = labelled().summary(), fit().summary()
    assert summary.labels == ("beta[level]", "beta[slope]")
    assert "beta[slope]" in repr(summary)
    for table in (summary, summary["beta"], pickle.loads(pickle.dumps(summary))):
        assert table["beta[slope]"] == table["beta[1]"] == table.row("beta[1]") == plain["beta[1]"]
        assert "beta[1]" in table


def test_labels_change_no_name_that_a_program_reads():
    summary, plain = labelled().summary(), fit().summary()
    assert summary.names == (*summary,) == plain.labels == ("beta[0]", "beta[1]")
    assert summary.to_dict() == plain.to_dict()
    assert summary.to_pandas().equals(plain.to_pandas())


def test_a_label_never_passes_for_the_index_of_another_row():
    summary, plain = labelled((1, 2)).summary(), fit().summary()
    assert (summary["beta['1']"], summary["beta[1]"]) == (plain["beta[0]"], plain["beta[1]"])


@pytest.mark.parametrize("name", ["beta[slope]", "beta[1]"])
def test_plots_show_labels(name):
    ((title, draws),) = choose(labelled(), name).items()
    assert title == "beta[slope]"
    np.testing.assert_array_equal(draws, fit().draws["beta"][..., 1])


@pytest.mark.parametrize("kind", COORDS)
def test_a_saved_result_has_the_same_names_and_tree(kind, tmp_path):
    result = labelled(COORDS[kind], attrs={"made_by": "a model"})
    result.save(tmp_path / "run.npz")
    loaded = mcjax.load(tmp_path / "run.npz")
    assert loaded.summary().labels == result.summary().labels
    assert loaded.to_datatree().identical(result.to_datatree())
    assert loaded.to_datatree()["observed_data"]["y"].dims == ("row",)


def test_other_objects_are_stored_as_text(tmp_path):
    labelled(tuple(pd.interval_range(0, 2))).save(tmp_path / "run.npz")
    assert mcjax.load(tmp_path / "run.npz").summary().labels == ("beta[(0, 1]]", "beta[(1, 2]]")


def test_a_model_can_say_that_its_evidence_is_not_to_be_trusted(tmp_path):
    problems = (mcjax.Problem("improper", "beta", "it lacks a constant.", "Add it."),)
    result = labelled(evidence_problems=problems)
    with pytest.warns(mcjax.DiagnosisWarning, match="lacks a constant"):
        assert not result.log_evidence(key=0).diagnosis.ok
    result.save(tmp_path / "run.npz")
    assert mcjax.load(tmp_path / "run.npz")._labels.evidence_problems == problems


def test_a_function_gives_the_group_log_prior():
    tree = labelled().to_datatree(log_prior=lambda p: {"beta": -(p["beta"] ** 2) / 2})
    terms = tree["log_prior"]["beta"].sel(term="slope") + stats.norm.logpdf(0)
    np.testing.assert_allclose(terms, stats.norm.logpdf(fit().draws["beta"][..., 1]))
    assert [*fit().to_datatree(log_prior=lambda p: p["beta"].sum())["log_prior"]] == ["total"]


def test_a_prior_that_fails_does_not_cost_the_draws(tmp_path):
    with pytest.warns(UserWarning, match="log_prior is left out: division"):
        dataclasses.replace(fit(), _prior=lambda: 1 / 0).save(tmp_path / "run.npz")
    assert "log_prior" not in mcjax.load(tmp_path / "run.npz").to_datatree()
