"""Runs in which warm-up warps the target, on every path that a tuning travels."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mcjax
from mcjax.engine import hosts
from mcjax.engine.begin import begin
from mcjax.engine.settings import Goal
from mcjax.engine.setup import Setup
from mcjax.engine.warmup import Warmup
from tests.calibration.hard import TARGETS
from tests.checks import assert_chain_mean
from tests.engine.long_runs import assert_same, small_steps

INIT, CALL = np.zeros(8), {"key": 0, "target_ess": 4000}


def funnel(x):
    return norm.logpdf(x[0], 0, 2) + norm.logpdf(x[1:], 5, jnp.exp(x[0] / 2)).sum()


def assert_warped_and_right(result):
    assert result._run.tuned.tuning.extra.warp.hubs[0] == 0
    log_variance = result.draws[..., :1]
    standard = np.dstack([log_variance / 2, (result.draws[..., 1:] - 5) / np.exp(log_variance / 2)])
    assert_chain_mean(np.dstack([standard, standard**2 - 1]), 0)
    np.testing.assert_allclose(result.stats["lp"][0, -1], funnel(result.draws[0, -1]), atol=1e-3)


@pytest.fixture
def warped():
    return mcjax.sample(funnel, INIT, **CALL)


def test_a_funnel_is_warped_and_the_warp_is_saved(warped, tmp_path):
    assert_warped_and_right(warped)
    warped.save(tmp_path / "run.npz")
    again = mcjax.load(tmp_path / "run.npz").extend(20, logdensity=funnel)
    assert_same(again, warped.extend(20))


def test_warm_up_resumes_with_its_warp(warped, tmp_path, monkeypatch):
    def until_warped(self, *args, run_window=Warmup.run_window):
        if self.tuner.warp:
            raise ZeroDivisionError
        run_window(self, *args)

    with monkeypatch.context() as patch, small_steps():
        patch.setattr(Warmup, "run_window", until_warped)
        with pytest.raises(ZeroDivisionError):
            mcjax.sample(funnel, INIT, checkpoint=tmp_path, **CALL)
    resumed = mcjax.sample(funnel, INIT, checkpoint=tmp_path, **CALL)
    assert not any("began again" in note for note in resumed.diagnosis.notes)
    assert_same(resumed, warped)


def test_a_warp_that_is_found_late_is_refitted(monkeypatch):
    seen = []

    def only_in_polish(self, *args, run_window=Warmup.run_window):
        self.tuner.may_warp = self.stage == "polish"
        run_window(self, *args)
        seen.append((self.stage, self.tuner.warp))

    monkeypatch.setattr(Warmup, "run_window", only_in_polish)
    result = mcjax.sample(funnel, INIT, **CALL)
    assert_warped_and_right(result)
    stage, first = next(x for x in seen if x[1])
    assert stage == "refine"
    assert seen[-1][1].is_outside(result.draws).mean() < first.is_outside(result.draws).mean()


@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
def test_no_warp_is_taken_without_room_to_refit_it():
    result = mcjax.sample(funnel, INIT, key=0, num_warmup=60, num_chains=64, num_draws=4000)
    assert result._run.tuned.tuning.extra.warp is None


def test_a_host_that_found_no_warp_takes_the_leaders(warped, monkeypatch):
    leading, sent = warped._run.warmup, []
    monkeypatch.setattr(hosts, "_exchange_bytes", lambda message: sent.append(message) or sent[:1])
    hosts.Hosts(0, 2).follow(leading)
    own = begin(Setup.read(funnel, INIT, 0), Goal(None, 4000, None)).warmup
    followed = hosts.Hosts(1, 2).follow(own)
    assert own.tuner.warp is None
    np.testing.assert_equal(followed.tuner.warp._asdict(), leading.tuner.warp._asdict())


def test_the_accelerator_plan_warps_in_float32(monkeypatch, float32):
    monkeypatch.setenv("MCJAX_PLAN", "accelerator")
    assert_warped_and_right(mcjax.sample(funnel, INIT, num_chains=64, **CALL))


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
def test_the_far_end_of_a_neck_that_no_warp_matches_is_visited(key):
    target, shares = TARGETS["centred eight schools"], np.array([0.003, 0.01, 0.03])
    result = target.sample(key, target_ess=100_000)
    assert_chain_mean(target.cdf(result.draws[..., :1]) < shares, shares)
