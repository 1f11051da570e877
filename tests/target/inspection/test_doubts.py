import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.ops import segment_sum

import mcjax
from mcjax import DiagnosisWarning
from mcjax.target import data, tables
from mcjax.target.inspection import inspection, randomness
from tests.regression import fit
from tests.target.inspection.calls import evaluated


def test_a_warning_points_at_the_call_and_its_filter_silences_it():
    result, labels = fit(), np.array([0, 1, 2])

    def counts():
        return result.predict(
            lambda _, p, g: segment_sum(jnp.ones(3), g, 2), key=0, data=labels, thin=1000
        )

    with pytest.warns(DiagnosisWarning) as caught:
        counts()
    assert [x.filename for x in caught] == [__file__]
    assert "warnings.filterwarnings('ignore', 'Index out of range')" in str(caught[0].message)
    warnings.filterwarnings("ignore", "Index out of range")
    np.testing.assert_array_equal(counts(), 1)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (inspection, "check_indices"),
        (inspection, "check_rounding"),
        (inspection, "check_divisors"),
        (randomness, "check_repeatable"),
        (np.random, "get_bit_generator"),
        (data, "require_masked"),
        (tables, "disordered"),
    ],
)
def test_a_check_that_breaks_steps_aside(owner, name, monkeypatch):
    calls = []

    def broken(*args):
        calls.append(args)
        raise AttributeError("a later version lacks this")

    fit()
    monkeypatch.setattr(owner, name, broken)
    beta, value = evaluated(jnp.multiply, pd.Series([2.0, 3.0]))
    assert calls
    np.testing.assert_allclose(value, beta * [2, 3])


@pytest.mark.slow
def test_a_callback_that_is_never_mapped_needs_no_vmap_method():
    def logdensity(x):
        def step(carry, _):
            shift = jax.pure_callback(np.negative, carry[0], carry[0])
            return (shift, carry[1] - (x - shift) ** 2 / 2), None

        return jax.lax.scan(step, (jnp.ones(()), jnp.zeros(())), length=2)[0][1]

    with pytest.raises(mcjax.DensityError, match="ignores the parameter b"):
        mcjax.sample(lambda p: logdensity(p["a"]), {"a": 0.0, "b": 0.0}, key=0)
