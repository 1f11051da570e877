"""When a run with a target checks its draws."""

import numpy as np

import mcjax
from mcjax import kernels
from mcjax.engine import driver, stopping


def test_a_cheap_check_comes_sooner_and_the_run_still_meets_its_target(monkeypatch):
    def checks(work):
        seen = []

        def judge(run, *args, **options):
            seen.append(run.store.num_draws)
            return original(run, *args, **options)

        monkeypatch.setattr(stopping, "CHEAP_CHECK_WORK", work)
        monkeypatch.setattr(driver, "_judge", judge)
        call = {"key": 0, "kernel": kernels.random_walk(), "target_ess": 2000}
        result = mcjax.sample(lambda x: -x @ x / 2, np.zeros(3), **call)
        assert result.summary()["ess_bulk"].min() >= 2000
        return seen

    original = driver._judge
    cheap, costly = checks(0), checks(np.inf)
    assert cheap[0] == costly[0] < cheap[1] < costly[1]
