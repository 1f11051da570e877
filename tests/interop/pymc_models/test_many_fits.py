import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import mcjax
from mcjax import ArgumentError, DiagnosisWarning
from tests.assertions import assert_chain_mean, assert_within_errors
from tests.validation import models
from tests.validation.models import assert_scores, exact_scores, regression


def line(data, tilt=0.0):
    with pm.Model(coords={"term": ["intercept", "slope"]}) as model:
        x = pm.Data("x", data["x"])
        sd = pm.math.sqrt(pm.InverseGamma("variance", models.SHAPE, models.RATE))
        beta = pm.Normal("beta", 0, models.SPREAD * sd, dims="term")
        pm.Deterministic("average", (x @ beta).mean())
        pm.Potential("tilt", tilt * pm.math.log(sd))
        pm.Normal("y", x @ beta, sd, observed=pm.Data("response", data["y"]))
    return model


def posterior_mean(x, y):
    return np.linalg.solve(x.T @ x + np.eye(2) / models.SPREAD**2, x.T @ y)


@pytest.fixture(scope="module")
def model():
    """It keeps the data that it was read with."""
    original = line(regression(12))
    read = mcjax.from_pymc(original)
    pm.set_data({"x": np.zeros((3, 2)), "response": np.zeros(3)}, model=original)
    return read


@pytest.mark.slow_cases("labels")
@pytest.mark.parametrize("labels", [None, np.arange(30) % 3], ids=["loo", "labels"])
def test_cross_validation_is_exact_with_an_outlier(model, labels, float32):
    found = model.cross_validate(key=0, folds="loo" if labels is None else labels)
    assert_scores(found, exact_scores(regression(12), labels))


def test_each_data_set_replaces_containers_and_observations(model, float32):
    x = regression()["x"] * np.array([1, 2, 3])[:, None, None]
    y = np.stack([regression(outlier)["y"] for outlier in (0, 5, -5)])
    results = model.sample_many(key=0, data={"x": x, "y": y})
    for result, own_x, own_y in zip(results, x, y, strict=True):
        mean = posterior_mean(own_x, own_y)
        assert_chain_mean(result.draws["beta"], mean)
        assert_chain_mean(result.draws["average"], (own_x @ mean).mean())
    tree = pickle.loads(pickle.dumps(results))[1].to_datatree()
    assert tree["posterior"]["beta"].dtype == np.float64
    assert tree["posterior"]["term"].values.tolist() == ["intercept", "slope"]
    assert "observed_data" not in tree.children


@pytest.mark.slow
def test_data_sets_may_differ_in_size_and_be_extended(model, float32):
    data = [regression(count=count) for count in (10, 20)]
    results = model.sample_many(key=0, data=[{"x": d["x"], "response": d["y"]} for d in data])
    for result, own in zip(results, data, strict=True):
        assert_chain_mean(result.extend(100).draws["beta"], posterior_mean(**own))


@pytest.mark.slow
def test_bad_counts_fail_alone():
    with pm.Model() as counts:
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[1, 2])
    with pytest.warns(DiagnosisWarning):
        results = mcjax.from_pymc(counts).sample_many(
            key=0, data={"y": np.array([[3, 4], [3.5, 4], [np.nan, 4]])}
        )
    assert results.ok.tolist() == [True, False, False]
    assert_chain_mean(results[0].draws["rate"], 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": {"z": np.ones((2, 30))}}, r"\['x', 'response', 'y'\]"),
        ({"data": np.ones((2, 30))}, "is no dict"),
        ({"data": {"y": np.ones(30)}}, r"shape \(\) at y"),
        ({"data": {"y": np.ones((2, 30))}, "constraints": {}}, "constraints has no use"),
    ],
)
def test_bad_data_sets_are_refused(model, options, message):
    with pytest.raises(ArgumentError, match=message):
        model.sample_many(key=0, **options)


def test_data_that_bound_a_discrete_variable_cannot_differ():
    with pm.Model() as bounded:
        count = pm.DiscreteUniform("count", 0, pm.Data("most", 5))
        pm.Normal("y", count, observed=[1.0])
    with pytest.raises(ArgumentError, match="range of a discrete variable"):
        mcjax.from_pymc(bounded).sample_many(key=0, data={"most": np.array([5, 9])})


def test_a_right_model_is_calibrated(model, float32):
    found = model.calibrate(key=0, num_data_sets=50)
    assert found.diagnosis.ok
    shapes = {name: x.shape for name, x in found.ranks.items()}
    assert shapes == {"average": (50,), "beta": (50, 2), "variance": (50,)}


@pytest.mark.slow
def test_a_potential_that_the_simulator_lacks_is_caught():
    with pytest.warns(DiagnosisWarning, match="variance are too high"):
        mcjax.from_pymc(line(regression(), tilt=6.0)).calibrate(key=0, num_data_sets=200)


@pytest.mark.slow
def test_an_ordered_prior_is_simulated_as_the_density_has_it():
    with pm.Model() as ordinal:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", shape=3, transform=ordered, initval=[-1, 0, 1])
        pm.OrderedLogistic("y", 0, cuts, observed=np.zeros(10, int), compute_p=False)
    assert mcjax.from_pymc(ordinal).calibrate(key=0, num_data_sets=100).diagnosis.ok


def test_models_that_cannot_be_checked_are_refused():
    with pm.Model() as flat:
        mean = pm.Flat("mean")
        with pytest.raises(ArgumentError, match="no observed variables"):
            mcjax.from_pymc(flat).cross_validate(key=0)
        pm.Normal("y", mean, observed=[1.0, 2.0])
    with pytest.raises(ArgumentError, match="proper prior"):
        mcjax.from_pymc(flat).calibrate(key=0, num_data_sets=10)


@pytest.mark.slow
def test_a_bambi_model_with_groups_is_validated_and_calibrated():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    y, group = models.groups(8, 3, 1.0)
    effect = bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=1))
    built = bambi.Model(
        "y ~ 0 + (1 | group)",
        pandas.DataFrame({"y": y, "group": group}),
        priors={"1|group": effect, "sigma": 1.0},
    )
    model, labels = mcjax.from_bambi(built), np.arange(len(y)) % 4
    found = model.cross_validate(key=0, folds=labels)
    assert_within_errors(found.pointwise, models.exact_group_scores(y, group, labels), found.mcse)
    assert found.diagnosis.ok
    calibration = model.calibrate(key=0, num_data_sets=20)
    assert calibration.diagnosis.ok
    assert calibration.ranks.keys() == {"1|group", "1|group_sigma"}


@pytest.mark.slow
def test_labels_are_summed_out_of_the_terms_that_are_reweighted():
    y = np.array([-3.1, -2.2, -2.9, 2.4, 3.3, 3.0, 1.9, -3.6])
    with pm.Model() as mixture:
        label = pm.Bernoulli("label", 0.5, shape=len(y))
        pm.Normal("y", pm.Normal("shift", 0, 0.5) + 6 * label - 3, observed=y)
    found = mcjax.from_pymc(mixture).cross_validate(key=0)
    grid = np.linspace(-3, 3, 2001)[:, None]
    terms = (stats.norm.pdf(y, grid - 3) + stats.norm.pdf(y, grid + 3)) / 2
    joint = stats.norm.pdf(grid, 0, 0.5) * terms.prod(1, keepdims=True)
    assert_within_errors(found.pointwise, np.log(joint.sum() / (joint / terms).sum(0)), found.mcse)
    assert not found.refitted.any()
