"""Calibration of a model that belongs to no library: a normal mean with one observation."""

from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import signal

import mcjax
from mcjax import ArgumentError, Diagnosis, DiagnosisWarning, Problem
from mcjax.engine.many.batches import Batches, Fit
from mcjax.validation import calibration
from tests.assertions import assert_mean, assert_within_errors

SD = 0.5**0.5


class Normal(NamedTuple):
    y: Any

    def logdensity(self, p):
        return -(p["mean"] ** 2 + (self.y - p["mean"]) ** 2).sum() / 2

    def track(self, p):
        return p | {"is_positive": p["mean"][0] > 0, "constant": 1.0}


def simulate(seed, count):
    mean, noise = np.random.default_rng(seed).normal(size=(2, count, 2))
    return {"mean": mean}, mean + noise


def calibrated(key=0, count=200, **options):
    return calibration.calibrate(simulate, Normal, {"mean": np.zeros(2)}, key, count, options)


@pytest.fixture
def made_up(monkeypatch):
    """Replace the fits by `posterior(y, normals)`, from standard normals with this correlation."""
    rng = np.random.default_rng(0)

    def use(posterior, correlation=0.0, diagnosis=lambda _: Diagnosis()):
        def fit(self, phase, inits, data_for):
            for number, y in enumerate(data_for(np.arange(len(inits)))):
                noise = rng.normal(size=(4, 100, 2))
                noise[:, 1:] *= (1 - correlation**2) ** 0.5
                normals = signal.lfilter([1], [1, -correlation], noise, axis=1)
                yield Fit(number, diagnosis(number), {"mean": posterior(y, normals)})

        monkeypatch.setattr(Batches, "fit", fit)

    return use


def exact(y, normals):
    return y / 2 + SD * normals


def test_real_fits_give_uniform_ranks_laid_out_like_the_draws():
    found = calibrated()
    assert found.diagnosis.ok
    assert found.ok.shape == (200,)
    shapes = {name: x.shape for name, x in found.ranks.items()}
    assert shapes == {"mean": (200, 2), "is_positive": (200,), "constant": (200,)}
    for ranks in found.ranks.values():
        assert ((ranks > 0) & (ranks < 1)).all()
        assert_mean(ranks, 1 / 2)
        assert_mean((ranks - 0.5) ** 2, 1 / 12)
    # The exact rank is the posterior's distribution function at the truth.
    truth, y = simulate(np.array([0, 0]), 200)
    scores = (truth["mean"] - y / 2) / SD
    assert np.corrcoef(found.ranks["mean"].ravel(), scores.ravel())[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
def test_a_right_model_fails_at_no_more_than_the_stated_rate(made_up, monkeypatch):
    monkeypatch.setattr(calibration, "FALSE_ALARM", 0.2)
    made_up(exact)
    rate = np.mean([not calibrated(key, 30).diagnosis.ok for key in range(400)])
    assert_within_errors(max(rate, 0.2), 0.2, np.sqrt(0.2 * 0.8 / 400))
    assert rate > 0.05


@pytest.mark.parametrize(
    ("posterior", "message"),
    [
        (lambda y, z: exact(y, z + 0.6), r"draws of mean\[.\] are too high"),
        (lambda y, z: exact(y, z * [0.4, 1]), r"mean\[0\]"),
        (lambda y, z: exact(y, z * 2.5), r"mean\[.\]"),
        # The ranks of the parameters are uniform under the prior too.
        (lambda y, z: z, "- log-density: "),
    ],
    ids=["shifted", "narrow", "wide", "the prior"],
)
def test_a_wrong_posterior_is_caught(made_up, posterior, message):
    made_up(posterior)
    with pytest.warns(DiagnosisWarning, match=message):
        assert calibrated().diagnosis.problems[0].kind == "miscalibrated"


def test_autocorrelation_is_not_taken_for_miscalibration(made_up):
    slow = Diagnosis((Problem("low_ess", "mean", "it is low.", "Draw more."),))
    made_up(exact, 0.995, lambda _: slow)
    with pytest.warns(DiagnosisWarning, match="the fit to data set 0, data set 1"):
        found = calibrated(count=1000)
    assert [problem.kind for problem in found.diagnosis.problems] == ["low_ess"]


def test_a_few_failed_fits_are_only_noted(made_up):
    failed = Diagnosis((Problem("divergences", "mean", "some diverged.", "Reparameterise."),))
    made_up(exact, diagnosis=lambda number: failed if number == 3 else Diagnosis())
    found = calibrated(count=40)
    assert found.diagnosis.ok
    assert np.flatnonzero(~found.ok).tolist() == [3]
    assert "1 of 40 fits" in found.diagnosis.notes[0]


def test_the_plot_shows_where_ranks_leave_the_band(made_up):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    made_up(lambda y, z: exact(y, z + np.array([0, 1])))
    with pytest.warns(DiagnosisWarning):
        found = calibrated()
    right, wrong = found.plot("mean").axes
    assert [x.get_title() for x in (right, wrong)] == ["mean[0]", "mean[1]"]
    top = wrong.collections[0].get_paths()[0].vertices[:, 1].max()
    assert right.lines[0].get_ydata().max() < top < wrong.lines[0].get_ydata().max()
    assert len(found.plot().axes) == 5
    with pytest.raises(ArgumentError, match="names has 'sd'"):
        found.plot("sd")
    pyplot.close("all")


def test_a_call_that_runs_out_of_time_does_not_pass():
    with pytest.warns(DiagnosisWarning, match="max_seconds ran out"):
        found = calibrated(max_seconds=1e-6)
    assert np.isnan(found.ranks["mean"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"count": 3}, "at least 10"), ({"track": abs}, "track has no use"), ({"thin": 0}, "thin")],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(mcjax.ArgumentError, match=message):
        calibrated(**options)
