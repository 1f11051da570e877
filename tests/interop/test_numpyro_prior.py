"""The result of a NumPyro model knows its prior, and puts off its large deterministic sites."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mcjax

numpyro = pytest.importorskip("numpyro")
dist = pytest.importorskip("numpyro.distributions")
X = np.linspace(-1, 1, 600)


def line(y):
    with numpyro.handlers.scale(scale=0.5):
        slope = numpyro.sample("slope", dist.Normal(0, 2))
    noise = numpyro.sample("noise", dist.HalfNormal(3))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("mu", slope * X), noise), obs=y)


@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
def test_the_prior_and_the_sites_survive_saving_and_extending(tmp_path):
    model = mcjax.from_numpyro(line, X + np.random.default_rng(0).normal(size=600))
    result = model.sample(key=0, num_chains=8, num_draws=200)
    result.save(tmp_path / "run.npz")
    loaded = mcjax.load(tmp_path / "run.npz")
    longer = loaded.extend(50, model=model)
    assert result._values.shape[2] == longer._values.shape[2] == 2
    assert_array_equal(longer.draws["slope"], result.extend(50).draws["slope"])
    for other in (result, loaded, longer):
        terms, draws = other.to_datatree()["log_prior"], other.draws
        assert set(terms) == {"slope", "noise"}
        assert_allclose(terms["slope"], stats.norm.logpdf(draws["slope"], 0, 2) / 2)
        assert_allclose(terms["noise"], stats.halfnorm.logpdf(draws["noise"], 0, 3))
        assert_allclose(draws["mu"], draws["slope"][..., None] * X)
