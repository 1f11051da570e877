"""mcjax works under the settings that plain JAX works under, and leaves them as they were."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import kernels
from mcjax.jaxpr.equations import inner_jaxprs
from tests.assertions import assert_chain_mean, assert_within_errors

SETTINGS = {
    "disable_jit": True,
    "debug_infs": True,
    "debug_nans": True,
    "numpy_dtype_promotion": "strict",
    "numpy_rank_promotion": "raise",
}


def normal(x):
    return -(x @ x) / 2


@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_for_debugging_does_no_harm(name):
    with getattr(jax, name)(SETTINGS[name]):
        result = mcjax.sample(normal, np.zeros(2), key=0, kernel=kernels.nuts())
        area = mcjax.integrate(lambda x: x**2, 0, 1, key=0, num_samples=10_000)
        assert getattr(jax.config, f"jax_{name}") == SETTINGS[name]
    assert_chain_mean(result.draws**2, 1)
    assert_within_errors(area.value, 1 / 3, area.stderr)


def test_an_old_style_key_of_four_words_is_a_key():
    key = jax.random.PRNGKey(3, impl="rbg")
    assert_chain_mean(mcjax.sample(normal, np.zeros(2), key=key).draws, 0)
    assert mcjax.distributions.normal(0, 1).sample(key).shape == ()


def precisions(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"][0].name
        for inner in inner_jaxprs(equation):
            yield from precisions(inner)


@pytest.mark.parametrize(("asked", "used"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_products_have_full_precision_on_every_thread_unless_less_is_asked(asked, used):
    with jax.default_matmul_precision(asked):
        result = mcjax.sample(normal, jnp.zeros(2), key=0, kernel=kernels.random_walk())
    (chunk,) = result._run.executor._programs.chunks.values()
    assert set(precisions(chunk.compiled.program.trace.jaxpr)) == {used}


ON_MANY_DEVICES = """
import jax, numpy as np, mcjax
from jax.sharding import NamedSharding, PartitionSpec

def check(result, mean):
    assert result.diagnosis.ok
    assert abs(result.draws.mean() - mean) < 5 * result.summary()["mcse_mean"][0]
    return result

y = np.arange(8.0, dtype=np.float32)
fit = lambda x, y: -((y - x) ** 2).sum() / 2
assert check(mcjax.sample(fit, 0.0, key=0, data=y), 3.5).num_chains <= 32
two = jax.devices()[:2]
tied = jax.device_put(y, two[1])
walk = mcjax.kernels.random_walk()
check(mcjax.sample(lambda x: fit(x, tied), 0.0, key=0, kernel=walk, devices=two), 3.5)
mesh = jax.make_mesh((2,), ("rows",), devices=two)
sharded = jax.device_put(y, NamedSharding(mesh, PartitionSpec("rows")))
check(mcjax.sample(fit, 0.0, key=0, data=sharded), 3.5)
with jax.set_mesh(mesh):
    check(mcjax.sample(fit, 0.0, key=0, data=sharded, devices=two), 3.5).expectation(abs)
    assert mcjax.integrate(lambda x: x, 0, 1, key=0, num_samples=10_000).diagnosis.ok
"""


@pytest.mark.slow
def test_a_hundred_devices_and_the_users_own_placement_do_no_harm(monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "100")
    done = subprocess.run([sys.executable, "-c", ON_MANY_DEVICES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
