"""Each data set gets right draws, and its own tuning, stopping and diagnosis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import DiagnosisWarning, constraints, kernels
from tests.assertions import assert_mean, assert_within_errors
from tests.engine.many.models import (
    NORMAL,
    kinds,
    mixture,
    mixture_data,
    normal,
    normal_data,
    normal_means,
)
from tests.kernels.tuners.strategies import allow_only

slow = pytest.mark.slow


def is_alone(result):
    return any("sampled by itself" in note for note in result.diagnosis.notes)


def test_data_sets_of_very_different_scales_are_right(results, y):
    table = results.summary()
    assert results.ok.all()
    assert not any(map(is_alone, results))
    assert min(*table["ess_bulk"], *table["ess_tail"]) >= 1000
    for name, truth in normal_means(y).items():
        assert_within_errors(table[name]["mean"], truth, table[name]["mcse_mean"])
    variance = y.var(1) / (y.shape[1] - 3)
    squares = [
        np.mean((x.draws["mu"] - row.mean()) ** 2) for x, row in zip(results, y, strict=True)
    ]
    assert_mean(squares / variance, 1)


def test_draws_depend_on_the_key_and_the_index_but_not_on_the_other_data_sets(results, y):
    others = np.concatenate([y[:1], y[:1], y[2:3]])
    few = mcjax.sample_many(normal, key=0, data=list(others), **NORMAL)
    for index in (0, 2):
        np.testing.assert_array_equal(few[index].draws["sigma"], results[index].draws["sigma"])
    assert not np.isin(few[1].draws["sigma"], few[0].draws["sigma"]).any()
    again = mcjax.sample_many(normal, key=1, data=others, **NORMAL)
    assert not np.isin(again[0].draws["sigma"], few[0].draws["sigma"]).any()


def test_without_draws_the_summary_is_the_same(results, y):
    light = mcjax.sample_many(normal, key=0, data=y[:4], keep_draws=False, **NORMAL)
    np.testing.assert_allclose(light.summary()["mean"], results.summary()["mean"][:8])
    assert light[3].expectation().value["sigma"] == pytest.approx(results[3].draws["sigma"].mean())
    with pytest.raises(mcjax.ArgumentError, match="keep_draws"):
        _ = light[0].draws


def test_sizes_are_as_given_and_thinning_keeps_every_third_transition(y):
    options = {"key": 0, "data": y[:3], "num_warmup": 100, **NORMAL}
    whole = mcjax.sample_many(normal, num_draws=450, **options)[1]
    thinned = mcjax.sample_many(normal, num_draws=150, thin=3, **options)[1]
    assert (thinned.num_chains, thinned.num_draws, thinned.num_warmup) == (16, 150, 100)
    assert not is_alone(thinned)
    np.testing.assert_array_equal(thinned.draws["sigma"], whole.draws["sigma"][:, 2::3])
    assert thinned.num_evaluations == whole.num_evaluations > whole.stats["n_steps"].sum()


def test_too_few_draws_are_flagged_and_not_sampled_again(y):
    with pytest.warns(DiagnosisWarning, match="data sets 0, 1, 2"):
        short = mcjax.sample_many(normal, key=0, data=y[:3], num_draws=10, **NORMAL)
    assert all("low_ess" in kinds(x) and not is_alone(x) for x in short)


def test_two_modes_are_flagged_and_leave_the_others_untouched(monkeypatch):
    allow_only(monkeypatch)  # so that no chain moves between the modes
    plain = mcjax.sample_many(mixture, 0.0, key=0, data=mixture_data(5), num_draws=200)
    with pytest.warns(DiagnosisWarning, match="data set 3: x: the chains disagree") as caught:
        mixed = mcjax.sample_many(mixture, 0.0, key=0, data=mixture_data(5, [3]), num_draws=200)
    assert [x.filename for x in caught] == [__file__]
    assert mixed.ok.tolist() == [True, True, True, False, True]
    assert "modes" in kinds(mixed[3])
    np.testing.assert_array_equal(mixed[4].draws, plain[4].draws)


@slow
def test_a_thousand_conjugate_data_sets_are_ok_and_covered():
    y = normal_data(1000, decades=6)
    results = mcjax.sample_many(normal, key=0, data=y, keep_draws=False, **NORMAL)
    assert results.ok.mean() >= 0.98
    intervals, truth = [result.expectation().interval() for result in results], normal_means(y)
    covered = [
        low[name] < truth[name][index] < high[name]
        for index, (low, high) in enumerate(intervals)
        for name in truth
    ]
    assert 0.93 <= np.mean(covered) <= 0.97


@slow
def test_improper_and_two_mode_posteriors_among_a_thousand_are_flagged(monkeypatch):
    allow_only(monkeypatch)  # so that no chain moves between the modes
    two_modes, improper = [3, 400, 401, 998], [0, 77, 650]
    plain = mcjax.sample_many(mixture, 0.0, key=0, data=mixture_data(1000))
    with pytest.warns(DiagnosisWarning, match="7 of 1,000 data sets") as caught:
        mixed = mcjax.sample_many(mixture, 0.0, key=0, data=mixture_data(1000, two_modes, improper))
    assert len(caught) == 1
    assert np.flatnonzero(~mixed.ok).tolist() == sorted(two_modes + improper)
    assert all("modes" in kinds(mixed[index]) for index in two_modes)
    for index in np.flatnonzero(mixed.ok):
        np.testing.assert_array_equal(mixed[index].draws, plain[index].draws)


@slow
@pytest.mark.parametrize(
    ("logdensity", "data", "kind"),
    [
        (lambda x, nu: -(nu + 1) / 2 * jnp.log1p(x * x / nu), [30.0, 1.0], "heavy_tails"),
        (lambda x, constant: constant - x * x / 2, [0.0, 1e15], "precision"),
    ],
)
def test_what_the_draws_cannot_show_is_flagged(logdensity, data, kind):
    with pytest.warns(DiagnosisWarning):
        results = mcjax.sample_many(logdensity, 0.0, key=0, data=np.array(data), num_draws=400)
    assert results.ok.tolist() == [True, False]
    assert kind in kinds(results[1])


@slow
def test_mass_beside_the_other_bound_is_flagged():
    def angle(x, centre):
        return 200 * jnp.cos(x - centre)

    bounds = constraints.interval(-np.pi, np.pi)
    options = {"constraints": bounds, "starts": np.linspace(2.8, 3.0, 16), "num_draws": 400}
    with pytest.warns(DiagnosisWarning):
        results = mcjax.sample_many(angle, 3.0, key=0, data=np.array([2.0, np.pi]), **options)
    assert results.ok.tolist() == [True, False]


@slow
def test_a_funnel_is_handed_over_and_comes_back_right():
    def funnel(p, scale):
        return -((p["v"] / scale) ** 2) / 2 - (p["x"] ** 2).sum() / jnp.exp(p["v"]) / 2 - p["v"]

    scales = np.array([0.1, 3.0])
    results = mcjax.sample_many(funnel, {"v": 0.0, "x": np.zeros(2)}, key=0, data=scales)
    assert [is_alone(result) for result in results] == [False, True]
    table = results.summary()["v"]
    assert_within_errors(table["mean"], 0, table["mcse_mean"])
    assert_within_errors(table["sd"], scales, table["mcse_sd"])


@slow
def test_each_data_set_stops_by_itself():
    def gamma(x, shape):
        return (shape - 1) * jnp.log(x) - x

    shapes = np.tile([1.0, 100.0], 10)
    options = {"constraints": constraints.positive, "target_ess": 4000}
    results = mcjax.sample_many(gamma, 1.0, key=0, data=shapes, **options)
    table, lengths = results.summary(), np.array([result.num_draws for result in results])
    assert lengths[::2].mean() > lengths[1::2].mean()
    assert min(*table["ess_bulk"], *table["ess_tail"]) >= 4000
    assert_within_errors(table["mean"], shapes, table["mcse_mean"])


@slow
def test_chains_in_a_negligible_local_mode_are_restarted():
    def trap(x, depth):
        return jnp.logaddexp(-(x**2) / 2, -depth - (x - 30) ** 2 / 2)

    starts = np.append(np.linspace(-1, 1, 14), [29, 31])
    results = mcjax.sample_many(trap, 0.0, key=0, data=np.array([60.0]), starts=starts)
    assert "restarted" in results[0].diagnosis.notes[0]
    assert_within_errors(results.summary()["mean"], 0, results.summary()["mcse_mean"])


@slow
def test_another_kernel_samples_each_data_set_by_itself(y):
    results = mcjax.sample_many(normal, key=0, data=y[:2], kernel=kernels.nuts(), **NORMAL)
    table = results.summary()["sigma"]
    assert all(map(is_alone, results))
    assert_within_errors(table["mean"], normal_means(y[:2])["sigma"], table["mcse_mean"])


@slow
def test_track_records_a_function_in_float32(float32):
    y = normal_data(5)
    results = mcjax.sample_many(
        normal,
        key=0,
        data=y,
        track=lambda p: {"twice": 2 * p["sigma"], "big": p["sigma"] > 1},
        **NORMAL,
    )
    table = results.summary()["twice"]
    assert jax.tree.map(lambda x: x.dtype, results[0].draws) == {"twice": np.float32, "big": bool}
    assert_within_errors(table["mean"], 2 * normal_means(y)["sigma"], table["mcse_mean"])


def test_a_numpyro_model_records_sites_that_depend_on_its_data():
    numpyro = pytest.importorskip("numpyro")
    from numpyro.distributions import Normal

    def model(noise, y):
        mean = numpyro.sample("mean", Normal(0, 1))
        numpyro.deterministic("residual", y[0] - mean)
        numpyro.sample("y", Normal(mean, noise), obs=y)

    y = normal_data(4)
    first = mcjax.from_numpyro(model, 1.0, y[0])
    results = first.sample_many(key=0, data={"y": y})
    table = results.summary()["residual"]
    assert not any(map(is_alone, results))
    assert_within_errors(table["mean"], y[:, 0] - y.sum(1) / 21, table["mcse_mean"])
    with pytest.raises(mcjax.ArgumentError, match="does not fit the model"):
        first.sample_many(key=0, data={"z": y})
