"""Input as people write it gives the draws of clean input, and mistakes get a clear error."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import mcjax
from mcjax import ArgumentError, DensityError, constraints, kernels

Y = np.array([1.0, 2.0])


def clean(x, data):
    return -jnp.sum((x - data["y"]) ** 2) / 2


def call(logdensity=clean, init=None, **changes):
    arguments = {"key": 3, "data": {"y": Y}, "num_draws": 300} | changes
    return mcjax.sample(logdensity, np.zeros(2) if init is None else init, **arguments)


@functools.cache
def clean_draws():
    return call().draws


class Model:
    __hash__ = None

    def __call__(self, x, data):
        return clean(x, data)

    def method(self, x, data):
        return clean(x, data)


def with_sizes(x, data):
    return clean(x[: data["n"]], data) if data["family"] == "normal" else 0.0


AS_WRITTEN = {
    "a list of ints": {"init": [0, 0]},
    "a JAX array": {"init": lambda: jnp.zeros(2)},
    "a series for init": {"init": pd.Series([0.0, 0.0])},
    "a data frame": {"data": pd.DataFrame({"y": Y, "label": ["a", "b"]})},
    "a series": {"data": {"y": pd.Series(Y, index=[7, 3])}},
    "a list for data": {"data": {"y": [1.0, 2.0]}},
    "sizes and strings": {
        "logdensity": with_sizes,
        "data": {"y": Y, "n": np.int64(2), "family": "normal", "note": None},
    },
    "a float count": {"num_draws": 3e2},
    "NumPy integers": {"num_draws": np.int32(300), "key": np.int64(3), "thin": np.uint8(1)},
    "a typed key": {"key": lambda: jax.random.key(3)},
    "an old-style key": {"key": lambda: jax.random.PRNGKey(3)},
    "shape (1,)": {"logdensity": lambda x, data: clean(x, data)[None]},
    "a partial": {"logdensity": functools.partial(clean, data={"y": Y}), "data": None},
    "a bound method": {"logdensity": Model().method},
    "an unhashable object": {"logdensity": Model()},
    "a jitted function": {"logdensity": jax.jit(clean)},
}


@pytest.mark.parametrize("changes", AS_WRITTEN.values(), ids=AS_WRITTEN)
def test_input_as_written(changes):
    made = {k: v() if k != "logdensity" and callable(v) else v for k, v in changes.items()}
    np.testing.assert_allclose(call(**made).draws, clean_draws(), atol=1e-6)


def test_python_ints_and_an_empty_leaf():
    init = {"a": 0, "b": 0, "none": []}
    draws = call(lambda p, data: clean(jnp.array([p["a"], p["b"]]), data), init).draws
    np.testing.assert_allclose(draws["b"], clean_draws()[..., 1], atol=1e-6)
    assert draws["none"].shape[2:] == (0,)


def test_numpy_may_be_called_on_the_data():
    draws = call(lambda x, data: clean(x, {"y": np.sqrt(data["y"][data["y"] > 0] ** 2)})).draws
    np.testing.assert_allclose(draws, clean_draws(), atol=1e-6)


def opaque(x, data):
    return -jax.pure_callback(np.square, x, x, vmap_method="expand_dims").sum()


def named(p, data):
    return -(p["a"] ** 2) - p["b"] ** 2


PAIR = {"logdensity": named, "init": {"a": 1.0, "b": -1.0}}
MISTAKES = [
    ({"logdensity": 1.5}, ArgumentError, "logdensity .* function itself"),
    ({"logdensity": lambda x, data: -(x**2)}, DensityError, r"shape \(2,\), not a scalar.*sum"),
    ({"logdensity": lambda x, data: None}, DensityError, "returned a NoneType"),
    ({"logdensity": lambda x, data: -np.exp(x).sum()}, DensityError, "NumPy.*jax.numpy"),
    ({"logdensity": lambda x, _: scipy.stats.norm.logpdf(x[0])}, DensityError, "SciPy.*jax.scipy"),
    ({"logdensity": lambda x, data: math.exp(x[0])}, DensityError, "Python number"),
    ({"logdensity": lambda x, data: x[0] if x[0] < 0 else -x[0]}, DensityError, "jnp.where"),
    ({"logdensity": opaque, "kernel": mcjax.kernels.hmc()}, DensityError, "mode.*slice_sampler"),
    ({"logdensity": lambda x, data: -(x[0] ** 2)}, DensityError, r"ignores the parameter x\[1\]"),
    (PAIR | {"logdensity": lambda p, data: -(p["a"] ** 2)}, DensityError, "ignores .* b,"),
    ({"logdensity": lambda x: -x @ x}, ArgumentError, r"called as logdensity\(position, data\)"),
    ({"data": None}, ArgumentError, "only when data= is passed"),
    ({"data": {"y": np.array([1, np.nan])}}, ArgumentError, r"data\['y'\] has missing"),
    ({"logdensity": lambda x, data: jnp.log(-1 - x @ x)}, DensityError, "value .* not finite"),
    (
        PAIR | {"logdensity": lambda p, data: named(p, data) + jnp.sqrt(0 * p["b"])},
        DensityError,
        "gradient .* with respect to b is not finite.*slice_sampler",
    ),
    (PAIR | {"constraints": {"b": constraints.positive}}, ArgumentError, "init at b .* inside"),
    (PAIR | {"constraints": {"c": constraints.positive}}, ArgumentError, "entry 'c'.*'a', 'b'"),
    (PAIR | {"constraints": {"a": "positive"}}, ArgumentError, "not a constraint"),
    (PAIR | {"constraints": {"a": constraints.simplex}}, ArgumentError, "does not fit init at a"),
    ({"starts": np.zeros((4, 3))}, ArgumentError, "starts does not match init"),
    ({"starts": np.zeros((4, 2)), "num_chains": 8}, ArgumentError, "num_chains is 8, but starts"),
    (
        {"logdensity": lambda x, _: jnp.log(x).sum() - x @ x, "starts": [[1, 1], [1, -1]]},
        DensityError,
        "in starts for chain 1",
    ),
    ({"init": np.zeros(2, int)}, ArgumentError, "integer parameter x .* float"),
    ({"init": [0.0, np.nan]}, ArgumentError, "init is not finite"),
    ({"init": {"a": "zero"}}, ArgumentError, "init holds 'zero' at a"),
    ({"init": {}}, ArgumentError, "init holds no numbers"),
    ({"key": None}, ArgumentError, "key is None"),
    ({"key": 0.5}, ArgumentError, "key is 0.5"),
    ({"kernel": kernels.hmc}, ArgumentError, "parentheses"),
    ({"num_draws": -1}, ArgumentError, "num_draws is -1"),
    ({"num_chains": 2.5}, ArgumentError, "num_chains is 2.5"),
    ({"num_warmup": -1}, ArgumentError, "num_warmup is -1"),
    ({"thin": 0}, ArgumentError, "thin is 0"),
    ({"max_seconds": -2}, ArgumentError, "max_seconds is -2"),
    ({"target_ess": 500}, ArgumentError, "num_draws and target_ess contradict"),
    ({"track": lambda x: np.exp(x)}, DensityError, "track passes a traced value"),
]


@pytest.mark.parametrize(("changes", "error", "message"), MISTAKES, ids=[x[2] for x in MISTAKES])
def test_a_mistake_is_named(changes, error, message):
    with pytest.raises(error, match=message) as caught:
        call(**changes)
    assert isinstance(caught.value, mcjax.McjaxError)


@pytest.mark.parametrize("keep_draws", [True, False])
@pytest.mark.parametrize("name", ["num_draws", "target_ess", "num_warmup", "thin", "num_chains"])
def test_an_absurd_size_is_refused(name, keep_draws):
    with pytest.raises(mcjax.ArgumentError, match="limit is|has room for"):
        mcjax.sample(lambda x: -x * x, 0.0, key=0, keep_draws=keep_draws, **{name: 10**12})


def test_an_absurd_dimension_is_refused():
    with pytest.raises(mcjax.ArgumentError, match="init.* fewer dimensions"):
        mcjax.sample(lambda x: -x @ x, np.broadcast_to(0.0, 10**10), key=0)


def test_an_error_in_a_callback_comes_with_a_remedy_that_works():
    eqx = pytest.importorskip("equinox")

    def logdensity(x):
        return -(eqx.error_if(x, abs(x) > 1, "The solver took too many steps.") ** 2) / 2

    with pytest.raises(mcjax.DensityError, match="too many steps.*throw=False"):
        mcjax.sample(logdensity, 0.0, key=0)


@pytest.mark.slow
@pytest.mark.parametrize("throw", [True, False])
def test_a_solver_that_fails_far_out_is_explained_or_rejected(throw):
    diffrax = pytest.importorskip("diffrax")

    def logdensity(x):
        solution = diffrax.diffeqsolve(
            *(diffrax.ODETerm(lambda t, y, a: -a * y), diffrax.Tsit5(), 0, 1, 0.1, 1.0),
            args=jnp.exp(4 * x),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
            max_steps=32,
            throw=throw,
        )
        value = -(x**2) / 2 - 200 * (solution.ys[0] - 0.37) ** 2
        return jnp.where(solution.result == diffrax.RESULTS.successful, value, -jnp.inf)

    try:
        assert mcjax.sample(logdensity, 0.0, key=0).diagnosis.ok
    except mcjax.DensityError as error:
        assert throw
        assert "throw=False" in str(error)  # noqa: PT017
