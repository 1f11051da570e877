"""Integers that wrap around in JAX, where Python or NumPy would have had room for them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from mcjax import DensityError, DiagnosisWarning
from mcjax.target.data import Data
from mcjax.target.layout import Layout
from mcjax.target.model import Model

pytestmark = pytest.mark.usefixtures("float32")
YEAR = np.arange(1990, 2020)


def check(integers, data=YEAR):
    """Check a regression on `integers(data)`, as `sample` does before it samples."""
    layout = Layout.of(np.zeros((), np.float32))
    Model.trace(lambda x, d: -jnp.sum((x - integers(d)) ** 2), Data.read(data), layout)


@pytest.mark.parametrize(
    "integers",
    [
        lambda year: year**3,
        lambda year: year * year * year,
        lambda year: -(year**2) * 1000,
        lambda year: (100 * year**2).sum(),
        lambda year: jnp.cumsum(100 * year**2),
        lambda year: year[:3].prod(),
        lambda year: (year**2) @ year,
        lambda year: jnp.vander(year, 4),
        lambda year: 2 ** (year - 1980),
        lambda year: jax.lax.map(lambda x: x**3, year),
    ],
)
def test_an_overflow_of_narrowed_data_is_refused(integers):
    with pytest.raises(DensityError, match="from data that are too large for int32"):
        check(integers)


@pytest.mark.parametrize(
    ("integers", "data"),
    [
        (lambda year: np.asarray(year) ** 3, YEAR),
        (lambda frame: frame.year.pow(3).to_numpy(), pd.DataFrame({"year": YEAR})),
        (lambda _: YEAR**3, 0.0),
        (lambda _: (YEAR**3).max(), 0.0),
    ],
)
def test_large_integers_that_numpy_computed_are_refused(integers, data):
    with pytest.raises(DensityError, match="integers as large as 8.23e"):
        check(integers, data)


def test_integers_that_were_narrow_already_get_a_doubt():
    with pytest.warns(DiagnosisWarning, match="Integer overflow.*int16"):
        check(lambda year: year * year, YEAR.astype(np.int16))


@pytest.mark.parametrize(
    "integers",
    [
        lambda year: year**2,
        lambda year: year.astype(float) ** 3,
        lambda year: 2 ** (year - 1990),
        lambda year: jnp.where(year < 2000, (year - 1990) * 10**8, 0),
        lambda year: year.astype(np.uint32) ** 3 % 7,
        lambda year: jnp.clip(year * 1e8, 1e-30, 1e30),
        lambda year: jnp.minimum(year, np.iinfo(np.int32).max),
        lambda year: jax.random.randint(jax.random.key(0), (), 0, 10**9) % year,
    ],
)
def test_what_is_right_passes_without_a_word(integers):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check(integers)
    assert not caught
