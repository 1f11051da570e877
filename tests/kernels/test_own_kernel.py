import signal
import subprocess
import sys

import numpy as np
import pytest

import mcjax
from tests.assertions import assert_chain_mean
from tests.engine.long_runs import assert_same
from tests.examples.chains import assert_moments
from tests.kernels import own_tuner
from tests.pages import ROOT, run_page

# The usual wait between checkpoints grows with the time that a write takes, so it depends on load.
WITH_EVERY_CHECKPOINT = f"""
import runpy
from mcjax.engine import checkpoint
checkpoint.MAX_WAIT = 0
runpy.run_module({own_tuner.__name__!r}, run_name="__main__", alter_sys=True)
"""


def test_the_kernel_in_the_manual_samples_its_target():
    namespace, _ = run_page(ROOT / "docs" / "own-kernel.md")
    result = namespace["result"]
    assert result.diagnosis.ok
    assert_moments(result.draws["rate"], 3, 3)
    assert_moments(result.draws["shift"], 5, 100**2)


def test_a_kernel_with_its_own_tuner_is_killed_in_warm_up_and_resumes(tmp_path):
    command = [sys.executable, "-c", WITH_EVERY_CHECKPOINT, str(tmp_path), "40"]
    assert subprocess.run(command, cwd=ROOT, timeout=240).returncode == -signal.SIGKILL
    with pytest.warns(mcjax.DiagnosisWarning, match="before any draw"):
        assert 0 < mcjax.load(tmp_path).num_warmup < 400
    resumed, unbroken = own_tuner.sample(checkpoint=tmp_path), own_tuner.sample()
    assert_same(resumed, unbroken)
    assert resumed.diagnosis == unbroken.diagnosis
    assert "Reflections passed" in resumed.diagnosis.notes[-1]
    assert resumed.stats["reflection_rate"].mean() > 0.5  # it is zero with the untuned centre
    standard = (resumed.draws - own_tuner.MEAN) / own_tuner.SD
    assert_chain_mean(np.dstack([standard, standard**2 - 1]), 0)
