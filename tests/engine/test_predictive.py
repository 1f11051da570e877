import jax
import numpy as np
import pytest

from mcjax import ArgumentError, DensityError
from mcjax._util import memory
from mcjax.engine import predictive
from tests.assertions import assert_chain_mean
from tests.regression import exact, fit

NEW = np.array([[1.0, 3.0], [1.0, -2.0]])


def simulate(key, position, x):
    y = x @ position["beta"] + jax.random.normal(key, len(x))
    return {"y": y, "high": y > 0, "beta": position["beta"]}


def test_predictions_have_the_exact_mean_and_variance():
    mean, covariance = exact()
    new = fit().predict(simulate, key=1, data=NEW)
    assert_chain_mean(new["y"], NEW @ mean)
    assert_chain_mean((new["y"] - NEW @ mean) ** 2, 1 + np.diag(NEW @ covariance @ NEW.T))
    assert new["high"].dtype == bool


def test_each_draw_has_its_own_key_whatever_the_batch(monkeypatch):
    whole = fit().predict(simulate, key=1, data=NEW)
    np.testing.assert_array_equal(whole["beta"], fit().draws["beta"])
    noise = whole["y"] - whole["beta"] @ NEW.T
    assert len(np.unique(noise.round(12))) == noise.size
    assert not np.allclose(fit().predict(simulate, key=2, data=NEW)["y"], whole["y"])
    monkeypatch.setattr(predictive, "BATCH_VALUES", 1000)
    np.testing.assert_allclose(
        fit().predict(simulate, key=1, data=NEW)["y"], whole["y"], atol=1e-12
    )


def test_thinning_keeps_the_matching_draws():
    thinned = fit().predict(simulate, key=1, data=NEW, thin=7)
    np.testing.assert_array_equal(thinned["beta"], fit().draws["beta"][:, ::7])


def test_bad_simulators_are_explained(monkeypatch):
    with pytest.raises(ArgumentError, match=r"simulate\(key, position\)"):
        fit().predict(lambda position: position, key=0)
    with pytest.raises(DensityError, match="NumPy"):
        fit().predict(lambda key, position: np.exp(position["beta"]), key=0)
    monkeypatch.setattr(memory, "limit", lambda: 1000)
    with pytest.raises(ArgumentError, match="larger thin"):
        fit().predict(simulate, key=0, data=NEW)
