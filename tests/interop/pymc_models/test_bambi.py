"""`from_bambi` gives what Bambi's own `fit` would."""

import sys
import warnings

import arviz as az
import jax
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mcjax
from bench.wide.forms import BambiForm
from mcjax.target.layout import Layout
from tests.assertions import assert_chain_mean, assert_within_errors

bmb = pytest.importorskip("bambi")
pytestmark = pytest.mark.usefixtures("float32")

RNG, ROWS = np.random.default_rng(0), 48
AGE = RNG.uniform(20, 60, ROWS)
TABLE = pd.DataFrame(
    {
        "age": AGE,
        "y": 3 + AGE / 2 + RNG.normal(size=ROWS),
        "x": RNG.normal(1, 1, ROWS),
        "x_offset": RNG.normal(1, 1, ROWS),
        "time": RNG.gamma(3, size=ROWS),
        "count": RNG.poisson(3, ROWS),
        "other": RNG.poisson(3, ROWS),
        "yes": RNG.integers(2, size=ROWS),
        "arm": RNG.choice([*"abc"], ROWS),
        "site": RNG.choice([11, 12, 13, 14], ROWS),
        "choice": RNG.choice(["bus", "car", "foot"], ROWS),
        "grade": pd.Categorical(RNG.choice([*"LMH"], ROWS), [*"LMH"], ordered=True),
        "status": RNG.choice(["none", "right"], ROWS),
    }
)
# The formulas and the options of each model.
MODELS = {
    "groups": (["y ~ x * arm + (x | site)"], {}),
    "centred groups": (["y ~ x + (0 + arm | site)"], {"noncentered": False}),
    "plain predictors": (["y ~ x"], {"center_predictors": False}),
    "no intercept": (["y ~ 0 + arm + x"], {}),
    "binary": (["yes ~ x + (arm | site)"], {"family": "bernoulli"}),
    "count": (["count ~ x + offset(np.log(time))"], {"family": "negativebinomial"}),
    "ordinal": (["grade ~ x + (1 | site)"], {"family": "cumulative"}),
    "categorical": (["choice ~ x + arm + (1 | site)"], {"family": "categorical"}),
    "multinomial": (["counts(count, other, yes) ~ x"], {"family": "multinomial"}),
    "censored": (["censored(time, status) ~ x + arm"], {"family": "weibull", "link": "log"}),
    "distributional": (["y ~ x", "sigma ~ x + (1 | site)"], {}),
    "aliases": (["y ~ x + arm + (1 | site)"], {}),
    "splines": (["y ~ bs(age, df=4) + x"], {}),
    "hsgp": (["y ~ x + hsgp(age, by=arm, m=4, c=1.5)"], {}),
}


@pytest.fixture(autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def build(name, monkeypatch):
    # Bambi 0.21 passes drop_first=False to PyMC's HSGP, which lost that argument in 6.5.
    init = pm.gp.HSGP.__init__
    monkeypatch.setattr(
        pm.gp.HSGP, "__init__", lambda self, drop_first=False, **rest: init(self, **rest)
    )
    formulas, options = MODELS[name]
    model = bmb.Model(bmb.Formula(*formulas), TABLE, **options)
    if name == "aliases":
        model.set_alias({"Intercept": "a", "x": "b", "arm": "c", "1|site": "u", "sigma": "s"})
    return model


def result_at(read, positions):
    """What `sample` would return if one chain had visited these positions."""
    with jax.enable_x64(True):
        draws = [jax.device_get(read.track(position)) for position in positions]
        layout = Layout.of(draws[0])
    counts = dict.fromkeys(["num_warmup", "num_evaluations", "num_divergences"], 0)
    result = mcjax.Result(
        diagnosis=mcjax.Diagnosis(),
        stats={"lp": np.zeros((1, len(draws)))},
        num_chains=1,
        num_draws=len(draws),
        num_superchains=None,
        acceptance_rate=1.0,
        _layout=layout,
        _values=np.stack([*map(layout.flatten, draws)])[None],
        **counts,
    )
    return read._described(result, None)


def bambis_tree_at(model, positions):
    """What `fit` would return for them: PyMC's trace, after Bambi's own changes."""
    built = model.backend.model
    variables = [
        x for x in built.unobserved_value_vars if x.name not in model.conditional_parameters
    ]
    trace = pm.backends.NDArray(model=built, vars=variables, test_point=positions[0])
    trace.setup(len(positions), 0)
    for position in positions:
        trace.record(position, in_warmup=False)
    tree = pm.to_inference_data(pm.backends.base.MultiTrace([trace]), model=built)
    return model.backend._clean_results(tree, omit_offsets=True, include_response_params=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_tree_is_bambis_own(name, monkeypatch):
    model, rng = build(name, monkeypatch), np.random.default_rng(1)
    read = mcjax.from_bambi(model)
    positions = [{k: rng.normal(x, 0.3, x.shape) for k, x in read.init.items()} for _ in range(3)]
    ours, theirs = result_at(read, positions).to_datatree(), bambis_tree_at(model, positions)
    for group in ("posterior", "observed_data"):
        xr.testing.assert_allclose(ours[group].to_dataset(), theirs[group].to_dataset())
    assert ours["posterior"].attrs["modeling_interface"] == "bambi"

    # Bambi's likelihood at these draws is that of the model that was sampled, and so is the prior.
    built = model.backend.model
    free = [x for x in built.free_RVs if x.name in ours["posterior"]]
    outputs = built.logp([*built.observed_RVs, *free], jacobian=False, sum=False)
    function = built.compile_fn(outputs, inputs=built.value_vars, on_unused_input="ignore")
    likelihood, *terms = zip(*map(function, positions), strict=True)
    if name == "censored":  # Bambi 0.21 cannot give this likelihood, even for its own fit.
        means = built.replace_rvs_by_values([built["mu"]])[0]
        function = built.compile_fn(means, inputs=built.value_vars, on_unused_input="ignore")
        model.predict(ours)
        assert_allclose(ours["posterior"]["mu"][0], [*map(function, positions)])
    else:
        model.compute_log_likelihood(ours)
        assert_allclose(ours["log_likelihood"][built.observed_RVs[0].name][0], likelihood)
    assert set(ours["log_prior"]) == {x.name for x in free}
    for variable, truth in zip(free, terms, strict=True):
        found = ours["log_prior"][variable.name].values.reshape(3, -1).sum(1)
        assert_allclose(found, np.reshape(truth, (3, -1)).sum(1), atol=1e-6)


@pytest.mark.slow
def test_a_predictor_that_is_named_like_a_standardised_effect_is_kept():
    read = mcjax.from_bambi(bmb.Model("y ~ x + x_offset", TABLE))
    assert set(read.track(read.init)) == {"Intercept", "x", "x_offset", "sigma"}


def test_the_intercept_is_that_of_the_formula():
    flat = {name: bmb.Prior("Flat") for name in ("Intercept", "age")}
    result = mcjax.from_bambi(bmb.Model("y ~ age", TABLE, priors=flat)).sample(key=0)
    slope, intercept = np.polyfit(AGE, TABLE["y"], 1)
    assert result.summary().names == ("Intercept", "age", "sigma")
    assert_chain_mean(result.draws["Intercept"], intercept)
    assert_chain_mean(result.draws["age"], slope)


@pytest.mark.slow
def test_many_responses_get_the_intercept_of_the_formula():
    flat = {name: bmb.Prior("Flat") for name in ("Intercept", "age")}
    model, y = mcjax.from_bambi(bmb.Model("y ~ age", TABLE, priors=flat)), TABLE["y"].to_numpy()
    responses = np.stack([y, 5 - y])
    for result, own in zip(model.sample_many(key=0, data={"y": responses}), responses, strict=True):
        assert result.draws.keys() == {"Intercept", "age", "sigma"}
        assert_chain_mean(result.draws["Intercept"], np.polyfit(AGE, own, 1)[1])


@pytest.mark.slow
def test_leave_one_out_is_that_of_least_squares():
    priors = {"Intercept": bmb.Prior("Flat"), "age": bmb.Prior("Flat"), "sigma": 1.0}
    found = mcjax.from_bambi(bmb.Model("y ~ age", TABLE, priors=priors)).cross_validate(key=0)
    design, y = np.vander(AGE, 2), TABLE["y"].to_numpy()
    hat = design @ np.linalg.pinv(design)
    variance = 1 / (1 - np.diag(hat))
    truth = stats.norm.logpdf((y - hat @ y) * variance, 0, np.sqrt(variance))
    assert_within_errors(found.pointwise, truth, found.mcse)
    assert found.diagnosis.ok


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_calibration_ranks_the_variables_that_bambi_reports(family):
    model = mcjax.from_bambi(bmb.Model("yes ~ age + arm", TABLE, family=family))
    found = model.calibrate(key=0, num_data_sets=50)
    assert found.diagnosis.ok
    assert found.ranks.keys() == model.track(model.init).keys() >= {"Intercept", "age", "arm"}


@pytest.mark.slow
def test_the_benchmark_measures_the_intercept_that_its_peers_sample():
    flat = {name: bmb.Prior("Flat") for name in ("Intercept", "age")}
    model = bmb.Model("y ~ age", TABLE, priors=flat)
    model.build()
    form = BambiForm.of(model)
    assert_chain_mean(form.parameters(form.sample(key=0).draws)["Intercept"], TABLE["y"].mean())


@pytest.mark.slow
def test_predictions_comparisons_and_loo_agree_with_bambis_fit():
    model, new = bmb.Model("y ~ age + arm", TABLE), pd.DataFrame({"age": [0, 70], "arm": [*"ab"]})
    ours = mcjax.from_bambi(model).sample(key=0).to_datatree()
    with pytensor.config.change_flags(mode="NUMBA"):
        theirs = model.fit(500, 300, chains=2, cores=1, random_seed=0, progressbar=False)

    def estimates(tree):
        """Two predictions, a difference and each term of LOO, with their standard errors."""
        mu = model.predict(tree, data=new, inplace=False)["posterior"]["mu"]
        table = bmb.interpret.comparisons(model, tree, {"age": [30, 31]}, {"arm": ["a"]}).summary
        model.compute_log_likelihood(tree)
        weights = np.exp(-tree["log_likelihood"]["y"])
        values = mu.mean(["chain", "draw"]), table["estimate"], az.loo(tree, pointwise=True).elpd_i
        errors = az.mcse(mu), az.mcse(tree["posterior"]["age"]), az.mcse(weights)
        errors = *errors[:2], errors[2] / weights.mean(["chain", "draw"])
        return np.hstack(values), np.hstack(errors)

    (first, first_errors), (second, second_errors) = estimates(ours), estimates(theirs)
    assert_within_errors(first, second, np.hypot(first_errors, second_errors))
    model.predict(ours, kind="response", random_seed=0)
    assert ours["posterior_predictive"]["y"].dims == ("chain", "draw", "__obs__")


def test_the_model_inside_gives_a_warning_if_it_is_centred():
    centred, plain = (bmb.Model("y ~ age", TABLE, center_predictors=x) for x in (True, False))
    centred.build()
    with pytest.warns(UserWarning, match="from_bambi") as caught:
        mcjax.from_pymc(centred.backend.model)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Bambi built")
        mcjax.from_bambi(centred)
        plain.build()
        mcjax.from_pymc(plain.backend.model)


def test_mistakes_are_named(monkeypatch):
    with pytest.raises(mcjax.ArgumentError, match="from_pymc"):
        mcjax.from_bambi(pm.Model())
    with pytest.raises(mcjax.ArgumentError, match="from_bambi"):
        mcjax.from_pymc(bmb.Model("y ~ age", TABLE))
    with pytest.raises(mcjax.ArgumentError, match="compute_log_likelihood"):
        mcjax.from_bambi(bmb.Model("y ~ age", TABLE)).log_likelihood({})
    monkeypatch.setitem(sys.modules, "bambi", None)
    with pytest.raises(ImportError, match=r"\.\[bambi\]"):
        mcjax.from_bambi(None)
