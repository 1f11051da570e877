"""Runs in which warm-up fits a transport map, on every path that a tuning travels."""

import copy

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mcjax
from mcjax.engine import driver
from mcjax.engine.call import Call
from mcjax.engine.execution import coordinator
from mcjax.engine.settings import Goal
from mcjax.engine.warmup import stages
from mcjax.kernels.tuners.transport import TransportStrategy
from tests.assertions import assert_chain_mean
from tests.calibration.hard import TARGETS
from tests.engine.long_runs import assert_same, small_steps
from tests.kernels.tuners.strategies import allow_only

INIT, CALL = np.zeros(8), {"key": 0, "target_ess": 4000}


def funnel(x):
    return norm.logpdf(x[0], 0, 2) + norm.logpdf(x[1:], 5, jnp.exp(x[0] / 2)).sum()


def assert_transported_and_right(result):
    assert result._run.state.tuned.tuning.extra.transport.conditioners[0] == 0
    log_variance = result.draws[..., :1]
    standard = np.dstack([log_variance / 2, (result.draws[..., 1:] - 5) / np.exp(log_variance / 2)])
    assert_chain_mean(np.dstack([standard, standard**2 - 1]), 0)
    np.testing.assert_allclose(result.stats["lp"][0, -1], funnel(result.draws[0, -1]), atol=1e-3)


@pytest.fixture
def only_transport(monkeypatch):
    allow_only(monkeypatch, TransportStrategy)


@pytest.fixture
def transported(only_transport):
    return mcjax.sample(funnel, INIT, **CALL)


def test_a_funnel_is_transported_and_the_map_is_saved(transported, tmp_path):
    assert_transported_and_right(transported)
    transported.save(tmp_path / "run.npz")
    again = mcjax.load(tmp_path / "run.npz").extend(20, logdensity=funnel)
    assert_same(again, transported.extend(20))


def test_warm_up_resumes_with_its_map(transported, tmp_path, monkeypatch):
    def until_transported(warming, *args, advance=stages.advance):
        if warming.tuner.incumbent.transport:
            raise ZeroDivisionError
        return advance(warming, *args)

    with monkeypatch.context() as patch, small_steps():
        patch.setattr(stages, "advance", until_transported)
        with pytest.raises(ZeroDivisionError):
            mcjax.sample(funnel, INIT, checkpoint=tmp_path, **CALL)
    resumed = mcjax.sample(funnel, INIT, checkpoint=tmp_path, **CALL)
    assert not any("began again" in note for note in resumed.diagnosis.notes)
    assert_same(resumed, transported)


def test_a_map_that_is_found_late_is_refitted(monkeypatch, only_transport):
    seen = []

    def only_in_polish(warming, *args, advance=stages.advance):
        warming.tuner.strategies[1].next_look = 0 if warming.stage == "polish" else np.inf
        is_over = advance(warming, *args)
        seen.append((warming.stage, warming.tuner.incumbent.transport))
        return is_over

    monkeypatch.setattr(stages, "advance", only_in_polish)
    result = mcjax.sample(funnel, INIT, **CALL)
    assert_transported_and_right(result)
    stage, first = next(x for x in seen if x[1])
    assert stage == "refine"
    assert seen[-1][1].is_outside(result.draws).mean() < first.is_outside(result.draws).mean()


@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
def test_no_map_is_taken_without_room_to_refit_it():
    result = mcjax.sample(funnel, INIT, key=0, num_warmup=60, num_chains=64, num_draws=4000)
    assert result._run.state.tuned.tuning.extra.transport is None


def test_a_host_that_found_no_map_takes_the_leaders(transported, monkeypatch):
    own, sent = driver.begin(Call.read(funnel, INIT, 0), Goal(None, 4000, None)).state, []
    leading = copy.deepcopy(own)
    leading.tuner.incumbent.current = transported._run.state.tuned.tuning
    monkeypatch.setattr(
        coordinator, "_exchange_bytes", lambda message: sent.append(message) or sent[:1]
    )
    coordinator.Coordinator(0, 2).agree(leading)
    followed = coordinator.Coordinator(1, 2).agree(own)
    assert own.tuner.incumbent.transport is None
    np.testing.assert_equal(
        followed.tuner.incumbent.transport._asdict(), leading.tuner.incumbent.transport._asdict()
    )


@pytest.mark.slow
def test_the_accelerator_plan_fits_a_map_in_float32(monkeypatch, float32, only_transport):
    monkeypatch.setenv("MCJAX_PLAN", "accelerator")
    assert_transported_and_right(mcjax.sample(funnel, INIT, num_chains=64, **CALL))


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
def test_the_far_end_of_a_neck_that_no_map_matches_is_visited(key):
    target, shares = TARGETS["centred eight schools"], np.array([0.003, 0.01, 0.03])
    result = target.sample(key, target_ess=100_000)
    assert_chain_mean(target.cdf(result.draws[..., :1]) < shares, shares)
