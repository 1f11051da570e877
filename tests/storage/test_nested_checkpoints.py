"""Checkpoints of `nested_sample` in version 1, from the middle of a search and of the weighing.

The folders in `version_1_nested` were left by `run`. Never write them again: mend the reader.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from jax.scipy.stats import norm

import mcjax
from mcjax.independent.nested.run import Course

FOLDER = Path(__file__).parent / "version_1_nested"
PRIOR = mcjax.distributions.uniform(np.full(2, -5.0), 5.0)


def curved(x):
    """A density whose mass lies within the prior's box, so that the evidence is 1 / 100."""
    return norm.logpdf(x[0], 0, 0.4) + norm.logpdf(x[1], x[0] ** 2 - 3, 0.1)


def run(folder):
    return mcjax.nested_sample(curved, PRIOR, key=0, num_particles=256, checkpoint=folder)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["searching", "weighing"])
def test_it_goes_on_from_its_stage_to_the_right_evidence(name, tmp_path, monkeypatch):
    stages, after = [], Course.after
    monkeypatch.setattr(Course, "after", lambda self, x: stages.append(x) or after(self, x))
    evidence = run(shutil.copytree(FOLDER / name, tmp_path / name)).log_evidence
    assert abs(evidence.value - np.log(0.01)) < 5 * evidence.stderr
    if name == "searching":
        assert stages[0].search.dead
    else:
        assert stages[0].weighing.proposal.of_values.shear.bends.any()
