"""`keep_draws=False`: streaming summaries against exact ones, and the verdict drawn from them."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import mcjax
from mcjax.diagnostics.convergence import measure
from mcjax.engine.draws import readings, replay
from mcjax.target.layout import Layout
from tests.assertions import assert_mean, assert_within_errors
from tests.engine.long_runs import MEAN, SD, flat, kinds, sample, small_steps

ignore_verdicts = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
SHAPES = [(1, 20_001), (16, 1500), (100, 333), (3000, 21)]


def series(shape, size, rho=0.6, seed=0):
    """Stationary autoregressions `(chain, draw, size)` of unit variance."""
    noise = np.random.default_rng(seed).normal(size=(*shape, size))
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)


def streamed(values, num_superchains=None, layout=None):
    layout = layout or Layout.of(values[0, 0])
    return readings.summary(replay.sketch_of(values), layout, num_superchains)


@pytest.mark.parametrize("shape", SHAPES)
def test_errors_are_those_of_an_autoregression(shape):
    table, (num_chains, length), rho = streamed(series(shape, 40)), shape, 0.6
    lags = np.arange(1, length)

    def time(rho):
        return 1 + 2 * ((1 - lags / length) * rho**lags).sum()

    count = num_chains * length
    assert_within_errors(table["mean"], 0, table["mcse_mean"])
    # Geyer's sum over batches is allowed a bias of a few percent, as it is over draws.
    assert np.mean(table["mcse_mean"] ** 2) * count == pytest.approx(time(rho), rel=0.08)
    assert np.mean(table["mcse_sd"] ** 2) * count == pytest.approx(time(rho**2) / 2, rel=0.08)


@pytest.mark.parametrize("shape", SHAPES)
def test_ess_and_rhat_follow_the_exact_ones(shape):
    values = series(shape, 20)
    table, exact = streamed(values), measure(values)
    assert np.mean(table["ess_bulk"] / exact.ess_bulk) == pytest.approx(1, abs=0.15)
    # The exact tail ESS is optimistic for very short chains, so this one is held to the truth.
    cut, lags = stats.norm.ppf(0.05), np.arange(1, 21)
    both = [stats.multivariate_normal.cdf([cut, cut], cov=[[1, r], [r, 1]]) for r in 0.6**lags]
    time = 1 + 2 * ((1 - lags / shape[1]) * (np.array(both) - 0.05**2) / (0.05 * 0.95)).sum()
    assert np.mean(table["ess_tail"]) * time / values[..., 0].size == pytest.approx(1, abs=0.15)
    excess = np.mean(exact.rhat**2 - 1)
    assert np.mean(table["r_hat"] ** 2 - 1) == pytest.approx(excess, rel=0.15, abs=3e-4)


@pytest.mark.parametrize("length", [1, 3, 21])
def test_nested_rhat_follows_the_exact_one(length):
    values = series((1024, length), 3)
    values += np.random.default_rng(1).normal(size=(32, 1, 3)).repeat(32, 0) * [0, 0.2, 1]
    exact = mcjax.diagnostics.nested_rhat(values, 32)
    np.testing.assert_allclose(streamed(values, 32)["r_hat"] - 1, exact - 1, rtol=0.2, atol=0.003)


def test_rhat_sees_a_shift_a_wider_chain_and_a_drift():
    values = series((8, 1000), 4)
    values[0, :, 1] += 1
    values[0, :, 2] *= 3
    values[..., 3] += np.linspace(0, 1.5, 1000)
    np.testing.assert_array_equal(streamed(values)["r_hat"] > 1.02, [False, True, True, True])


def test_moments_are_exact_and_quantiles_far_finer_than_their_errors():
    z = series((16, 4000), 1)[..., 0]
    uniform = stats.norm.cdf(z)
    shapes = [z, 1e9 + z, 1e-20 * z, np.exp(3 * z), -np.exp(z), uniform, stats.cauchy.ppf(uniform)]
    values = np.stack(shapes, axis=-1)
    table = streamed(values)
    np.testing.assert_allclose(table["mean"], values.mean((0, 1)), rtol=1e-9)
    np.testing.assert_allclose(table["sd"], values.std((0, 1), ddof=1), rtol=1e-6)
    for label, prob in {"q5": 0.05, "q50": 0.5, "q95": 0.95}.items():
        error = table[label] - np.quantile(values, prob, axis=(0, 1))
        assert np.all(abs(error) < 0.5 * mcjax.diagnostics.mcse_quantile(values, prob))


def test_a_quantile_in_a_far_mode_is_within_a_hundredth_of_its_distance():
    z = series((16, 4000), 1)
    values = z + 50 * (z > 0.5)
    assert streamed(values)["q95"][0] == pytest.approx(np.quantile(values, 0.95), abs=0.5)


def test_constants_integers_and_nans():
    z = series((4, 500), 1)[..., 0]
    values = np.stack([0 * z + 0.1, np.floor(3 * z), z > 1.5, z], axis=-1)
    values[2, 77, 3] = np.nan
    table = streamed(values, layout=Layout.of((0.0, np.int32(0), True, 0.0)))
    np.testing.assert_array_equal(np.isnan(table["ess_bulk"]), [True, False, False, True])
    assert (table["mean"][0], table["sd"][0], table["q5"][0]) == (0.1, 0, 0.1)
    np.testing.assert_array_equal(table["q95"][1:3], np.quantile(values[..., 1:3], 0.95, (0, 1)))
    assert np.isnan(table["mean"][3])


@ignore_verdicts
@pytest.mark.parametrize(
    "call", [{"num_draws": 700}, {"num_draws": 37, "num_chains": 301, "thin": 2}]
)
def test_it_summarises_the_draws_that_would_have_been_kept(call):
    with small_steps():
        result = sample(keep_draws=False, **call)
    kept = sample(**call)
    values, table = flat(kept.draws), result.summary()
    np.testing.assert_allclose(table["mean"], values.mean((0, 1)), rtol=1e-12)
    np.testing.assert_allclose(table["sd"], values.std((0, 1), ddof=1), rtol=1e-12)
    assert table.nested == kept.summary().nested
    assert (result.num_draws, result.num_divergences) == (kept.num_draws, kept.num_divergences)
    store = result._run.store
    np.testing.assert_array_equal(store.thinned[""].swapaxes(0, 1), values[:, :: store.stride])
    assert result.extend(5).summary()["mean"] == pytest.approx(kept.extend(5).summary()["mean"])
    assert result.summary().to_dict() == store.contents(kept.num_superchains)[2].to_dict()


def test_target_ess_and_expectation_work_without_draws():
    result = sample(keep_draws=False, target_ess=20_000)
    table, estimate = result.summary(), result.expectation()
    assert min(table["ess_bulk"].min(), table["ess_tail"].min()) >= 20_000
    assert_within_errors(table["sd"], SD, table["mcse_sd"])
    assert_within_errors(estimate.value["s"], MEAN[2], estimate.stderr["s"])
    assert result.stats == {}
    for use in (lambda: result.draws, lambda: result.expectation(jnp.square)):
        with pytest.raises(mcjax.ArgumentError, match="keep_draws was False.*track="):
            use()


@ignore_verdicts
def test_the_verdict_sees_separate_modes_and_a_rare_nan():
    def logdensity(x):
        return jnp.logaddexp(-((x - 30) ** 2) / 2, -((x + 30) ** 2) / 2)

    starts = np.resize([-30.0, 30.0], 16)
    call = {"key": 0, "starts": starts, "num_draws": 3000, "keep_draws": False}
    kernel = mcjax.kernels.random_walk(step_size=2.0)
    result = mcjax.sample(
        logdensity, 0.0, kernel=kernel, track=lambda x: (x, jnp.sqrt(33.5 - x)), **call
    )
    assert {"modes", "nonfinite_draws"} <= set(kinds(result))


@pytest.mark.slow
@ignore_verdicts
@pytest.mark.parametrize("call", [{"target_ess": 2000}, {"num_chains": 1024, "num_draws": 40}])
def test_error_bars_are_calibrated_and_false_alarms_rare(call):
    results = [sample(key=key, keep_draws=False, **call) for key in range(60)]
    tables = [result.summary() for result in results]
    assert_mean([((x["mean"] - MEAN) / x["mcse_mean"]) ** 2 for x in tables], 1)
    assert_mean([((x["sd"] - SD) / x["mcse_sd"]) ** 2 for x in tables], 1)
    failures = sum(not result.diagnosis.ok for result in results)
    assert stats.binom.sf(failures - 1, len(results), 0.05) > 1e-3
