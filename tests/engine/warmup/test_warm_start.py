"""A warm start saves most of warm-up, and hides nothing that a cold start would show."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.engine.warmup import warm_start
from tests.assertions import assert_chain_mean

RNG = np.random.default_rng(0)
X = RNG.normal(size=(404, 3)) @ np.triu(np.ones((3, 3)))
Y = RNG.normal(X @ [1.0, -2, 0.5])
OLD = np.arange(404) < 400


def fit(y=Y, weight=OLD, **options):
    def logdensity(slopes, data):
        return -(data["weight"] * (data["y"] - X @ slopes) ** 2).sum() / 2

    data = {"y": y, "weight": np.broadcast_to(weight, 404).astype(float)}
    return mcjax.sample(logdensity, np.zeros(3), key=1, data=data, **options)


def assert_right(result, y, weight):
    covariance = np.linalg.inv(weight * X.T @ X)
    mean = covariance @ (weight * X.T @ y)
    assert_chain_mean(result.draws, mean)
    assert_chain_mean((result.draws - mean) ** 2, np.diag(covariance))


def spent_on_warm_up(result):
    return result.num_evaluations - result.stats["n_steps"].sum()


@pytest.fixture(scope="module")
def earlier():
    return fit()


@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_few_more_rows_need_little_warm_up(earlier, is_loaded, tmp_path):
    earlier.save(tmp_path / "run.npz")
    result = fit(weight=1, warm_start=mcjax.load(tmp_path / "run.npz") if is_loaded else earlier)
    assert "were kept" in result.diagnosis.notes[0]
    assert spent_on_warm_up(result) < spent_on_warm_up(fit(weight=1)) / 3
    assert_right(result, Y, 1)


@pytest.mark.parametrize(("sds", "weight"), [(3, 1), (50, 1), (0, 100), (0, 0.01)])
def test_a_posterior_that_has_moved_or_changed_is_right(earlier, sds, weight):
    y = Y + sds * X[:, 0] / np.linalg.norm(X[:, 0])
    result = fit(y, weight, warm_start=earlier)
    assert ("afresh" in result.diagnosis.notes[0]) == (sds != 3)
    assert_right(result, y, weight)


def reason_to_begin_afresh(earlier, **options):
    (note,) = (x for x in fit(warm_start=earlier, **options).diagnosis.notes if "warm_start" in x)
    return note.removeprefix("Warm-up began afresh in spite of warm_start, as ").removesuffix(".")


def test_a_run_that_failed_is_no_guide():
    with pytest.warns(mcjax.DiagnosisWarning):
        failed = fit(num_draws=4)
    assert reason_to_begin_afresh(failed) == "the earlier run was not ok"


def test_a_posterior_that_has_moved_is_told_from_one_that_has_widened(earlier):
    moved = Y + 50 * X[:, 0] / np.linalg.norm(X[:, 0])
    assert "has moved" in reason_to_begin_afresh(earlier, y=moved)
    wider = reason_to_begin_afresh(earlier, weight=0.01 * OLD)
    assert wider == "the posterior has changed its shape"


@pytest.mark.slow
def test_a_few_coordinates_may_widen_but_not_without_limit():
    def first_note(sd):
        data = np.where(np.arange(100) < 2, sd, 1.0)
        return mcjax.sample(data=data, warm_start=first, **call).diagnosis.notes[0]

    call = {"logdensity": lambda x, sd: -((x / sd) ** 2).sum() / 2, "init": np.zeros(100), "key": 0}
    first = mcjax.sample(data=np.ones(100), **call)
    assert "changed its shape" not in first_note(1.6)
    assert "changed its shape" in first_note(3.0)


def search(is_connected):
    """A search for modes that stays where it starts."""
    return SimpleNamespace(
        ascend_to_level=lambda _, state, *rest: state,
        are_connected=lambda *_: is_connected,
        has_wider_region=lambda *_: False,
    )


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("is_finite", lambda state: np.False_, "the density is no longer finite at its chains"),
        ("MAX_ACCEPTANCE_CHANGE", 0, "its steps no longer suit the posterior"),
        ("SLOWER", 0, "its chains now mix slowly"),
        ("mode_search", search(False), "the posterior may have another mode"),
        ("mode_search", search(True), "a quick search could not rule out other modes"),
    ],
)
def test_each_doubt_alone_leads_to_a_cold_warm_up(earlier, monkeypatch, name, value, reason):
    monkeypatch.setattr(warm_start, name, value)
    assert reason_to_begin_afresh(earlier) == reason


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"num_chains": 1024}, {"kernel": mcjax.kernels.random_walk()}])
def test_other_chains_and_kernels_are_right(earlier, options):
    source = fit(**options) if "kernel" in options else earlier
    assert_right(fit(weight=1, warm_start=source, **options), Y, 1)


@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
@pytest.mark.parametrize("size", [1, pytest.param(20, marks=pytest.mark.slow)])
def test_a_new_mode_is_not_hidden(size):
    def logdensity(x, log_weight):
        both = jnp.logaddexp(-50 * (x[0] - 1.5) ** 2, log_weight - 50 * (x[0] + 1.5) ** 2)
        return both - 1e3 * ((x[1:] - 5) ** 2).sum()

    call = {"logdensity": logdensity, "init": np.zeros(size), "key": 0, "num_draws": 200}
    first = mcjax.sample(data=-1e4, **call)
    assert first.diagnosis.ok
    second = mcjax.sample(data=0.0, warm_start=first, **call)
    assert "may have another mode" in second.diagnosis.notes[0]
    if second.diagnosis.ok:
        assert_chain_mean(second.draws[..., 0] > 0, 0.5)
    else:
        assert "modes" in [problem.kind for problem in second.diagnosis.problems]


@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
@pytest.mark.slow_cases("0.5")
@pytest.mark.parametrize("weight", [0.9999, 0.5])
def test_a_low_wide_region_that_now_holds_mass_is_not_hidden(weight):
    def logdensity(x, weight):
        spike = jnp.log1p(-weight) - x @ x / (2 * 0.03**2) - 10 * np.log(0.03)
        return jnp.logaddexp(spike, jnp.log(weight) - x @ x / 2)

    call = {"logdensity": logdensity, "init": np.zeros(10), "key": 0, "num_draws": 100}
    first = mcjax.sample(data=0.0, **call)
    assert "were kept" in mcjax.sample(data=0.0, warm_start=first, **call).diagnosis.notes[0]
    second = mcjax.sample(data=weight, warm_start=first, **call)
    assert "a wider region around its chains" in second.diagnosis.notes[0]
    assert second.draws.std() > 0.3


def test_a_start_that_cannot_serve_is_refused(earlier):
    with pytest.raises(mcjax.ArgumentError, match="warm_start is of another model.*position"):
        mcjax.sample(lambda x: -x @ x, np.zeros(4), key=0, warm_start=earlier)
    with pytest.raises(mcjax.ArgumentError, match="warm_start is of another model.*kernel"):
        fit(warm_start=earlier, kernel=mcjax.kernels.nuts())
    with pytest.raises(mcjax.ArgumentError, match="Leave out starts and num_warmup"):
        fit(warm_start=earlier, num_warmup=10)
    with pytest.raises(mcjax.ArgumentError, match="warm_start is a ndarray"):
        fit(warm_start=np.zeros(3))
