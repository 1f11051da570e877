import math
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import ArgumentError, DensityError, DiagnosisWarning, expectation, integrate
from mcjax.distributions import beta, cauchy, normal, uniform
from mcjax.independent import batches
from tests.assertions import assert_within_errors
from tests.independent.assertions import assert_estimates, kinds, variance_per_sample

N = 2**18
CUBIC_INTEGRAL = 0.8075111821396714


def cubic(x):
    return jnp.exp(-(x**3))


@pytest.mark.parametrize(
    ("f", "truth", "variance"),
    [(cubic, CUBIC_INTEGRAL, 0.0386574), (lambda x: x**2 + 4 * x * jnp.sin(x), 1.538008, 1.76398)],
)
def test_a_plain_integral_has_the_textbook_variance(f, truth, variance):
    estimate = integrate(f, 0, 1, key=0, num_samples=1e6, method="plain")
    assert_estimates(estimate, truth)
    assert estimate.num_samples == 10**6
    assert variance_per_sample(estimate) == pytest.approx(variance, rel=0.01)


def test_the_error_is_the_sample_deviation_over_root_n():
    estimate = expectation(lambda x: (x, x**2), normal(), key=0, num_samples=10)
    mean, square = estimate.value
    assert estimate.stderr[0] == pytest.approx(math.sqrt((square - mean**2) / 9))
    assert estimate.degrees_of_freedom == 9


def test_buffons_needle_estimates_pi():
    def crosses(throw):
        return throw["distance"] <= jnp.sin(throw["angle"]) / 2

    throw = {"distance": uniform(0, 1.5), "angle": uniform(0, math.pi / 2)}
    estimate = expectation(crosses, throw, key=0, num_samples=N)
    assert_estimates(estimate, 0.212207)
    pi = 2 / (3 * estimate.value)
    assert_within_errors(pi, math.pi, pi * estimate.stderr / estimate.value)


def test_darts_estimate_pi():
    estimate = expectation(lambda u: 4 * (u @ u <= 1), uniform([0, 0], 1), key=0, num_samples=N)
    assert_estimates(estimate, math.pi)
    assert variance_per_sample(estimate) == pytest.approx(2.69677, rel=0.02)


def test_a_simulator_gives_the_power_of_a_test():
    def rejects(noise, means):
        return 4 * abs(means + noise.mean()) >= stats.norm.isf(0.05)

    power = np.array([0.1, 0.263597, 0.638894, 0.990742])
    options = {"key": 0, "data": [0, 0.25, 0.5, 1]}
    estimate = expectation(
        rejects, lambda key: jax.random.normal(key, 16), num_samples=1e5, **options
    )
    assert_estimates(estimate, power)
    share = estimate.value
    assert variance_per_sample(estimate) == pytest.approx(share * (1 - share), rel=1e-4)
    with pytest.warns(DiagnosisWarning, match="element 3 of f.*error is unknown"):
        expectation(rejects, normal(np.zeros(16)), key=0, num_samples=100, data=[0, 0.25, 0.5, 3])


def test_a_simulator_may_hand_its_key_to_the_function():
    assert_estimates(expectation(jax.random.uniform, lambda key: key, key=0, num_samples=100), 0.5)


def test_midpoint_grids_give_the_textbook_sums():
    plain = integrate(cubic, 0, 1, num_samples=10, method="grid")
    weighted = integrate(
        lambda x: x, 0, 1, num_samples=100, method="grid", logdensity=lambda x: jnp.log(x**2 - x**3)
    )
    with pytest.warns(DiagnosisWarning, match="worth only"):
        coarse = integrate(
            lambda x: x,
            0,
            1,
            num_samples=10,
            method="grid",
            logdensity=lambda x: jnp.log(x**2 - x**3),
        )
    assert plain.value == pytest.approx(0.807973, abs=1e-6)
    assert coarse.value == pytest.approx(0.601955, abs=1e-6)
    assert abs(plain.value - CUBIC_INTEGRAL) < plain.stderr < 0.01
    assert abs(weighted.value - 0.6) < weighted.stderr < 1e-3


def test_a_grids_error_sees_a_step_and_several_axes():
    step = integrate(lambda x: x < 0.304, 0, 1, num_samples=100, method="grid")
    assert abs(step.value - 0.304) < step.stderr
    cube = integrate(lambda x: (x**2).prod(), [0, 0, 0], [1, 2, 3], num_samples=1e6, method="grid")
    assert cube.num_samples == 10**6
    assert abs(cube.value - 8) < cube.stderr < 0.01


def test_sobol_points_beat_plain_ones_on_a_pytree_of_integrands():
    def f(point):
        return {"product": point["a"] * point["b"].prod(), "each": jnp.exp(point["b"])}

    limits = {"a": 0, "b": [0, 0]}, {"a": 2, "b": 1}
    sobol = integrate(f, *limits, key=0, num_samples=1e6)
    plain = integrate(f, *limits, key=0, num_samples=1e6, method="plain")
    assert 10**6 <= sobol.num_samples <= 10**6 * 17 / 16
    for estimate in sobol, plain:
        lower, upper = estimate.interval(1 - 1e-7)
        assert lower["product"] < 0.5 < upper["product"]
        assert np.all((lower["each"] < 2 * math.e - 2) & (2 * math.e - 2 < upper["each"]))
    assert sobol.stderr["product"] < plain.stderr["product"] / 100


@pytest.mark.parametrize("method", ["plain", "sobol", "grid"])
def test_limits_may_be_infinite(method):
    def f(x):
        return jnp.exp(-(x[0] ** 2) / 2 - x[1] + x[2]) * x[3]

    lower, upper = [-np.inf, 1, -np.inf, 0], [np.inf, np.inf, 2, 2]
    estimate = integrate(f, lower, upper, key=0, num_samples=N, method=method)
    assert_estimates(estimate, 2 * math.e * math.sqrt(2 * math.pi))
    assert estimate.stderr < 0.3


@pytest.mark.parametrize("method", ["plain", "sobol"])
def test_a_weighted_integral_works_in_log_space(method):
    options = {"key": 0, "num_samples": 3 * N, "method": method}
    estimate = integrate(lambda x: 1e9 + x, 0, np.inf, logdensity=lambda x: -x - 1e5, **options)
    assert_estimates(estimate, 1e9 + 1)
    assert 0 < estimate.stderr < 0.005


def test_antithetic_and_control_variates_have_their_exact_variances():
    options = {"key": 0, "num_samples": N}
    paired = expectation(jnp.exp, uniform(), antithetic=True, **options)
    controlled = expectation(jnp.exp, uniform(), control=lambda u: u, control_mean=0.5, **options)
    variance, e = (math.e**2 - 1) / 2 - (math.e - 1) ** 2, math.e
    for estimate, expected in [
        (paired, variance + e - (e - 1) ** 2),
        (controlled, variance - 12 * (1 - (e - 1) / 2) ** 2),
    ]:
        assert_estimates(estimate, e - 1)
        assert variance_per_sample(estimate) == pytest.approx(expected, rel=0.02)


def test_pairs_that_cancel_exactly_are_not_taken_for_a_function_that_never_varied():
    estimate = expectation(lambda x: x**3, normal(), key=0, num_samples=100, antithetic=True)
    assert (estimate.value, estimate.stderr, estimate.diagnosis.ok) == (0, 0, True)


def test_several_controls_work_with_sobol_points_and_a_wrong_mean_is_caught():
    options = {"key": 0, "num_samples": 4096, "control": lambda x: jnp.array([x, x**2, 2 * x])}
    estimate = integrate(jnp.exp, 0, 2, control_mean=[2, 8 / 3, 4], **options)
    assert_estimates(estimate, math.e**2 - 1)
    with pytest.warns(DiagnosisWarning, match="control_mean"):
        integrate(jnp.exp, 0, 2, control_mean=[2, 2.5, 4], **options)


@pytest.mark.parametrize(("method", "target"), [("plain", 2e-4), ("sobol", 1e-8)])
def test_a_run_stops_at_its_target_error(method, target):
    estimate = integrate(cubic, 0, 1, key=0, target_stderr=target, method=method)
    assert_estimates(estimate, CUBIC_INTEGRAL)
    assert target / 10 < estimate.stderr <= target


def test_a_target_out_of_reach_ends_at_once_and_says_so():
    with pytest.warns(DiagnosisWarning, match="max_samples"):
        estimate = integrate(cubic, 0, 1, key=0, target_stderr=1e-9, method="plain")
    assert estimate.num_samples < N


def test_a_rare_event_does_not_meet_a_target_by_never_happening():
    estimate = expectation(lambda u: u < 2e-6, uniform(), key=0, target_stderr=1e-6)
    assert estimate.value > 0


@pytest.mark.parametrize("method", ["plain", "sobol"])
def test_the_running_estimate_ends_at_the_estimate(method):
    estimate = integrate(cubic, 0, 1, key=0, num_samples=1e6, method=method)
    running = pickle.loads(pickle.dumps(estimate)).running
    assert running.num_samples[0] < 100
    assert np.all(np.diff(running.num_samples) > 0)
    assert (running.value[-1], running.stderr[-1]) == (estimate.value, estimate.stderr)
    assert_estimates(running, np.full(len(running.value), CUBIC_INTEGRAL))


def test_threads_and_the_bar_change_nothing_and_a_changed_closure_is_seen(monkeypatch, capsys):
    def run(**options):
        return integrate(
            lambda x: scale * x, 0, 1, key=0, num_samples=2e6, method="plain", **options
        )

    scale = 1.0
    first = run()
    monkeypatch.setattr(batches, "num_threads", lambda: 5)
    second = run(progress=True)
    assert (first.value, first.stderr) == (second.value, second.stderr)
    assert "averaging" in capsys.readouterr().err
    scale = 2.0
    assert run().value == 2 * first.value


@pytest.mark.parametrize("num_samples", [3e7, pytest.param(1e9, marks=pytest.mark.slow)])
def test_a_long_float32_run_keeps_its_precision_in_constant_memory(float32, num_samples):
    tracemalloc.start()
    estimate = expectation(lambda u: 100 + u, uniform(), key=0, num_samples=num_samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_estimates(estimate, 100.5)
    assert estimate.stderr < 1.05 * math.hypot((12 * num_samples) ** -0.5, 1.2e-5)
    assert peak < 2**23 * (batches.num_threads() + 3)


def test_float32_rounding_is_part_of_the_error(float32):
    assert_estimates(integrate(cubic, 0, 1, key=0, num_samples=4e6), CUBIC_INTEGRAL)


def test_a_mean_that_does_not_exist_is_flagged():
    with pytest.warns(DiagnosisWarning, match="may be infinite"):
        estimate = expectation(lambda x: x, cauchy(), key=0, num_samples=N)
    assert kinds(estimate) == ["infinite_variance"]
    with pytest.warns(DiagnosisWarning, match="may be infinite"):
        integrate(lambda x: 1 / x, 0, 1, key=0, num_samples=N)


def test_numpyro_distributions_are_accepted():
    numpyro = pytest.importorskip("numpyro")
    law = numpyro.distributions.Exponential(np.array([1.0, 4.0]))
    assert_estimates(expectation(lambda x: x, law, key=0, num_samples=1e4), np.array([1, 0.25]))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"num_samples": 1}, ArgumentError, "num_samples"),
        ({"num_samples": None}, ArgumentError, "either"),
        ({"target_stderr": 0.1}, ArgumentError, "not both"),
        ({"max_samples": 10}, ArgumentError, "max_samples"),
        ({"key": None}, ArgumentError, "key"),
        ({"method": "halton"}, ArgumentError, "sobol"),
        ({"method": "sobol", "antithetic": True}, ArgumentError, "antithetic"),
        ({"method": "grid", "num_samples": 2}, ArgumentError, "3 points"),
        ({"method": "sobol", "distribution": beta(2, 2)}, ArgumentError, "fixed map"),
        ({"distribution": normal}, ArgumentError, "not a distribution"),
        ({"distribution": stats.norm()}, ArgumentError, "not a distribution"),
        ({"control": jnp.sin}, ArgumentError, "control_mean"),
        ({"control": jnp.sin, "control_mean": [0, 0]}, ArgumentError, "one mean for each"),
        ({"f": 3.0}, ArgumentError, "cannot be called"),
        ({"f": lambda x, y: x}, ArgumentError, r"called as f\(position\)"),
        ({"data": 1.0}, ArgumentError, r"called as f\(position, data\)"),
        ({"f": np.exp}, DensityError, "NumPy"),
        ({"f": lambda x: None}, DensityError, "return statement"),
        ({"f": lambda x: 1j * x}, DensityError, "real"),
        ({"f": jnp.log}, DensityError, "NaN"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    arguments = {"f": jnp.sin, "distribution": normal(), "key": 0, "num_samples": 100}
    with pytest.raises(error, match=message):
        mcjax.expectation(**arguments | changes)


@pytest.mark.parametrize("limits", [(1, 0), (0, np.nan), ([0, 0], [1, 1, 1]), ("a", 1), ([], [])])
def test_bad_limits_are_named(limits):
    with pytest.raises(ArgumentError, match="lower is"):
        integrate(cubic, *limits, key=0, num_samples=100)
