"""Default runs on targets that call for another strategy, against exact answers."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import mcjax
from bench.wide import load
from mcjax.engine import driver
from mcjax.engine.warmup import returning, small_scales, stages
from mcjax.kernels.tuners import structure
from mcjax.kernels.tuners.centring import CentringStrategy
from mcjax.kernels.tuners.fourier import FourierStrategy
from mcjax.kernels.tuners.mixture import MixtureStrategy
from tests.assertions import assert_chain_mean
from tests.engine.long_runs import assert_same, kinds, small_steps
from tests.engine.warmup.test_fields import SIZE, blurred
from tests.kernels.tuners.strategies import allow_only, compile_for_free

NUM_SCALES = 16


def funnels(x):
    """Each of many scales has three variables, about a common mean."""
    logs, latent = x[1 : 1 + NUM_SCALES], x[1 + NUM_SCALES :].reshape(3, -1)
    return norm.logpdf(x[: 1 + NUM_SCALES]).sum() + norm.logpdf(latent, x[0], jnp.exp(logs)).sum()


def assert_funnels_are_right(result):
    draws = result.draws[..., 1 + NUM_SCALES :].reshape(*result.draws.shape[:2], 3, -1)
    latent = (draws[..., 0, :] - result.draws[..., :1]) / np.exp(
        result.draws[..., 1 : 1 + NUM_SCALES]
    )
    standard = np.dstack([result.draws[..., : 1 + NUM_SCALES], latent])
    assert_chain_mean(np.dstack([standard, standard**2 - 1]), 0)


def two_modes(x):
    return jnp.logaddexp(
        np.log(0.2) + norm.logpdf(x, 1, 0.1).sum(), np.log(0.8) + norm.logpdf(x, -1, 0.2).sum()
    )


CASES = {
    "partial centring": (funnels, np.zeros(1 + 4 * NUM_SCALES), CentringStrategy),
    "proposals from a fitted mixture": (two_modes, np.zeros(2), MixtureStrategy),
    "chose a Fourier basis": (blurred, np.zeros(SIZE), FourierStrategy),
}


def test_any_number_of_scales_are_sampled_in_few_steps():
    result = mcjax.sample(*CASES["partial centring"][:2], key=0, target_ess=4000)
    assert "chose partial centring, with 48 latent variables" in str(result.diagnosis)
    assert result.stats["n_steps"].mean() < 4
    assert_funnels_are_right(result)
    np.testing.assert_allclose(result.stats["lp"][0, -1], funnels(result.draws[0, -1]))


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["cpu", "accelerator"])
def test_so_they_are_in_float32_on_many_chains(plan, monkeypatch, float32):
    monkeypatch.setenv("MCJAX_PLAN", plan)
    result = mcjax.sample(*CASES["partial centring"][:2], key=0, num_chains=64, num_draws=200)
    assert "chose partial centring" in str(result.diagnosis)
    assert_funnels_are_right(result)


def test_two_modes_that_many_chains_found_get_their_weights(monkeypatch):
    allow_only(monkeypatch, MixtureStrategy)
    result = mcjax.sample(two_modes, np.zeros(2), key=0, target_ess=4000)
    assert "to move between 2 modes" in str(result.diagnosis)
    assert_chain_mean(result.draws[..., 0] > 0, 0.2)


def test_a_mode_that_one_chain_found_is_reported_as_there_may_be_more(monkeypatch):
    allow_only(monkeypatch, MixtureStrategy)
    starts = np.where(np.arange(16)[:, None], -1, np.ones(2))
    with pytest.warns(mcjax.DiagnosisWarning):
        result = mcjax.sample(
            two_modes, starts[0], starts=starts, key=0, num_warmup=400, num_draws=200
        )
    assert "modes" in kinds(result)
    assert (result.draws[0] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_strategy_is_stored_and_resumed_bit_for_bit(name, tmp_path, monkeypatch):
    logdensity, init, kind = CASES[name]
    allow_only(monkeypatch, kind)
    compile_for_free(monkeypatch)
    whole = mcjax.sample(logdensity, init, key=0)
    assert name in str(whole.diagnosis)
    whole.save(tmp_path / "run.npz")
    assert_same(
        mcjax.load(tmp_path / "run.npz").extend(20, logdensity=logdensity), whole.extend(20)
    )

    def until_chosen(warming, *args, advance=stages.advance):
        if warming.tuner.number:
            raise ZeroDivisionError
        return advance(warming, *args)

    with monkeypatch.context() as patch, small_steps():
        patch.setattr(stages, "advance", until_chosen)
        with pytest.raises(ZeroDivisionError):
            mcjax.sample(logdensity, init, key=0, checkpoint=tmp_path / "folder")
    resumed = mcjax.sample(logdensity, init, key=0, checkpoint=tmp_path / "folder")
    assert_same(resumed, whole)
    assert resumed.diagnosis == whole.diagnosis


def funnel(x):
    return norm.logpdf(x[0], 0, 1.5) + norm.logpdf(x[1:], 0, jnp.exp(x[0])).sum()


@pytest.fixture
def blind_warm_up(monkeypatch):
    """The first warm-up sees no reason for other moves."""

    def choose_moves(warming, *args, choose=stages._choose_moves):
        return bool(warming.num_returns) and choose(warming, *args)

    monkeypatch.setattr(stages, "_choose_moves", choose_moves)


@pytest.mark.slow
def test_sampling_that_proves_slow_goes_back_to_warm_up(blind_warm_up):
    result = mcjax.sample(funnel, np.zeros(10), key=0)
    assert "its first draws were given up" in result.diagnosis.notes[0]
    assert "chose partial centring" in result.diagnosis.notes[-1]
    assert_chain_mean(np.dstack([result.draws[..., 0], result.draws[..., 0] ** 2]), [0, 2.25])


def test_a_run_that_has_ended_keeps_its_draws_when_it_is_extended(monkeypatch):
    first = mcjax.sample(lambda x: -x @ x / 2, np.zeros(2), key=0)
    monkeypatch.delattr(returning, "resumed")
    longer = first.extend(target_ess=50_000)
    np.testing.assert_array_equal(longer.draws[:, : first.num_draws], first.draws)


@pytest.mark.slow
@pytest.mark.parametrize("stopped", ["_return_to_warm_up", "_warm_up"])
def test_a_checkpoint_on_either_side_of_that_return_resumes(
    stopped, blind_warm_up, tmp_path, monkeypatch
):
    whole, real = mcjax.sample(funnel, np.zeros(10), key=0), getattr(driver, stopped)

    def interrupted(run, *args):
        if stopped != "_warm_up" or run.state.num_returns:
            raise ZeroDivisionError
        return real(run, *args)

    with monkeypatch.context() as patch, small_steps():
        patch.setattr(driver, stopped, interrupted)
        with pytest.raises(ZeroDivisionError):
            mcjax.sample(funnel, np.zeros(10), key=0, checkpoint=tmp_path)
    with pytest.warns(mcjax.DiagnosisWarning, match="has not been judged"):
        assert bool(mcjax.load(tmp_path).num_draws) == (stopped != "_warm_up")
    resumed = mcjax.sample(funnel, np.zeros(10), key=0, checkpoint=tmp_path)
    assert_same(resumed, whole)
    assert resumed.diagnosis == whole.diagnosis
    np.testing.assert_array_equal(mcjax.load(tmp_path).draws, whole.draws)


SERIES = np.sin(np.arange(120) * 2 * np.pi / 9) + 0.68 * np.random.default_rng(1).normal(size=120)


def two_drifts(x):
    """A random walk in noise. It either follows a wave in the data or is nearly flat."""
    prior = norm.logpdf(x[0], -2, 1.5) + norm.logpdf(x[1], -1, 1)
    prior += norm.logpdf(jnp.diff(x[2:], prepend=0), 0, jnp.exp(x[0])).sum()
    return prior + norm.logpdf(SERIES, x[2:], jnp.exp(x[1])).sum()


def chance_of_a_flat_walk():
    """Given its two scales the series is normal, so the chance is an integral over those."""
    times = np.arange(1, len(SERIES) + 1)
    values, vectors = np.linalg.eigh(np.minimum(times, times[:, None]))
    drift, noise = np.meshgrid(np.arange(-9, 2, 0.02) + 0.01, np.arange(-7, 1, 0.02), indexing="ij")
    variances = np.exp(2 * drift)[..., None] * values + np.exp(2 * noise)[..., None]
    height = -(np.log(variances) + (SERIES @ vectors) ** 2 / variances).sum(-1) / 2
    height -= ((drift + 2) / 1.5) ** 2 / 2 + (noise + 1) ** 2 / 2
    mass = np.exp(height - height.max())
    return mass[drift < -2].sum() / mass.sum()


@pytest.mark.slow
@pytest.mark.parametrize("key", range(2))
def test_a_mode_at_a_small_scale_is_found_and_weighed(key):
    result = mcjax.sample(two_drifts, np.zeros(122), key=key)
    assert_chain_mean(result.draws[..., 0] < -2, chance_of_a_flat_walk())


@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
def test_only_the_ascent_from_init_puts_a_chain_there(monkeypatch):
    def lowest_drift():
        result = mcjax.sample(two_drifts, np.zeros(122), key=0, num_warmup=100, num_draws=10)
        return result.draws[..., 0].min()

    allow_only(monkeypatch)
    assert lowest_drift() < -2
    monkeypatch.setattr(small_scales, "MIN_SIZE", np.inf)
    assert lowest_drift() > -2


def test_a_chain_in_a_neck_of_no_mass_is_withdrawn(monkeypatch):
    y = np.random.default_rng(0).normal(0, 2, 200)

    def logdensity(x):
        return (
            norm.logpdf(x[0]) + (norm.logpdf(x[1:], 0, jnp.exp(x[0])) + norm.logpdf(y, x[1:])).sum()
        )

    allow_only(monkeypatch)
    result = mcjax.sample(logdensity, np.zeros(201), key=0)
    assert "from a region of negligible mass" in result.diagnosis.notes[0]
    assert result.draws[..., 0].min() > 0


@pytest.mark.slow
def test_such_a_chain_does_not_make_the_others_take_fine_steps():
    pytest.importorskip("pymc")
    result = load("partial_credit").sample(key=0)
    assert "from a region of negligible mass" in result.diagnosis.notes[0]
    assert result.num_evaluations < 30_000


@pytest.mark.slow
def test_the_scale_of_a_few_effects_that_trade_off_with_an_intercept_is_found(monkeypatch):
    y, error = np.array([-0.6, -0.1, 0.2, 0.7]), 0.02

    def logdensity(x):
        prior = norm.logpdf(x[0]) + norm.logpdf(x[1], 0, 10) + norm.logpdf(x[6:]).sum()
        effects = norm.logpdf(x[2:6], 0, jnp.exp(x[0])) + norm.logpdf(y, x[1] + x[2:6], error)
        return prior + effects.sum()

    def run():
        return mcjax.sample(logdensity, np.zeros(30), key=0, kernel=mcjax.kernels.structured())

    logs = np.linspace(-4, 5, 400)
    variances = np.exp(2 * logs) + error**2
    weights = [stats.multivariate_normal.pdf(y, cov=100 + v * np.eye(4)) for v in variances]
    result = run()
    assert "the scales x[0]" in str(result.diagnosis)
    truth = np.average(logs, weights=weights * stats.norm.pdf(logs))
    assert_chain_mean(result.draws[..., 0], truth)
    monkeypatch.setattr(structure, "_probed_scales", lambda *_: [])
    assert "no scales" in str(run().diagnosis)


def test_one_stiff_direction_among_hundreds_costs_few_gradients(float32):
    result = mcjax.sample(lambda x: -(x @ x + (x.sum() / 0.002) ** 2) / 2, np.zeros(400), key=0)
    assert result.num_evaluations < 90_000
    assert_chain_mean(result.draws[..., ::40] ** 2, 1 - 1 / 400)
