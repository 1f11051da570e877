import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mcjax
from mcjax import ArgumentError, DensityError, distributions
from tests.assertions import assert_chain_mean
from tests.target.inspection.calls import evaluated, sample

Y = np.array([1, 2, np.nan, 6])
GAPS = {
    "NaN": Y,
    "a masked array": np.ma.masked_equal([1, 2, -999, 6], -999),
    "None in a list": [1, 2, None, 6],
    "None in a tuple": (1, 2, None, 6),
    "an array of objects": np.array([1, 2, None, 6]),
    "a nullable series": pd.Series([1, 2, None, 6], dtype="Int64"),
}


def unmasked(mean, y):
    return -jnp.sum((y - mean) ** 2) / 2


def masked(mean, y):
    seen = ~jnp.isnan(y)
    return -jnp.where(seen, (jnp.where(seen, y, 1) - mean) ** 2, 0).sum() / 2


@pytest.mark.parametrize("y", GAPS.values(), ids=GAPS)
def test_missing_values_may_be_masked(y):
    beta, value = evaluated(lambda beta, y: masked(beta[0], y), y)
    assert value == pytest.approx(-np.nansum((Y - beta[0]) ** 2) / 2)


@pytest.mark.parametrize("y", GAPS.values(), ids=GAPS)
def test_missing_values_that_are_not_masked_are_named(y):
    data = {"y": y, "unused": Y}
    with pytest.raises(ArgumentError, match=r"^data\['y'\] has missing.*jnp.where"):
        sample(lambda mean, data: unmasked(mean, data["y"]), data, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "logdensity", [masked, lambda mean, y: unmasked(mean, y[~np.isnan(y)])], ids=["JAX", "NumPy"]
)
def test_the_posterior_is_that_of_the_values_that_were_seen(logdensity):
    assert_chain_mean(sample(logdensity, Y, 0.0).draws, 9 / 4)


@pytest.mark.slow
def test_a_mask_that_spoils_the_gradient_is_named():
    with pytest.raises(DensityError, match="gradient.*jnp.where"):
        sample(lambda mean, y: -jnp.nansum((y - mean) ** 2), Y, 0.0)


@pytest.mark.parametrize(
    "logdensity",
    [lambda a, y: jnp.where(y > 1, a[0], a[1]).sum(), lambda a, y: a[y.astype(int) % 4].sum()],
    ids=["a comparison", "a conversion"],
)
def test_a_missing_value_may_not_pass_for_a_known_one(logdensity):
    with pytest.raises(ArgumentError, match="data has missing.*as if they were known"):
        sample(logdensity, Y)


def test_a_comparison_may_serve_as_the_mask():
    beta, value = evaluated(lambda beta, y: jnp.where(y > 0, y * beta[0], 0).sum(), Y)
    assert value == pytest.approx(9 * beta[0])


def test_infinite_data_are_named_only_if_they_reach_the_result():
    y = np.array([1, -np.inf])
    with pytest.raises(ArgumentError, match="data has infinite values"):
        sample(unmasked, y, 0.0)
    beta, value = evaluated(jnp.maximum, y)
    np.testing.assert_array_equal(value, np.maximum(beta, y))


def test_other_methods_name_missing_values_too():
    with pytest.raises(ArgumentError, match="data has missing"):
        mcjax.importance_sample(unmasked, distributions.normal(), key=0, num_samples=99, data=Y)
