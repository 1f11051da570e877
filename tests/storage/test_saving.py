"""`Result.save`, `mcjax.load`, and copies of a result."""

import copy
import dataclasses
import json
import pickle
import warnings
import zipfile
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.storage import archive
from tests.engine.long_runs import DATA, MODEL, assert_same, at, logdensity, sample

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")


class Pair(NamedTuple):
    second: Any
    first: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Point:
    y: Any
    x: Any

    def norm(self):
        return self.x**2 + self.y**2


@pytest.fixture(scope="module")
def result():
    with warnings.catch_warnings(action="ignore"):
        return sample(num_draws=8)


@pytest.fixture
def path(result, tmp_path):
    result.save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def reloaded(result, tmp_path):
    result.save(str(tmp_path / "saved"))
    return mcjax.load(str(tmp_path / "saved"))


def rewrite(path, replace):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            new.writestr(name, replace(name, content))


@pytest.mark.parametrize(
    "through",
    [reloaded, lambda x, _: pickle.loads(pickle.dumps(x)), lambda x, _: copy.deepcopy(x)],
    ids=["file", "pickle", "deepcopy"],
)
def test_a_copy_is_whole_and_extends_when_given_the_model(result, tmp_path, through):
    other = through(through(result, tmp_path), tmp_path)
    assert_same(other, result)
    assert repr(other) == repr(result)
    assert other.summary().to_dict() == result.summary().to_dict()
    assert [x.kind for x in other.diagnosis.problems] == [x.kind for x in result.diagnosis.problems]
    assert other.acceptance_rate == result.acceptance_rate
    assert other.expectation().value["s"] == result.expectation().value["s"]
    with pytest.raises(mcjax.ArgumentError, match="needs the model again"):
        other.extend(5)
    with pytest.raises(mcjax.ArgumentError, match=r"What differs: data\['sd'\]"):
        other.extend(5, logdensity=logdensity, **MODEL | {"data": DATA | {"sd": np.ones(2)}})
    assert_same(other.extend(5, logdensity=logdensity, **MODEL).extend(5), result.extend(10))


def test_loading_a_failed_result_warns_again(path):
    with pytest.warns(mcjax.DiagnosisWarning):
        mcjax.load(path)


def test_a_result_from_mid_warm_up_is_saved_and_finished(result, tmp_path):
    with at("warm-up", 12):
        cut = reloaded(sample(num_draws=8), tmp_path)
    assert cut.draws["a"].shape == (result.num_chains, 0, 2)
    assert_same(cut.extend(logdensity=logdensity, **MODEL), result)


def test_a_result_without_draws_is_saved_and_extended(tmp_path):
    result = sample(num_draws=100, keep_draws=False)
    loaded = reloaded(result, tmp_path)
    assert loaded.summary().to_dict() == result.summary().to_dict()
    for _ in range(2):
        longer = loaded.extend(50, logdensity=logdensity, **MODEL)
        assert longer.summary().to_dict() == result.extend(50).summary().to_dict()


def test_the_model_is_stored_as_it_was_sampled(tmp_path):
    scale = np.ones(())

    def closure(x, data):
        return logdensity(x, data) * scale

    result = sample(logdensity=closure, num_draws=5)
    scale = 2 * scale
    with pytest.raises(mcjax.ArgumentError, match="What differs: logdensity"):
        reloaded(result, tmp_path).extend(5, logdensity=closure, **MODEL)


def test_any_pytree_comes_back_with_its_names_and_dtypes(tmp_path):
    def track(x):
        s, inner = x["s"], Pair(x["s"] > 9, {10: x["a"], 2: jnp.int32(x["s"])})
        return {"a.b": s, "a": {"b": -s}, "p/q": [inner, None, Point(s, (jnp.zeros(0),))]}

    result = sample(num_draws=5, track=track)
    loaded = pickle.loads(pickle.dumps(reloaded(result, tmp_path)))
    ours, theirs = (jax.tree.flatten_with_path(x.draws)[0] for x in (loaded, result))
    for (path, leaf), (true_path, true_leaf) in zip(ours, theirs, strict=True):
        assert path == true_path
        np.testing.assert_array_equal(leaf, true_leaf, strict=True)
    assert loaded.draws["p/q"][0].second.dtype == bool
    assert loaded.summary().names == result.summary().names


@pytest.mark.parametrize("is_of_an_earlier_release", [False, True])
def test_no_name_leads_out_of_the_archive(tmp_path, monkeypatch, is_of_an_earlier_release):
    names = "../../x", "%2E%2E/%2E%2E/x", "..\\y", "a/.. /b", "p/q", "a..b"
    result = sample(num_draws=5, track=lambda x: {k: x["s"] + i for i, k in enumerate(names)})
    with monkeypatch.context() as patch:
        if is_of_an_earlier_release:
            patch.setattr(archive, "stored_names", lambda names: {x: x for x in names})
        result.save(tmp_path / "run.npz")
    np.testing.assert_equal(mcjax.load(tmp_path / "run.npz").draws, result.draws)
    with np.load(tmp_path / "run.npz") as file:
        parts = {part.strip() for name in file for part in name.replace("\\", "/").split("/")}
        assert (".." in parts) == is_of_an_earlier_release
        assert {"draws/p/q", "draws/a..b"} <= set(file)
        for leaf in [] if is_of_an_earlier_release else json.loads(file["header.json"])["leaves"]:
            np.testing.assert_array_equal(file[leaf["array"]], result.draws[leaf["name"]])


def test_a_position_of_the_users_class_extends_given_init(tmp_path):
    model = {"logdensity": lambda point: -point.norm(), "init": Point(0.0, 0.0)}
    result = mcjax.sample(**model, key=0, num_draws=5, kernel=mcjax.kernels.random_walk())
    longer = reloaded(result, tmp_path).extend(5, **model, kernel=mcjax.kernels.random_walk())
    assert_same(longer, result.extend(5))


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
def test_float64_draws_load_whole_where_jax_has_only_float32(result, path, float32):
    loaded = mcjax.load(path)
    assert_same(loaded, result)
    assert loaded.expectation().value["s"] == pytest.approx(result.draws["s"].mean(), rel=1e-12)
    assert loaded.expectation(lambda x: x["s"]).value == pytest.approx(result.draws["s"].mean())


def test_plain_numpy_reads_it(result, path):
    with np.load(path, allow_pickle=False) as file:
        header, arrays = json.loads(file["header.json"]), dict(file)
    assert (header["format"], header["version"], header["num_draws"]) == ("mcjax", 1, 8)
    np.testing.assert_array_equal(arrays["draws/a"], result.draws["a"])
    np.testing.assert_array_equal(arrays["stats/lp"], result.stats["lp"])
    np.testing.assert_array_equal(arrays["summary/mean"], result.summary()["mean"])


def test_large_arrays_pass_in_blocks(result, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "BLOCK_BYTES", 40)
    assert_same(reloaded(result, tmp_path), result)


def test_a_newer_format_is_refused_by_name(path):
    rewrite(path, lambda _, content: content.replace(b'"version": 1', b'"version": 7'))
    with pytest.raises(mcjax.StorageError, match="format version 7.*Upgrade"):
        mcjax.load(path)


def test_an_array_of_objects_is_never_unpickled(path, tmp_path, monkeypatch):
    np.save(tmp_path / "objects.npy", np.zeros((16, 8), object))
    objects = (tmp_path / "objects.npy").read_bytes()
    rewrite(path, lambda name, content: objects if name == "draws/s.npy" else content)
    monkeypatch.delattr(pickle, "load")
    with pytest.raises(mcjax.StorageError, match="not a plain array"):
        mcjax.load(path)


def test_a_statistic_whose_name_is_damaged_is_missed(path):
    before, name, after = path.read_bytes().rpartition(b"stats/lp.npy")
    path.write_bytes(before + name.upper() + after)
    with pytest.raises(mcjax.StorageError, match="stats/lp is missing"):
        mcjax.load(path)


def test_a_changed_byte_is_noticed_or_harmless(result, path):
    whole, noticed = path.read_bytes(), 0
    for index in np.random.default_rng(0).integers(len(whole), size=150):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 0x55]) + whole[index + 1 :])
        try:
            assert_same(mcjax.load(path), result)
        except mcjax.StorageError:
            noticed += 1
    assert noticed > 75


def test_wrong_paths_get_clear_errors(result, tmp_path):
    np.savez(tmp_path / "other.npz", x=1)
    for name, message in {
        "": "no checkpoint",
        "gone": "not exist",
        "other.npz": "not written",
    }.items():
        with pytest.raises(mcjax.StorageError, match=message):
            mcjax.load(tmp_path / name)
    for name, message in {"": "is a folder", "gone/run.npz": "Cannot write"}.items():
        with pytest.raises(mcjax.StorageError, match=message):
            result.save(tmp_path / name)
    with pytest.raises(mcjax.ArgumentError, match="Pass a path"):
        mcjax.load(3)
