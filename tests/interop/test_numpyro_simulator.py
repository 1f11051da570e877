import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import ArgumentError, DiagnosisWarning, from_numpyro
from tests.assertions import assert_chain_mean, assert_mean

numpyro = pytest.importorskip("numpyro")
scan = pytest.importorskip("numpyro.contrib.control_flow").scan
dist, handlers = numpyro.distributions, numpyro.handlers

X, Y = np.linspace(-1, 1, 20), np.random.default_rng(0).standard_normal(20)


def simulated(simulate, draw, count=2000):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(jax.jit(jax.vmap(lambda key: simulate(key, draw)))(keys))


def shapes(simulate, draw):
    sites = jax.eval_shape(simulate, jax.random.key(0), draw)
    return {name: x.shape for name, x in sites.items()}


def walk(y, future=0):
    scale = numpyro.sample("scale", dist.HalfNormal(2))

    def step(previous, _):
        return numpyro.sample("y", dist.Normal(previous, scale)), None

    with handlers.condition(data={"y": jnp.asarray(y)}):
        scan(step, 0.0, None, length=len(y) + future)


@pytest.mark.slow
def test_a_forecast_is_one_path_that_goes_on_from_the_data():
    paths = simulated(from_numpyro(walk, Y).simulator(Y, future=10), {"scale": 2.0})["y"]
    np.testing.assert_array_equal(paths[0, :20], Y)
    assert_mean(np.diff(paths[:, 19:]) ** 2, 4)


@pytest.mark.slow
def test_with_no_future_each_step_is_drawn_from_the_observation_before_it():
    paths = simulated(from_numpyro(walk, Y).simulator(), {"scale": 2.0})["y"]
    assert_mean((paths[:, 1:] - Y[:-1]) ** 2, 4)


@pytest.mark.slow
def test_a_forecast_through_predict():
    model = from_numpyro(walk, Y.cumsum())
    result = model.sample(key=0)
    paths = result.predict(model.simulator(future=10), key=1)["y"]
    assert_chain_mean((np.diff(paths[..., 19:]) / result.draws["scale"][..., None]) ** 2, 1)


@pytest.mark.parametrize("y", [Y, None, np.zeros((3, 20))])
def test_a_sample_shape_is_counted_once(y):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal())), y, sample_shape=(20,))

    simulate = from_numpyro(model, Y).simulator(y)
    assert shapes(simulate, {"m": 0.0}) == {"y": (20,) if y is None else y.shape}


def centred(x, y=None):
    slope = numpyro.sample("slope", dist.Normal())
    with numpyro.plate("rows", len(x)):
        z = numpyro.sample("z", dist.Normal(slope * x))
        numpyro.sample("y", dist.Normal(z), obs=y)


def not_centred(x, y=None):
    slope = numpyro.sample("slope", dist.Normal())
    z = numpyro.sample("z", dist.Normal().expand([len(x)]))
    numpyro.sample("y", dist.Normal(slope * x + z), obs=y)


def grouped(x, group, y=None):
    slope = numpyro.sample("slope", dist.Normal())
    z = numpyro.sample("z", dist.Normal(slope * x))
    numpyro.sample("y", dist.Normal(z[group]), obs=y)


DRAW = {"slope": 2.0, "z": jnp.zeros(20)}


@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        (centred, X[:1] + 5, r"'z' had shape \(20,\) in the fit, and has shape \(1,\)"),
        (centred, X + 5, "'z' has a value for each row of x"),
    ],
)
def test_latents_of_old_rows_are_not_reused_for_new_ones(model, x, message):
    with pytest.raises(ArgumentError, match=f"{message}.*'z': None"):
        shapes(from_numpyro(model, X, Y).simulator(x), DRAW)


@pytest.mark.slow
def test_the_same_rows_may_have_new_covariates():
    z = np.linspace(0, 3, 20)
    with pytest.warns(DiagnosisWarning, match="^Reused latent site: .*'z' has a value for each"):
        y = simulated(from_numpyro(not_centred, X, Y).simulator(X + 5), DRAW | {"z": z})["y"]
    assert_mean(y, 2 * (X + 5) + z)


@pytest.mark.slow
def test_some_of_the_old_groups_may_be_selected_by_an_index():
    model, z = from_numpyro(grouped, X, np.arange(20), Y), jnp.arange(20.0)
    with pytest.warns(DiagnosisWarning, match=r"^Reused latent site: .*'z' had shape \(20,\)"):
        y = simulated(model.simulator(X[:3], np.array([2, 0])), DRAW | {"z": z})["y"]
    assert_mean(y, [2, 0])


def test_old_latents_that_do_not_broadcast_with_new_rows_are_named():
    with pytest.raises(ArgumentError, match=r"'z' had shape \(20,\)"):
        shapes(from_numpyro(not_centred, X, Y).simulator(X[:3]), DRAW)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "x"), [(centred, X[:1] + 5), (not_centred, X + 5)])
def test_a_latent_that_is_none_is_drawn_anew(model, x):
    y = simulated(from_numpyro(model, X, Y).simulator(x), DRAW | {"z": None})["y"]
    assert_mean(y, 2 * x)
    assert_mean((y - 2 * x) ** 2, 2)


def test_group_effects_serve_new_rows_of_the_old_groups_only():
    model = from_numpyro(grouped, X, np.arange(40) // 2, np.tile(Y, 2))
    assert shapes(model.simulator(X, np.arange(20)), DRAW) == {"y": (20,)}
    with pytest.warns(DiagnosisWarning, match="'z' has a value for each row of x"):
        shapes(model.simulator(X + 5, np.arange(20)), DRAW)


def test_coefficients_serve_any_covariates():
    def model(x, y=None):
        beta = numpyro.sample("beta", dist.Normal().expand([3]))
        numpyro.sample("y", dist.Normal(beta @ x), obs=y)

    x = np.outer(np.arange(3.0), X)
    assert shapes(from_numpyro(model, x, Y).simulator(x + 1), {"beta": jnp.ones(3)}) == {"y": (20,)}


@pytest.mark.parametrize(
    "options", [{"y": None}, {"x": X.copy()}, {"x": X.astype(np.float32)}, {"x": X, "y": 0 * Y}]
)
def test_the_old_rows_keep_their_latents(options):
    assert shapes(from_numpyro(centred, X, Y).simulator(**options), DRAW) == {"y": (20,)}


def test_an_argument_that_the_model_lacks_is_named():
    with pytest.raises(ArgumentError, match="arguments of simulator.*'w'"):
        from_numpyro(centred, X, Y).simulator(w=1)


def test_a_draw_that_lacks_a_latent_site_is_refused():
    with pytest.raises(ArgumentError, match="must hold every latent site"):
        shapes(from_numpyro(centred, X, Y).simulator(), {"slope": 2.0})
