import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mcjax
from mcjax import ArgumentError, DensityError, DiagnosisWarning
from tests.assertions import assert_chain_mean

RNG = np.random.default_rng(0)
UNIFORM, NOISE = RNG.uniform(size=200), RNG.normal(size=200)
DAYS = 2459000 + 10 * UNIFORM


def wave(amplitude, t):
    return amplitude * jnp.sin(2 * np.pi / 0.6 * t)


def line(slope, t):
    return slope * t


def start(curve, data):
    """Have `curve` checked, and then stop the run with a parameter that nothing reads."""
    mcjax.sample(lambda p, x: curve(p["a"], x).sum(), {"a": 0.0, "b": 0.0}, key=0, data=data)


LOSSY = {
    "dates": (wave, DAYS, "data"),
    "an unknown period": (lambda a, t: jnp.sin(a * t), DAYS, "data"),
    "a remainder": (lambda a, t: a * (t % 0.6), 2459000 + 1000 * UNIFORM, "data"),
    "a data frame": (lambda a, x: wave(a, x.t), pd.DataFrame({"t": DAYS}), r"data\['t'\]"),
    "a long span and a short period": (wave, 2459000 + 1000 * UNIFORM, "data"),
    "seconds as integers": (line, (1.7e9 + 500 * UNIFORM).astype(int), "data"),
    "rounded beforehand": (wave, DAYS.astype(np.float32), "data"),
    "captured": (lambda a, _: wave(a, DAYS), 0, r"An array of shape \(200,\) .*"),
}
DOUBTFUL = {
    "a trend": (line, DAYS),
    "a column": (line, np.column_stack([NOISE, DAYS])),
    "small differences": (line, 1 + 1e-7 * NOISE),
    "a period of a week": (lambda a, t: a * jnp.sin(2 * np.pi / 7 * t), 2459000 + 1000 * UNIFORM),
    "a long span and an unknown period": (lambda a, t: jnp.sin(a * t), 2459000 + 1000 * UNIFORM),
}
SOUND = {
    "normal": (wave, NOISE),
    "years": (wave, 2000 + 20 * UNIFORM),
    "a period of a year": (lambda a, t: jnp.sin(t / 58.1 + a), 2459000 + 1000 * UNIFORM),
    "the day of the year": (lambda a, t: a * (t % 365.25), 2459000 + 1000 * UNIFORM),
    "latitudes": (wave, 47.6 + 0.01 * NOISE),
    "prices": (line, 1e6 + 1e5 * NOISE),
    "whole days": (wave, 2459000.0 + np.arange(200) // 20),
    "a constant": (line, np.full(200, 0.1)),
    "equal but for rounding": (line, np.diff(np.linspace(0, 1, 200))),
    "an unused column": (lambda a, x: a * x.y, pd.DataFrame({"t": DAYS, "y": NOISE})),
    "integers less their first": (lambda a, t: a * (t - t[0]), 1_700_000_000 + np.arange(200)),
    "centred in NumPy": (lambda a, t: wave(a, np.asarray(t) - 2459000), DAYS),
}


@pytest.mark.parametrize(("curve", "data", "name"), LOSSY.values(), ids=LOSSY)
def test_data_that_lose_digits_are_refused(curve, data, name, float32):
    with pytest.raises(ArgumentError, match=f"^{name} loses digits in float32.*jax_enable_x64"):
        start(curve, data)


@pytest.mark.parametrize(("curve", "data"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_data_that_may_lose_too_much_pass_with_a_warning(curve, data, float32):
    warns = pytest.warns(DiagnosisWarning, match="^Rounded data: data loses.*jax_enable_x64")
    with warns, pytest.raises(DensityError, match="ignores the parameter b"):
        start(curve, data)


@pytest.mark.parametrize(("curve", "data"), SOUND.values(), ids=SOUND)
def test_ordinary_data_pass(curve, data, float32):
    with pytest.raises(DensityError, match="ignores the parameter b"):
        start(curve, data)


@pytest.mark.slow
@pytest.mark.parametrize("remedy", ["float64", "centring"])
def test_each_remedy_gives_the_least_squares_amplitude(remedy, request):
    t = DAYS
    if remedy == "centring":
        request.getfixturevalue("float32")
        t = DAYS - 2459000
    basis = np.sin(2 * np.pi / 0.6 * t)
    y = 2 * basis + 0.1 * NOISE
    result = mcjax.sample(
        lambda a, t: -jnp.sum((y - wave(a, t)) ** 2) / (2 * 0.1**2), 0.0, key=0, data=t
    )
    assert_chain_mean(result.draws, basis @ y / (basis @ basis))
