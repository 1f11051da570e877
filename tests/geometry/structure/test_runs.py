"""The structured kernel under `sample`, against posteriors that are known by quadrature."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import kernels
from mcjax.engine.warmup import stages, window
from mcjax.kernels.tuners import structure
from tests.assertions import assert_chain_mean
from tests.engine.long_runs import assert_same, kinds, small_steps
from tests.geometry.structure.models import Counts, Groups, Walk
from tests.geometry.structure.test_analysis import once_differentiable
from tests.kernels.tuners.strategies import compile_for_free

GROUPS, WALK = Groups.simulate(), Walk.simulate()
CHOSEN = "chose the structured kernel"


def assert_right_into_the_neck(model, log_scale, shares=(0.01, 0.1, 0.5, 0.9, 0.99)):
    grid, mass = model.log_scale_law()
    levels = np.interp(log_scale, grid + (grid[1] - grid[0]) / 2, mass.cumsum())
    assert_chain_mean(levels[..., None] < np.array(shares), shares)


def by_name(**options):
    return mcjax.sample(GROUPS, GROUPS.init, key=0, kernel=kernels.structured("x[0]"), **options)


@pytest.fixture(scope="module")
def named():
    return by_name(target_ess=10_000)


@pytest.fixture
def free_setup(monkeypatch):
    compile_for_free(monkeypatch)
    monkeypatch.setattr(structure.StructureStrategy, "price", lambda *_: 0)
    monkeypatch.setattr(structure, "_transition_work", lambda *_: 1)


def test_asked_for_by_name_it_samples_a_deep_funnel(named):
    assert f"{CHOSEN}, with 61 latent variables and the scales x[0]" in named.diagnosis.notes[-1]
    assert_right_into_the_neck(GROUPS, named.draws[..., 0])
    assert named.num_chains * named.num_draws < 50_000
    np.testing.assert_allclose(named.stats["lp"][0, -1], GROUPS(named.draws[0, -1]))


@pytest.mark.slow
def test_warm_up_ends_when_its_windows_are_thinned(named, monkeypatch):
    """A very large model keeps only a few draws of each window."""
    monkeypatch.setattr(window, "MAX_DRAWS", 16)
    assert by_name(target_ess=10_000).num_warmup < 4 * named.num_warmup


def test_it_is_saved_and_extended(named, tmp_path):
    named.save(tmp_path / "run.npz")
    model = {"logdensity": GROUPS, "kernel": kernels.structured("x[0]")}
    assert_same(mcjax.load(tmp_path / "run.npz").extend(20, **model), named.extend(20))


@pytest.mark.slow
def test_warm_up_resumes_with_its_structure(named, tmp_path, monkeypatch):
    def until_structured(warming, *args, advance=stages.advance):
        if warming.tuner.tuning.extra.structure:
            raise ZeroDivisionError
        return advance(warming, *args)

    with monkeypatch.context() as patch, small_steps():
        patch.setattr(stages, "advance", until_structured)
        with pytest.raises(ZeroDivisionError):
            by_name(target_ess=10_000, checkpoint=tmp_path)
    resumed = by_name(target_ess=10_000, checkpoint=tmp_path)
    assert_same(resumed, named)
    assert resumed.diagnosis == named.diagnosis


@pytest.mark.slow
def test_the_default_finds_it_and_is_right(free_setup):
    result = mcjax.sample(WALK, WALK.init, key=0, target_ess=5000)
    assert f"{CHOSEN}, with 80 latent variables and the scales x[0], x[1]" in str(result.diagnosis)
    assert_chain_mean(result.draws, WALK.means())


@pytest.mark.slow
def test_a_non_centred_form_is_right_too():
    model = Groups.simulate(is_centred=False)
    result = mcjax.sample(model, model.init, key=0, kernel=kernels.structured(), target_ess=10_000)
    assert CHOSEN in str(result.diagnosis)
    assert_right_into_the_neck(model, result.draws[..., 0])


@pytest.mark.slow
def test_counts_are_right_when_the_anchor_follows_their_scale():
    rng = np.random.default_rng(0)
    model = Counts(rng.poisson(np.exp(rng.normal(2, 0.7, 50))))
    result = mcjax.sample(
        model, np.zeros(51), key=0, kernel=kernels.structured(), target_ess=10_000
    )
    assert result._run.sampling.tuned.tuning.extra.structure.map.anchor.drift.any()
    assert_right_into_the_neck(model, result.draws[..., 0])


@pytest.mark.slow
def test_with_no_scales_it_is_a_fixed_sparse_metric():
    def logdensity(x):
        return -jnp.sum(jnp.diff(x, prepend=0) ** 2) / 2

    result = mcjax.sample(logdensity, np.zeros(500), key=0, kernel=kernels.structured([]))
    assert "no scales" in str(result.diagnosis)
    assert result.stats["n_steps"].mean() < 6
    assert_chain_mean(result.draws[..., ::50] ** 2, np.arange(1, 501, 50))


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["cpu", "accelerator"])
def test_thousands_of_chains_with_track(plan, monkeypatch):
    monkeypatch.setenv("MCJAX_PLAN", plan)
    result = by_name(num_chains=2048, num_draws=30, track=lambda x: x[0])
    assert CHOSEN in str(result.diagnosis)
    assert_right_into_the_neck(GROUPS, result.draws.reshape(128, -1))


@pytest.mark.slow
def test_a_numpyro_random_walk(free_setup):
    numpyro = pytest.importorskip("numpyro")
    laws = numpyro.distributions

    def model():
        scales = numpyro.sample("scales", laws.HalfNormal(1).expand([2]))
        path = numpyro.sample("path", laws.GaussianRandomWalk(scales[0], len(WALK.y)))
        numpyro.sample("y", laws.Normal(path, scales[1]), obs=WALK.y)

    result = mcjax.from_numpyro(model).sample(key=0)
    assert CHOSEN in str(result.diagnosis)
    assert_chain_mean(
        np.dstack([np.log(result.draws["scales"]), result.draws["path"]]), WALK.means()
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
def test_a_neck_that_float32_cannot_resolve_is_flagged_and_float64_cures_it():
    def run():
        def shifted(x):
            return GROUPS(x.at[1:].add(-2000))

        init = (GROUPS.init + 2000 * (np.arange(62) > 0)).tolist()
        return mcjax.sample(shifted, init, key=0, kernel=kernels.structured("x[0]"))

    with jax.enable_x64(False):
        coarse = run()
    assert "precision" in kinds(coarse)
    assert "smallest scales. Enable float64" in str(coarse.diagnosis)
    assert_right_into_the_neck(GROUPS, run().draws[..., 0])


@pytest.mark.slow
def test_without_a_second_derivative_it_stays_hmc_and_says_so():
    def logdensity(x):
        return -jnp.sum(once_differentiable(x) ** 2) / 2

    result = mcjax.sample(logdensity, np.zeros(40), key=0, kernel=kernels.structured())
    assert "not use the structured kernel, as JAX cannot differentiate" in result.diagnosis.notes[0]
    assert_chain_mean(result.draws**2, 1)


@pytest.mark.slow
def test_chains_that_begin_far_out_in_a_scale_are_brought_in():
    rng = np.random.default_rng(0)
    model = Counts(rng.poisson(np.exp(rng.normal(2, 0.7, 200))))
    starts = rng.normal(0, 0.1, (8, 201))
    starts[:, 0] = -12  # where the effects hardly matter, so that little pulls the scale up
    kernel = kernels.structured("x[0]")
    result = mcjax.sample(model, starts[0], starts=starts, key=0, kernel=kernel, target_ess=4000)
    assert "restarted chains" in str(result.diagnosis)
    assert_right_into_the_neck(model, result.draws[..., 0])


def test_a_kernel_that_the_user_configured_does_not_look_for_structure(free_setup, monkeypatch):
    monkeypatch.delattr("mcjax.geometry.structure.analysis.analyse")
    kernel = kernels.hmc(target_acceptance=0.85)
    with warnings.catch_warnings(action="ignore", category=mcjax.DiagnosisWarning):
        result = mcjax.sample(
            GROUPS, GROUPS.init, key=0, kernel=kernel, num_warmup=150, num_draws=4
        )
    assert "scale_acceptance_rate" not in result.stats


def test_an_easy_model_pays_nothing_for_the_question(monkeypatch):
    monkeypatch.delattr("mcjax.geometry.structure.analysis.analyse")
    result = mcjax.sample(lambda x: -x @ x / 2, np.zeros(40), key=0)
    assert not result.diagnosis.notes


@pytest.mark.parametrize(
    ("scales", "message"),
    [(1.5, "Pass names"), ("tau", "scales names 'tau'"), ("x", "whole position")],
)
def test_bad_scales_are_refused(scales, message):
    with pytest.raises(mcjax.ArgumentError, match=message):
        mcjax.sample(lambda x: -x @ x / 2, np.zeros(40), key=0, kernel=kernels.structured(scales))
