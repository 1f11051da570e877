import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mcjax import ArgumentError
from mcjax.storage.datatree import build_datatree
from tests.assertions import assert_within_errors
from tests.regression import X, Y, exact, fit, log_likelihood

arviz = pytest.importorskip("arviz")


def readable(tree):
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


@pytest.fixture(scope="module")
def tree():
    replicas = fit().predict(lambda key, p: X @ p["beta"] + jax.random.normal(key, 12), key=1)
    return fit().to_datatree(
        dims={"beta": ["term"], "y": ["point"]},
        coords={"term": ["level", "slope"]},
        log_likelihood=log_likelihood,
        data=Y,
        posterior_predictive=replicas,
        observed_data=Y,
    )


def test_groups_have_their_axes_and_labels(tree):
    slope = tree["posterior"]["beta"].sel(term="slope")
    np.testing.assert_array_equal(slope, fit().draws["beta"][..., 1])
    np.testing.assert_array_equal(tree["sample_stats"]["lp"], fit().stats["lp"])
    assert tree["sample_stats"]["diverging"].dtype == bool
    assert tree["posterior_predictive"]["y"].dims == ("chain", "draw", "point")
    assert tree["observed_data"]["y"].dims == ("point",)
    expected = stats.norm.logpdf(Y, fit().draws["beta"] @ X.T)
    np.testing.assert_allclose(tree["log_likelihood"]["y"], expected)


def test_the_summary_of_arviz_agrees(tree):
    table = arviz.summary(readable(tree), round_to="none")
    assert list(table.index) == ["beta[level]", "beta[slope]"]
    np.testing.assert_allclose(table["mean"], fit().summary().to_pandas()["mean"])


def test_loo_matches_refitting_without_each_point(tree):
    truth, errors = [], []
    for i in range(len(Y)):
        mean, covariance = exact(np.delete(X, i, 0), np.delete(Y, i))
        truth.append(stats.norm.logpdf(Y[i], X[i] @ mean, np.sqrt(1 + X[i] @ covariance @ X[i])))
        weights = np.exp(-tree["log_likelihood"]["y"].values[..., i]).mean(1)
        errors.append(stats.sem(weights) / weights.mean())
    loo = arviz.loo(readable(tree), pointwise=True)
    pointwise = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    assert_within_errors(pointwise, np.array(truth), np.array(errors))


def test_arviz_plots_it(tree):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    arviz.plot_trace(
        readable(tree.isel(chain=slice(2), missing_dims="ignore")), backend="matplotlib"
    )
    assert sum(len(ax.lines) for ax in pyplot.gcf().axes) >= 4
    pyplot.close("all")


def test_nested_and_scoped_names_are_flat():
    draws = {"prior": {"scale": np.ones((2, 3))}, "a/b": np.ones((2, 3, 4))}
    tree = build_datatree({"posterior": draws}, (2, 3), {"a/b": "k"}, {})
    assert set(tree["posterior"].data_vars) == {"prior.scale", "a.b"}
    assert tree["posterior"]["a.b"].dims == ("chain", "draw", "k")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dims": {"bta": ["term"]}}, "dims names 'bta'"),
        ({"dims": {"beta": ["a", "b"]}}, "leaving out chain"),
        ({"dims": {"beta": ["beta"]}}, "both a variable and an axis"),
        ({"coords": {"term": [1, 2]}}, "coords names 'term'"),
        ({"dims": {"beta": ["term"]}, "coords": {"term": [1]}}, "list of 2 labels"),
        ({"posterior_predictive": np.zeros((32, 5))}, "thin=1"),
        ({"log_likelihood": log_likelihood}, "data="),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ArgumentError, match=message):
        fit().to_datatree(**options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"\.\[arviz\]"):
        fit().to_datatree()


@pytest.mark.parametrize("shape", [(12,), (3, 4)])
def test_loo_leaves_out_masked_terms(tree, shape):
    is_seen = np.arange(12) % 5 > 0
    masked = fit().to_datatree(
        log_likelihood=lambda p: (log_likelihood(p, Y) * is_seen).reshape(shape)
    )
    loos = [arviz.loo(readable(x), pointwise=True) for x in (masked, tree)]
    kept, whole = (x.elpd_i if hasattr(x, "elpd_i") else x.loo_i for x in loos)
    np.testing.assert_allclose(kept, whole[is_seen])
    assert kept[kept.dims[0]].values[0] == (1 if len(shape) == 1 else "0, 1")


@pytest.mark.parametrize("kind", [list, pd.MultiIndex.from_tuples])
def test_labels_may_be_tuples(kind):
    labels = kind([("a", 1), ("b", 2)])
    tree = fit().to_datatree(dims={"beta": ["term"]}, coords={"term": labels})
    assert list(arviz.summary(readable(tree)).index) == ["beta[a, 1]", "beta[b, 2]"]


def test_a_matrix_may_name_one_axis_twice():
    squares = fit().predict(lambda _, p: p["beta"] * p["beta"][:, None], key=0)
    tree = fit().to_datatree(
        dims={"y": ["term", "term"]}, coords={"term": ["a", "b"]}, posterior_predictive=squares
    )
    corner = tree["posterior_predictive"]["y"].sel(term="a", term_bis="b")
    np.testing.assert_array_equal(corner, squares[..., 0, 1])
    assert len(arviz.summary(readable(tree), group="posterior_predictive", kind="stats")) == 4


def pit(tree):
    """ArviZ's LOO-PIT of y."""
    if arviz.__version__.startswith("0."):
        return arviz.loo_pit(readable(tree), y="y")
    return arviz.loo_pit(tree)["y"].values


@pytest.mark.parametrize("shape", [(12,), (3, 4)])
def test_loo_pit_leaves_out_masked_terms(tree, shape):
    is_seen, replicas = np.arange(12) % 5 > 0, tree["posterior_predictive"]["y"].values
    masked = fit().to_datatree(
        log_likelihood=lambda p: (log_likelihood(p, Y) * is_seen).reshape(shape),
        posterior_predictive=replicas.reshape(*replicas.shape[:2], *shape),
        observed_data=(Y * is_seen).reshape(shape),
    )
    np.testing.assert_allclose(pit(masked), pit(tree)[is_seen])


def test_models_are_compared_on_a_count_that_one_of_them_is_certain_of():
    rng = np.random.default_rng(0)
    counts, exposure = np.array([0, 3, 1, np.nan, 2]), np.array([0, 2, 1, 1, 1])

    def of_model(exposure):
        rate = rng.gamma(7, 1 / 5, (4, 500, 1))
        groups = {
            "posterior": {"rate": rate},
            "log_likelihood": np.nan_to_num(stats.poisson.logpmf(counts, rate * exposure)),
            "posterior_predictive": rng.poisson(rate * exposure),
            "observed_data": counts,
        }
        return build_datatree(groups, (4, 500), {}, {})

    trees = {"exposed": of_model(exposure), "plain": of_model(np.ones(5))}
    assert [*trees["exposed"]["log_likelihood"]["y_dim_0"]] == [0, 1, 2, 4]
    assert abs(trees["exposed"]["log_likelihood"]["y"][..., 0]).max() < 1e-9
    assert arviz.compare({k: readable(x) for k, x in trees.items()}).index[0] == "exposed"
    assert len(pit(trees["exposed"])) == 4


def test_padding_that_is_predicted_to_vary_is_left_out_of_counts():
    draws = np.random.default_rng(0).poisson(2, (2, 50, 3))
    groups = {
        "log_likelihood": {"y": -(draws + 1.0) * [1, 1, 0], "z": -(draws + 1.0)},
        "posterior_predictive": {"y": draws, "z": draws},
        "observed_data": {"y": [2, 1, 0], "z": [1, 1, 1]},
    }
    tree = build_datatree(groups, (2, 50), {"y": ["row"], "z": ["row"]}, {})
    for group in groups:
        assert (tree[group]["y"].sizes["y_observation"], tree[group]["z"].sizes["row"]) == (2, 3)
