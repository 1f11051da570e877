"""A result keeps its model's precision and labels, and PyMC and ArviZ can read it."""

import pickle
import subprocess
import sys

import arviz as az
import jax
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mcjax
from tests.assertions import assert_chain_mean, assert_within_errors
from tests.pages import ROOT

# Float32 could not tell these observations apart.
OFFSET = 1e9
GROUP = np.repeat([0, 1, 2], 8)
Y = OFFSET + GROUP + np.random.default_rng(0).normal(size=24)
MEANS = (Y - OFFSET).reshape(3, 8).sum(1) / 9
COORDS = {
    "names": ["a", "b", "c"],
    "dates": np.datetime64("2020-01-01") + np.arange(3),
}

pytestmark = pytest.mark.usefixtures("float32")


def build(labels):
    with pm.Model(coords={"group": labels}) as model:
        effect = pm.Normal("effect", dims="group")
        pm.Deterministic("level", OFFSET + effect, dims="group")
        member = pm.Data("member", GROUP, dims="row")
        pm.Normal("y", OFFSET + effect[member], observed=Y, dims="row")
    return model


@pytest.fixture
def model():
    return build(COORDS["names"])


@pytest.fixture
def result(model):
    return mcjax.from_pymc(model).sample(key=0, num_chains=16, num_draws=200)


def test_later_calls_keep_the_precision_of_the_model(result):
    longer = result.extend(100)
    assert_chain_mean(longer.draws["level"][:, 200:] - OFFSET, MEANS)
    estimate = longer.expectation(lambda x: x["level"] - OFFSET)
    assert_within_errors(estimate.value, MEANS, estimate.stderr)
    predicted = longer.predict(lambda key, x: x["level"] + jax.random.normal(key), key=1)
    assert_chain_mean(predicted - OFFSET, MEANS)
    assert longer.to_datatree().posterior["level"].dims == ("chain", "draw", "group")
    assert not jax.config.jax_enable_x64


def test_copies_keep_the_draws(result, tmp_path):
    result.save(tmp_path / "result.npz")
    assert_array_equal(mcjax.load(tmp_path / "result.npz").draws["level"], result.draws["level"])
    assert pickle.loads(pickle.dumps(result)).to_datatree().equals(result.to_datatree())


def test_the_tree_has_the_labels_and_data_of_the_model(result):
    tree = result.to_datatree()
    assert_array_equal(tree.posterior["effect"].sel(group="b"), result.draws["effect"][..., 1])
    assert tree.observed_data["y"].dims == tree.constant_data["member"].dims == ("row",)
    assert_array_equal(tree.observed_data["y"], Y)
    assert [*result.to_datatree(coords={"group": [*"xyz"]}).posterior["group"]] == [*"xyz"]


def test_labels_that_are_tuples_are_joined():
    result = mcjax.from_pymc(build([("a", 1), ("a", 2), ("b", 1)])).sample(key=0)
    assert [*result.to_datatree().posterior["group"]] == ["a, 1", "a, 2", "b, 1"]


def test_the_evidence_is_the_marginal_likelihood(result):
    exact = stats.multivariate_normal(cov=np.eye(8) + 1).logpdf((Y - OFFSET).reshape(3, 8)).sum()
    estimate = result.log_evidence(key=1)
    assert_within_errors(estimate.value, exact, estimate.stderr)


@pytest.mark.slow
def test_the_evidence_of_priors_alone_is_one():
    with pm.Model() as model:
        pm.VonMises("angle", 3, 2)
        pm.Dirichlet("shares", [2, 3, 4])
        pm.ZeroSumNormal("effects", pm.Gamma("scale", 20, 20), shape=3)
    estimate = mcjax.from_pymc(model).sample(key=0).log_evidence(key=1)
    assert_within_errors(estimate.value, 0, estimate.stderr)


def test_a_checkpoint_goes_on_in_the_same_precision(model, tmp_path):
    first, second = (
        mcjax.from_pymc(model).sample(key=0, num_chains=16, num_draws=n, checkpoint=tmp_path / "a")
        for n in (200, 300)
    )
    assert_array_equal(second.draws["level"][:, :200], first.draws["level"])


def test_an_observed_vector_has_one_term_of_the_likelihood():
    with pm.Model(coords={"row": range(3), "axis": ["u", "v"]}) as model:
        mean = pm.Normal("mean", dims="axis")
        pm.MvNormal("y", mean, np.eye(2), observed=np.ones((3, 2)), dims=("row", "axis"))
    result = mcjax.from_pymc(model).sample(key=0)
    tree = result.to_datatree(log_likelihood=lambda x: -((np.ones((3, 2)) - x["mean"]) ** 2).sum(1))
    assert tree.log_likelihood["y"].dims == ("chain", "draw", "row")


def test_a_tracked_array_of_another_shape_gets_no_labels(model):
    result = mcjax.from_pymc(model).sample(key=0, track=lambda x: {"effect": x["effect"][:2]})
    assert result.to_datatree().posterior["effect"].dims[2:] == ("effect_dim_0",)


def test_pymc_computes_the_likelihood_for_loo(model, result):
    tree = result.to_datatree()
    pm.compute_log_likelihood(tree, model=model, progressbar=False)
    centred = (Y - OFFSET).reshape(3, 8)
    others = (centred.sum(1, keepdims=True) - centred) / 8
    exact = stats.norm.logpdf(centred, others, np.sqrt(1 + 1 / 8)).sum()
    loo = az.loo(tree, pointwise=True)
    assert_allclose(loo.elpd, exact, atol=0.3)


@pytest.mark.parametrize("kind", COORDS)
def test_pymc_predicts_from_the_draws_and_not_from_the_prior(kind):
    model = build(COORDS[kind])
    tree = mcjax.from_pymc(model).sample(key=0, num_chains=16, num_draws=200).to_datatree()
    predicted = pm.sample_posterior_predictive(tree, model, random_seed=0, progressbar=False)
    assert_chain_mean(predicted.posterior_predictive["y"].values - OFFSET, MEANS[GROUP])


def test_the_summary_shows_the_coords(result):
    assert result.summary().labels[:2] == ("effect[a]", "effect[b]")
    assert result.summary()["effect[1]"] == result.summary()["effect[b]"]


def test_a_loaded_result_keeps_its_labels_and_precision_and_goes_on(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded, longer = mcjax.load(tmp_path / "result.npz"), result.extend(50).to_datatree()
    assert loaded.to_datatree().identical(result.to_datatree())
    estimate = loaded.expectation(lambda x: x["level"] - OFFSET)
    assert_within_errors(estimate.value, MEANS, estimate.stderr)

    model = mcjax.from_pymc(build(COORDS["names"]))
    assert loaded.extend(50, model=model).to_datatree().identical(longer)
    by_parts = loaded.extend(50, logdensity=model.logdensity, track=model.track).to_datatree()
    assert by_parts["posterior"].identical(longer["posterior"])
    for options, message in [
        ({"model": build(COORDS["names"])}, "model is a Model"),
        ({"model": model, "data": Y}, "data has no use"),
        ({"model": model, "track": lambda x: x["level"]}, "another model"),
    ]:
        with pytest.raises(mcjax.ArgumentError, match=message):
            loaded.extend(50, **options)


@pytest.mark.slow
def test_a_saved_result_goes_on_in_a_new_process(result, tmp_path):
    path = tmp_path / "result.npz"
    result.save(path)
    script = (
        f"import mcjax; from {__name__} import build, COORDS; "
        "model = mcjax.from_pymc(build(COORDS['names'])); "
        f"mcjax.load({str(path)!r}).extend(50, model=model).save({str(path)!r})"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
    assert mcjax.load(path).to_datatree().identical(result.extend(50).to_datatree())


def test_the_log_prior_is_of_the_model_as_it_was_read():
    with pm.Model(coords={"group": [*"abc"]}) as model:
        pm.Normal("effect", 0, pm.Data("scale", 2.0), dims="group")
    result = mcjax.from_pymc(model).sample(key=0, num_chains=16, num_draws=200)
    model.set_data("scale", 5.0)
    terms = result.to_datatree()["log_prior"]["effect"]
    assert terms.dims == ("chain", "draw", "group")
    assert_allclose(terms, stats.norm.logpdf(result.draws["effect"], 0, 2))


def test_there_is_no_log_prior_of_draws_that_track_has_changed(model):
    result = mcjax.from_pymc(model).sample(key=0, track=lambda x: {"effect": 2 * x["effect"]})
    assert "log_prior" not in result.to_datatree()


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::mcjax.DiagnosisWarning", "ignore::pymc.exceptions.ImputationWarning"
)
def test_the_log_prior_is_pymcs_and_shows_a_conflict_with_the_data():
    with pm.Model(coords={"part": [*"abc"]}) as model:
        scale, mean = pm.HalfNormal("scale"), pm.Normal("mean", 0, 0.1)
        pm.Dirichlet("shares", np.ones(3) + scale, dims="part")
        pm.Poisson("count", pm.Gamma("rate", 2, 1, observed=3.0))
        pm.Normal("y", mean, 0.1, observed=[1.0, np.nan])
    tree = mcjax.from_pymc(model).sample(key=0, num_chains=4, num_draws=200).to_datatree()
    options = {"model": model, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    theirs = pm.stats.compute_log_prior(tree, extend_inferencedata=False, **options)
    assert set(tree["log_prior"]) == set(theirs)
    for name, terms in theirs.items():
        assert tree["log_prior"][name].dims == terms.dims
        assert_allclose(tree["log_prior"][name], terms, atol=1e-7)
    assert az.psense(tree, var_names="mean", group="prior", group_var_names="mean")["mean"] > 0.05


def test_a_large_deterministic_variable_is_computed_when_it_is_read():
    rows = np.linspace(0, 1, 600)
    with pm.Model(coords={"row": 1000 + np.arange(600)}) as model:
        pm.Deterministic("mu", OFFSET + pm.Normal("effect", shape=3)[0] * rows, dims="row")
    result = mcjax.from_pymc(model).sample(key=0, num_chains=16, num_draws=200)
    assert result._values.shape[2] == 3
    tree, effect = result.to_datatree(), result.draws["effect"]
    assert_allclose(tree["posterior"]["mu"] - OFFSET, effect[..., :1] * rows, atol=1e-6)
    assert_allclose(tree["log_prior"]["effect"], stats.norm.logpdf(effect))
    assert_allclose(result.summary()["mu[1599]"]["sd"], effect[..., 0].std(ddof=1), rtol=1e-6)
