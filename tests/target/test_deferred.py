"""A large output of `track` is neither kept nor diagnosed, yet a result has it when asked."""

import copy
import pickle
import tempfile
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mcjax
from mcjax._util import memory
from mcjax.storage import lazy
from mcjax.target.deferred import Deferred, DeferredArray
from mcjax.target.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
X = np.linspace(-1, 1, 600)
INIT = {"a": 0.0, "s": 1.0}
MODEL = {
    "logdensity": lambda p: -(p["a"] ** 2) / 2 - p["s"] + 4 * jnp.log(p["s"]),
    "constraints": {"s": mcjax.constraints.positive},
    "track": lambda p: p | {"mu": (p["a"] + p["s"] * X).reshape(20, 30)},
}
SIZES = {"num_chains": 8, "num_draws": 200}


def sample(**options):
    return mcjax.sample(init=INIT, key=0, **MODEL | SIZES | options)


def mu_of(draws):
    return draws["a"][..., None, None] + draws["s"][..., None, None] * X.reshape(20, 30)


def assert_whole(result):
    assert_allclose(result.draws["mu"], mu_of(result.draws), atol=1e-12)
    assert not any(name.startswith("_") for name in result.stats)


@pytest.fixture
def result():
    return sample()


@pytest.fixture(autouse=True)
def nothing_is_eager(monkeypatch):
    monkeypatch.setattr(lazy, "EAGER_VALUES", 0)


@pytest.fixture
def passes(monkeypatch):
    """The name of a deferred leaf for each pass over its draws."""
    names, blocks = [], DeferredArray._blocks
    monkeypatch.setattr(
        DeferredArray, "_blocks", lambda self, x: names.append(self.name) or blocks(self, x)
    )
    return names


@pytest.mark.parametrize("has_disk", [True, False])
def test_the_draws_are_a_plain_dict_of_arrays(result, has_disk, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path if has_disk else tmp_path / "absent"))
    draws = result.draws
    assert (type(draws), type(draws["mu"])) == (dict, np.ndarray)
    assert isinstance(draws["mu"].base, np.memmap) == has_disk
    assert draws["mu"].flags.writeable
    assert not [*tmp_path.iterdir()]
    shifted = jax.tree.map(np.add, dict.fromkeys(draws, 1), draws)
    assert_allclose(shifted["mu"], mu_of(draws) + 1, atol=1e-6)


def test_it_is_computed_once_and_only_when_it_is_read(passes, monkeypatch):
    result = sample()
    assert result.summary()["a"]
    monkeypatch.setattr(memory, "DRAWS_SHARE", 0)
    assert result._values.shape == (8, 200, 2)
    assert "602 scalars" in repr(result)
    assert "600 scalars of mu were not diagnosed" in repr(result)
    assert "600 rows of mu" in repr(result.summary())
    assert [*result.draws] == ["a", "mu", "s"]
    assert result.summary()["s"]["mean"] == pytest.approx(result.draws["s"].mean())
    estimate = result.expectation(lambda x: x["mu"][0, 0])
    predicted = result.predict(lambda _, x: x["mu"][-1, -1], key=0)
    assert not passes
    assert_whole(result)
    assert estimate.value == pytest.approx(result.draws["mu"][..., 0, 0].mean())
    assert_allclose(predicted, result.draws["mu"][..., -1, -1])
    assert passes == ["mu"]


@pytest.mark.parametrize(
    "read",
    [
        lambda x: {**x}["mu"],
        lambda x: dict(x.items())["mu"],
        lambda x: [*x.values()][1],
        lambda x: x.get("mu"),
        lambda x: x.pop("mu"),
        lambda x: x.copy()["mu"],
        lambda x: (x | {})["mu"],
        lambda x: jax.tree.map(lambda leaf: leaf, x)["mu"],
        lambda x: pickle.loads(pickle.dumps(x))["mu"],
    ],
)
def test_every_way_to_read_a_dict_gives_an_array(read):
    class Ones(DeferredArray):
        def __init__(self):
            self.shape = (2,)

        def __array__(self, dtype=None, copy=None):
            return np.ones(2)

    assert type(read(lazy.LazyDraws({"a": np.zeros(2), "mu": Ones()}))) is np.ndarray


def test_the_summary_has_every_row(result):
    table = mcjax.diagnostics.summarise(mu_of(result.draws), "mu")
    assert result.summary()["mu[3, 4]"] == pytest.approx(table["mu[3, 4]"])
    assert result.summary().names == ("a", *table.names, "s")
    for summary in (pickle.loads(pickle.dumps(result.summary())), result.summary()):
        assert_allclose(summary["mu"]["q95"], table["q95"])
        assert_allclose(summary["sd"][1:-1], table["sd"])
    assert_allclose(result.expectation().value["mu"].ravel(), table["mean"])


def test_a_tree_reads_only_the_parts_that_are_used(result, passes):
    pytest.importorskip("xarray")
    tree = copy.deepcopy(result.to_datatree(dims={"mu": ["row", "column"]}))
    repr(tree)
    assert not passes
    mu, truth = tree["posterior"]["mu"], mu_of(result.draws)
    assert_allclose(mu.isel(chain=1, row=[4, 2], column=3), truth[1][:, [4, 2], 3], atol=1e-12)
    assert_allclose(mu.mean("row"), truth.mean(2), atol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(tree))["posterior"]["mu"], truth, atol=1e-12)


def test_a_plot_reads_only_its_scalars(result, passes):
    from mcjax.plots.panels import choose

    chosen = choose(result, "mu[0, 1]")["mu[0, 1]"]
    with pytest.raises(mcjax.ArgumentError, match="picks 600"):
        choose(result, "mu", constants=False)
    assert passes == ["mu"]
    assert_allclose(chosen, mu_of(result.draws)[..., 0, 1])


def test_copies_are_whole_and_go_on_as_the_run_would(result, tmp_path):
    result.save(tmp_path / "run.npz")
    longer = result.extend(50)
    assert_whole(longer)
    for other in (mcjax.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(result))):
        assert_whole(other)
        assert len(other.summary()) == 602
        extended = other.extend(50, **MODEL)
        assert extended._values.shape == (8, 250, 2)
        assert_array_equal(extended.draws["mu"], longer.draws["mu"])


def test_a_checkpoint_is_whole_and_goes_on(result, tmp_path):
    sample(checkpoint=tmp_path)
    assert_whole(mcjax.load(tmp_path))
    resumed = sample(checkpoint=tmp_path, num_draws=250)
    assert resumed._values.shape == (8, 250, 2)
    assert_array_equal(mcjax.load(tmp_path).draws["mu"], result.extend(50).draws["mu"])


def test_a_run_that_kept_it_goes_on_keeping_it(tmp_path, monkeypatch):
    """As one does that an earlier release began."""
    with monkeypatch.context() as patch:
        patch.setattr(Deferred, "find", lambda *_: None)
        sample(checkpoint=tmp_path)
    resumed = sample(checkpoint=tmp_path, num_draws=250)
    assert resumed._values.shape == (8, 250, 602)
    assert_whole(resumed)


def test_a_run_without_draws_is_saved_and_extended(tmp_path):
    sample(max_seconds=1e-9).save(tmp_path / "run.npz")
    longer = mcjax.load(tmp_path / "run.npz").extend(20, **MODEL)
    assert longer._values.shape == (8, 20, 2)
    assert_whole(longer)


def test_later_changes_of_the_data_and_the_precision_change_nothing():
    x = X.copy()
    result = sample(track=lambda p: p | {"mu": (p["a"] + p["s"] * x).reshape(20, 30)})
    x[:] = 0
    with jax.enable_x64(False):
        assert_whole(result)
        estimate = result.expectation(lambda p: p["mu"][0, 0])
    assert estimate.value == pytest.approx(result.draws["mu"][..., 0, 0].mean(), rel=1e-12)


def test_values_that_are_not_finite_give_a_warning_when_they_are_read():
    result = sample(track=lambda p: p | {"mu": jnp.log(p["s"] * X)})
    with pytest.warns(mcjax.DiagnosisWarning, match="mu: some draws are NaN"):
        result.draws["mu"]


def test_the_mean_of_it_is_judged_for_heavy_tails():
    result = sample(track=lambda p: p | {"mu": (2 + X) / p["a"] ** 2})
    assert "heavy_tails" in [problem.kind for problem in result.expectation().diagnosis.problems]


@pytest.mark.parametrize(
    ("track", "flags"),
    [
        (lambda p: {"b": p["b"], "mu": p["b"].sum() * X}, [False, True]),
        (lambda p: {"b": p["b"], "mu": p["b"].sum() * X[:500]}, None),
        (lambda p: p["b"].sum() * X, None),
        (lambda p: {"b": p["b"], "mu": p["c"] * X}, None),
        (lambda p: {"b": p["b"][0], "mu": p["b"].sum() * X}, None),
        (lambda p: p | {"mu": jax.pure_callback(lambda _: X, X, p["c"])}, None),
    ],
    ids=["large", "small", "alone", "only record", "partly recorded", "callback"],
)
def test_only_an_output_whose_parameters_are_diagnosed_is_deferred(track, flags):
    position = {"b": jnp.zeros(3), "c": jnp.zeros(())}
    found = Deferred.find(Layout.of(position), track, Layout.of(track(position)))
    assert (found and found.is_deferred) == flags


@pytest.mark.slow
def test_a_thinned_run_on_an_accelerator_defers_it(monkeypatch, tmp_path):
    monkeypatch.setenv("MCJAX_PLAN", "accelerator")
    monkeypatch.setattr("mcjax.engine.draws.sketched.MIN_VALUES", 0)
    result = sample(num_chains=64, num_draws=20, thin=3)
    assert len(result._table) == 2
    result.save(tmp_path / "run.npz")
    for other in (result, mcjax.load(tmp_path / "run.npz").extend(10, **MODEL)):
        assert_whole(other)
        assert other.summary()["mu[0, 0]"]["mean"] == pytest.approx(
            mu_of(other.draws)[..., 0, 0].mean()
        )


@pytest.mark.slow
def test_a_run_and_its_file_take_far_less_memory_than_the_draws(tmp_path):
    rows = np.linspace(-1, 1, 20_000)
    tracemalloc.start()
    result = sample(track=lambda p: p | {"mu": p["a"] + p["s"] * rows})
    repr(result.summary())
    result.save(tmp_path / "run.npz")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < (tmp_path / "run.npz").stat().st_size / 4
    (tmp_path / "run.npz").unlink()
