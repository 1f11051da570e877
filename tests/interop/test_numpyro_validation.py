import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import mcjax
from mcjax import ArgumentError, DiagnosisWarning
from mcjax.interop import numpyro_validation
from tests.assertions import assert_mean
from tests.validation import models
from tests.validation.models import assert_scores, exact_scores, regression

numpyro = pytest.importorskip("numpyro")
pytest.importorskip("arviz")
dist, sample = numpyro.distributions, numpyro.sample


def line(x, y=None, tilt=0.0):
    sd = jnp.sqrt(sample("variance", dist.InverseGamma(models.SHAPE, models.RATE)))
    beta = sample("beta", dist.Normal(0, models.SPREAD * sd).expand([2]))
    numpyro.deterministic("sd", sd)
    numpyro.factor("tilt", tilt * jnp.log(sd))
    with numpyro.plate("rows", len(x)):
        sample("y", dist.Normal(x @ beta, sd), obs=y)


def test_leave_one_out_is_exact_with_an_outlier():
    found = mcjax.from_numpyro(line, **regression(12)).cross_validate(key=0)
    assert_scores(found, exact_scores(regression(12)))
    assert found.refitted[0]


@pytest.mark.slow
def test_sites_that_are_not_picked_stay_in_every_fit():
    def in_two_parts(x, y):
        with numpyro.handlers.trace() as sites:
            line(x[:20], y[:20])
        sample(
            "rest", dist.Normal(x[20:] @ sites["beta"]["value"], sites["sd"]["value"]), obs=y[20:]
        )

    model, labels = mcjax.from_numpyro(in_two_parts, **regression()), np.arange(20) % 2
    found = model.cross_validate(key=0, folds=labels, var_names="y")
    assert_scores(found, exact_scores(regression(), np.append(labels, [2] * 10))[:20])
    assert_scores(model.cross_validate(key=0), np.roll(exact_scores(regression()), 10))


@pytest.mark.slow
def test_discrete_sites_are_refitted():
    def either(y):
        sample(
            "y",
            dist.Normal(sample("side", dist.Bernoulli(0.5)) + sample("b", dist.Normal()), 1),
            obs=y,
        )

    def evidence(y):
        laws = (stats.multivariate_normal(np.full(len(y), x), np.eye(len(y)) + 1) for x in (0, 1))
        return special.logsumexp([law.logpdf(y) for law in laws])

    y, labels = np.array([0.3, 1.9, -0.4, 1.1, 2.2, 0.8]), np.arange(6) % 2
    rests = [y[labels != label] for label in labels]
    truth = [
        evidence(np.append(rest, x)) - evidence(rest) for x, rest in zip(y, rests, strict=True)
    ]
    assert_scores(mcjax.from_numpyro(either, y).cross_validate(key=0, folds=labels), truth)


@pytest.mark.slow
def test_an_observation_that_fixes_its_own_label_is_scored_without_that():
    """Given the label, each score would be too high by log 2, with a harmless Pareto k."""

    def mixture(y):
        shift = sample("shift", dist.Normal(0, 0.1))
        label = sample("label", dist.Bernoulli(0.5).expand([len(y)]))
        sample("y", dist.Normal(shift + 20 * label), obs=y)

    errors = np.array([0.3, -0.9, 1.2])
    found = mcjax.from_numpyro(mixture, errors + np.array([0, 20, 0])).cross_validate(key=0)
    variance = 1 / (100 + 2)
    truth = stats.norm.logpdf(errors, variance * (errors.sum() - errors), np.sqrt(1 + variance))
    assert_scores(found, truth - np.log(2))
    assert not found.refitted.any()


def walk(y):
    from numpyro.contrib.control_flow import scan

    memory = sample("memory", dist.Uniform(0.5, 0.9))

    def step(last, value):
        return sample("y", dist.Normal(memory * last, 1), obs=value), None

    scan(step, 0.0, y)


@pytest.mark.slow
def test_a_scan_gives_a_term_for_each_step_and_is_simulated_freely():
    y, terms = np.array([5.0, -3.0, 4.0]), {}
    call = mcjax.from_numpyro(walk, y)._call
    sites = numpyro_validation.without_likelihood(call, ["y"], terms).sites(0, data={"memory": 0.6})
    np.testing.assert_allclose(terms["y"], stats.norm.logpdf(y, 0.6 * np.append(0, y[:-1])))
    assert not sites["y"]["fn"].log_prob(y).any()
    _, data = numpyro_validation.simulate(call, np.array([0, 0], np.uint32), 2000)
    assert_mean(data["y"], 0)
    assert_mean(data["y"][:, 0] * data["y"][:, 1], 0.7)


def test_a_right_model_is_calibrated():
    def pair(y):
        mean = sample("mean", dist.Normal().expand([2]))
        numpyro.deterministic("sum", mean.sum())
        sample("y", dist.Normal(mean), obs=y)

    found = mcjax.from_numpyro(pair, np.zeros(2)).calibrate(key=0, num_data_sets=50)
    assert found.diagnosis.ok
    assert {name: x.shape for name, x in found.ranks.items()} == {"mean": (50, 2), "sum": (50,)}


@pytest.mark.slow
def test_a_factor_that_the_simulator_lacks_is_caught():
    assert mcjax.from_numpyro(line, **regression()).calibrate(key=0, num_data_sets=50).diagnosis.ok
    with pytest.warns(DiagnosisWarning, match="are too high"):
        mcjax.from_numpyro(line, **regression(), tilt=6.0).calibrate(key=0, num_data_sets=200)


def imputed(y):
    shares = sample("shares", dist.Dirichlet(jnp.ones(3)))
    with numpyro.plate("rows", len(y)):
        sample("y", dist.Normal(5 + shares[0], 0.5), obs=y, obs_mask=np.arange(len(y)) > 0)


def counted(y):
    total = sample("total", dist.Poisson(20))
    sample("y", dist.Binomial(total, 0.5), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "y", "count"),
    [(walk, np.zeros(20), 40), (imputed, np.zeros(4), 40), (counted, np.array([8, 9]), 10)],
)
def test_scans_missing_values_and_discrete_sites_are_calibrated(model, y, count):
    found = mcjax.from_numpyro(model, y).calibrate(key=0, num_data_sets=count)
    assert found.diagnosis.ok


def test_models_that_cannot_be_checked_are_refused():
    def flat(y):
        sample(
            "y",
            dist.Normal(sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))),
            obs=y,
        )

    without_data, improper = (
        mcjax.from_numpyro(line, np.eye(2)),
        mcjax.from_numpyro(flat, np.ones(3)),
    )
    with pytest.raises(ArgumentError, match="no observed sites"):
        without_data.cross_validate(key=0)
    with pytest.raises(ArgumentError, match="no observed sites"):
        without_data.calibrate(key=0, num_data_sets=10)
    with pytest.raises(ArgumentError, match="proper prior"):
        improper.calibrate(key=0, num_data_sets=10)
    with pytest.raises(ArgumentError, match=r"observed variables: \['y'\]"):
        improper.cross_validate(key=0, var_names="mean")
    with pytest.raises(ArgumentError, match="data has no use"):
        improper.cross_validate(key=0, data={})
