"""Long runs of many chains reduce their chunks on the device, and keep what the host would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.engine.call import Call
from mcjax.engine.draws import sketched
from mcjax.engine.execution import plan
from mcjax.engine.execution.devices import Devices
from mcjax.engine.execution.executor import Executor
from mcjax.engine.settings import Goal
from tests.assertions import assert_chain_mean, assert_within_errors

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
slow = pytest.mark.slow


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("MCJAX_PLAN", "accelerator")


def sample(**options):
    """Its step is so long that some trajectories diverge."""
    return mcjax.sample(
        lambda x: -(x["a"] ** 4).sum() - x["b"],
        {"a": np.zeros(2), "b": 1.0},
        key=0,
        constraints={"b": mcjax.constraints.positive},
        kernel=mcjax.kernels.hmc(step_size=0.5, num_steps=5),
        **{"num_chains": 37, "num_warmup": 20, "num_draws": 100} | options,
    )


@pytest.mark.slow_cases("options0")
@pytest.mark.parametrize(
    "options",
    [
        {"thin": 7, "track": lambda x: (x["a"] > 0, jnp.log(x["b"]))},
        {"thin": 3, "keep_draws": False},
        pytest.param({}, marks=slow),
        pytest.param({"thin": 300, "num_draws": 5}, marks=slow),
    ],
)
def test_the_device_keeps_what_the_host_would(options, accelerator, monkeypatch):
    compiled = sample(**options)
    stream = Executor.stream_own
    monkeypatch.setattr(Executor, "stream_own", lambda *x: stream(*x[:-1], x[-1].keep_on_host))
    plain = sample(**options)
    assert compiled.num_divergences == plain.num_divergences > 0
    assert compiled.num_evaluations == plain.num_evaluations
    assert compiled.acceptance_rate == pytest.approx(plain.acceptance_rate)
    assert compiled.stats.keys() == plain.stats.keys()
    for name, values in plain.stats.items():
        np.testing.assert_array_equal(compiled.stats[name], values)
    for column in plain.summary().columns:
        ours, theirs = compiled.summary()[column], plain.summary()[column]
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)


@slow
def test_a_long_run_on_a_cpu_is_right_and_resumes_bit_for_bit(float32, monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "LONG_TRANSITIONS", 1)
    whole, part = (sample(num_chains=601, num_draws=count) for count in (300, 210))
    assert whole._run.executor.plan.is_long
    assert_chain_mean(whole.draws["b"], 1)
    np.testing.assert_array_equal(part.extend(90).draws["a"], whole.draws["a"])


def test_many_draws_are_summarised_by_the_device(accelerator, monkeypatch, tmp_path):
    monkeypatch.setattr(sketched, "MIN_VALUES", 1)
    call = {"logdensity": lambda x: -(x @ x) / 2, "kernel": mcjax.kernels.mala()}
    first = mcjax.sample(init=np.zeros(3), key=0, num_chains=1024, num_draws=60, **call)
    first.save(tmp_path / "run.npz")
    result = mcjax.load(tmp_path / "run.npz").extend(40, **call)
    assert result.diagnosis.ok
    assert result._table is not None
    table, draws = result.summary(), result.draws.reshape(-1, 3)
    np.testing.assert_allclose(table["mean"], draws.mean(0), atol=1e-9)
    np.testing.assert_allclose(table["q95"], np.quantile(draws, 0.95, axis=0), atol=0.01)
    assert_within_errors(table["sd"], 1, table["mcse_sd"])


def received_bytes(monkeypatch, **options):
    """What reaches the host in a whole run, and the run's result."""
    split, sizes = Devices.split, []

    def counted(self, output):
        sizes.extend(x.nbytes for x in jax.tree.leaves(output))
        return split(self, output)

    with monkeypatch.context() as patch:
        patch.setattr(Devices, "split", counted)
        call = {"key": 0, "num_chains": 4096, "num_draws": 200} | options
        result = mcjax.sample(lambda x: -(x @ x) / 2, np.zeros(100), **call)
    return sum(sizes), result


@slow
def test_little_more_than_what_is_kept_reaches_the_host(accelerator, float32, monkeypatch):
    received, result = received_bytes(monkeypatch, thin=2)
    kept = sum(x.nbytes for x in (result.draws, *result.stats.values()))
    assert received <= 1.2 * kept


@slow
def test_summaries_cost_no_transfer_for_each_draw(accelerator, float32, monkeypatch):
    few, many = (received_bytes(monkeypatch, keep_draws=False, num_draws=n)[0] for n in (32, 128))
    assert many <= 1.1 * few


@slow
def test_pilots_run_in_a_tile_of_their_own_width(accelerator):
    call = Call.read(lambda x: -x * x, 0.0, 0, num_chains=2048)
    executor = call.make_executor(call.make_plan(Goal(None, 1000, None)))
    assert executor._programs_for(executor.plan.num_pilots).plan.tile_size == 128
    assert executor._programs_for(2048).plan.tile_size == 2048


def kalman_filter(x, observations):
    def step(state, y):
        mean, covariance = state[0] * 0.9, 0.81 * state[1] + jnp.diag(jnp.exp(x))
        gain = covariance.sum(1) / (variance := covariance.sum() + 1)
        miss = y - mean.sum()
        after = mean + gain * miss, covariance - variance * jnp.outer(gain, gain) @ jnp.eye(30)
        return after, -(miss**2 / variance + jnp.log(variance)) / 2

    return jax.lax.scan(step, (jnp.zeros(30), jnp.eye(30)), observations)[1].sum() - x @ x / 2


def logistic_regression(x, features):
    return jax.nn.log_sigmoid(features @ x).sum() - x @ x / 2


@slow
@pytest.mark.parametrize(
    ("logdensity", "shape", "num_chains"),
    [(kalman_filter, (4000,), None), (logistic_regression, (10**6, 30), 4096)],
)
def test_a_large_model_is_planned_within_the_device(
    logdensity, shape, num_chains, accelerator, float32, monkeypatch
):
    monkeypatch.setattr(Devices, "memory", 16e9)
    data, goal = np.ones(shape, np.float32), Goal(None, 1000, None)
    call = Call.read(logdensity, np.zeros(30), 0, data=data, num_chains=num_chains)
    widest = call.make_executor(call.make_plan(goal))
    fitted = call.fit_to_devices(widest, goal)
    assert fitted.working_bytes() < 16e9 < widest.working_bytes()
    assert fitted.plan.num_chains == (num_chains or fitted.plan.tile_size)


@slow
def test_chains_that_do_not_fit_together_run_in_batches(accelerator, monkeypatch):
    monkeypatch.setattr(Devices, "memory", 1e7)
    result = sample(num_chains=601)
    assert result._run.executor.plan.tile_size < 601
    assert_chain_mean(result.draws["b"], 1)
    monkeypatch.setattr(Devices, "memory", 1e3)
    with pytest.raises(mcjax.ArgumentError, match="One chain's step.*the device"):
        sample()
