import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mcjax import ArgumentError
from mcjax import diagnostics as d
from tests.diagnostics.series import ar1

DRAWS = ar1((4, 101, 4), 0.5) * [1, 10, 0.1, 1] + [0, 5, 100, 0]
NAMES = ["mu", "theta[0]", "theta[1]", "sd"]


@pytest.fixture(scope="module")
def summary():
    return d.summarise(DRAWS, NAMES)


def test_columns_hold_what_they_are_named_for(summary):
    expected = {
        "mean": DRAWS.mean((0, 1)),
        "sd": DRAWS.std((0, 1), ddof=1),
        **{f"q{q}": np.percentile(DRAWS, q, axis=(0, 1)) for q in (5, 50, 95)},
        "mcse_mean": d.mcse_mean(DRAWS),
        "mcse_sd": d.mcse_sd(DRAWS),
        "ess_bulk": d.ess_bulk(DRAWS),
        "ess_tail": d.ess_tail(DRAWS),
        "r_hat": d.rhat(DRAWS),
    }
    assert summary.columns == tuple(expected)
    for label, values in expected.items():
        assert_allclose(summary[label], values)


def test_nested_rhat_is_used_and_named(summary):
    nested = d.summarise(DRAWS, NAMES, 2)
    assert_allclose(nested["r_hat"], d.nested_rhat(DRAWS, 2))
    assert "nested" in repr(nested["theta"])
    assert "nested" in nested._repr_html_()
    assert "nested" not in repr(summary)


def test_rows_and_groups(summary):
    assert (len(summary), list(summary), summary.names) == (4, NAMES, tuple(NAMES))
    assert summary["mu"]["q5"] == summary["q5"][0] == summary.to_dict()["q5"]["mu"]
    assert summary.row("sd")["mean"] == summary["mean"][3]
    assert summary["theta"].names == ("theta[0]", "theta[1]")
    with pytest.raises(KeyError, match="Rows: mu"):
        summary["the"]


def test_it_cannot_be_changed_and_can_be_pickled(summary):
    before = summary.to_dict()
    summary["mean"][:] = 0
    assert pickle.loads(pickle.dumps(summary)).to_dict() == before


def test_to_pandas(summary):
    pytest.importorskip("pandas")
    assert summary.to_pandas().to_dict() == summary.to_dict()


def test_names_default_to_indices_and_must_fit():
    assert d.summarise(DRAWS.reshape(4, -1, 2, 2)).names[1] == "x[0, 1]"
    with pytest.raises(ArgumentError, match="names has 1"):
        d.summarise(DRAWS, ["mu"])
    with pytest.raises(ArgumentError, match="'mean'"):
        d.Summary(["mu"], {"mean": [1, 2]})


@pytest.mark.parametrize("shape", [(1, 1, 1), (4, 2, 1), (4, 10, 0), (4, 10, 40)])
def test_degenerate_draws_still_print(shape):
    summary = d.summarise(np.full(shape, 0.1))
    assert np.all(summary["mean"] == 0.1)
    assert np.isnan(summary["ess_bulk"]).all()
    assert "r_hat" in repr(summary)


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (1.23456, 0.03, "1.23"),
        (1000.123456, 0.0002, "1000.1235"),
        (-0.001, 0.03, "0.00"),
        (1.23456e-9, 2e-11, "1.23e-09"),
        (1.23456e12, 2e10, "1.23e+12"),
        (1.23456, np.nan, "1.235"),
    ],
)
def test_digits_follow_the_standard_error(mean, error, text):
    lines = repr(d.Summary(["mu"], {"mean": [mean], "mcse_mean": [error]})).splitlines()
    assert lines[1].split()[:2] == ["mu", text]


def test_a_long_table_keeps_its_worst_rows():
    sd, ess, r_hat = np.ones((3, 500))
    sd[50:90], r_hat[50:90] = 0, np.nan
    ess[123], r_hat[321], r_hat[400] = 0.5, 2, np.nan
    columns = {"sd": sd, "ess_tail": ess, "r_hat": r_hat}
    lines = repr(d.Summary([f"x{i}" for i in range(500)], columns)).splitlines()
    shown = {line.split()[0] for line in lines}
    assert len(lines) < 30
    assert {"x0", "x123", "x321", "x400", "x499", "..."} <= shown
    assert "x50" not in shown


def test_names_stay_text_in_html():
    page = d.Summary(["<b>&"], {"<i>": [1]})._repr_html_()
    assert "<th>&lt;b&gt;&amp;</th>" in page
    assert "<i>" not in page
