"""The ways to write data and init, and what becomes of bad ones."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import ArgumentError, DiagnosisWarning
from mcjax.engine.many.data_sets import read_stacks
from mcjax.engine.many.inits import read_inits
from tests.assertions import assert_within_errors
from tests.engine.many.models import NORMAL, kinds, normal, normal_data, normal_means

slow = pytest.mark.slow


def assert_means(results, truth):
    table = results.summary()
    assert_within_errors(table["mean"], np.ravel(truth), table["mcse_mean"])


def test_equal_shapes_are_grouped_and_nothing_is_padded():
    data = [{"y": [1.0] * n, "n": n, "k": k} for k, n in enumerate([2, 3, 2])]
    short, long = read_stacks(data)
    assert (short.indices.tolist(), long.indices.tolist()) == ([0, 2], [1])
    assert (short.plain(1)["y"].shape, long.plain(0)["y"].shape) == ((2,), (3,))
    assert type(short.plain(1)["n"]) is int
    assert short.plain(1)["k"] == 2


def test_strings_split_stacked_data_and_scalars_are_shared():
    data = {"family": np.array(["t", "normal", "t"]), "y": np.arange(3.0), "power": 2}
    heavy, light = read_stacks(data)
    assert heavy.plain(1) == {"family": "t", "y": 2.0, "power": 2}
    assert light.indices.tolist() == [1]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": np.ones((5, 2)), "y": np.ones(4)}, r"data\['x'\] has 5 entries.*data\['y'\] has 4"),
        ([], "no data sets"),
        (np.ones((0, 3)), "no data sets"),
        (None, "no arrays"),
    ],
)
def test_data_that_are_not_data_sets_are_refused(data, message):
    with pytest.raises(ArgumentError, match=message):
        mcjax.sample_many(normal, key=0, data=data, **NORMAL)


def centred(x, centre):
    return -jnp.sum((x - centre) ** 2) / 2


@pytest.mark.parametrize(
    ("init", "data", "expected"),
    [
        (np.zeros(3), np.ones((3, 3)), np.zeros((3, 3))),
        (np.arange(3.0), np.ones((3, 2)), [[0], [1], [2]]),
        (np.eye(3, 2), np.ones((3, 2)), np.eye(3, 2)),
        (list(np.eye(3)), np.ones((3, 3)), np.eye(3)),
        (np.arange(2.0), np.ones((3, 2)), [[0, 1]] * 3),
    ],
)
def test_init_is_one_position_or_one_for_each(init, data, expected):
    flat = read_inits(init, centred, read_stacks(data), None, None).flat
    np.testing.assert_array_equal(flat, np.array(expected, float), strict=True)


def test_an_init_with_two_readings_is_refused():
    with pytest.raises(ArgumentError, match="one position or one for each"):
        mcjax.sample_many(centred, np.arange(3.0), key=0, data=np.ones((3, 3)))


def test_a_bad_init_names_its_data_set(y):
    init = {"mu": np.zeros(3), "sigma": np.array([1.0, -1.0, 1.0])}
    with pytest.raises(ArgumentError, match="data set 1: init at sigma"):
        mcjax.sample_many(normal, key=0, data=y[:3], **NORMAL | {"init": init})


def test_a_fault_of_the_model_is_raised(y):
    with pytest.raises(mcjax.DensityError, match="scalar"):
        mcjax.sample_many(lambda x, y: x * y, 0.0, key=0, data=y)


def test_bad_data_fail_alone(results, y):
    spoilt = y[:5].copy()
    spoilt[0, 3], spoilt[3, 0] = np.nan, np.inf
    with pytest.warns(DiagnosisWarning, match="data sets 0, 3: .*missing") as caught:
        found = mcjax.sample_many(normal, key=0, data=spoilt, **NORMAL)
    assert len(caught) == 1
    assert found.ok.tolist() == [False, True, True, False, True]
    assert kinds(found[3]) == ["bad_data"]
    assert np.isnan(found.summary()["sd"][:2]).all()
    np.testing.assert_array_equal(found[4].draws["sigma"], results[4].draws["sigma"])


def test_many_shapes_get_a_warning():
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="12 different shapes"):  # noqa: PT012
        warnings.simplefilter("error")
        mcjax.sample_many(normal, key=0, data=[np.arange(3.0 + n) for n in range(12)], **NORMAL)


@slow
def test_each_data_set_starts_at_its_own_init():
    def wells(x, _):
        return jnp.logaddexp(-((x - 50) ** 2) / 2, -((x + 50) ** 2) / 2)

    init = np.array([50.0, -50.0, 50.0])
    assert_means(mcjax.sample_many(wells, init, key=0, data=np.zeros(3)), init)


@slow
def test_data_sets_of_two_shapes_keep_their_order():
    data = [row[: 10 + 10 * (index % 2)] for index, row in enumerate(normal_data(5))]
    results = mcjax.sample_many(normal, key=0, data=data, **NORMAL)
    assert_means(results, [list(normal_means(y).values()) for y in data])


@slow
def test_padding_with_nan_is_welcome_if_it_is_masked():
    def masked(x, y):
        seen = ~jnp.isnan(y)
        return -jnp.where(seen, (jnp.where(seen, y, 0) - x) ** 2, 0).sum() / 2

    y = normal_data(6)
    y[np.arange(20) >= np.arange(5, 11)[:, None]] = np.nan
    assert_means(mcjax.sample_many(masked, 0.0, key=0, data=y), np.nanmean(y, 1))


@slow
def test_an_index_out_of_range_is_found_in_any_data_set():
    def grouped(effect, data):
        return -jnp.sum((data["y"] - effect[data["group"]]) ** 2) / 2 - effect @ effect / 2

    data = {"y": normal_data(30), "group": np.tile(np.arange(20) % 3, (30, 1))}
    data["group"][17] += 1
    data["group"][23, 5] = 9
    with pytest.warns(DiagnosisWarning, match="index") as caught:
        results = mcjax.sample_many(grouped, np.zeros(3), key=0, data=data)
    assert len(caught) == 1
    assert np.flatnonzero(~results.ok).tolist() == [17, 23]
    assert (kinds(results[17]), kinds(results[23])) == (["bad_data"], ["doubtful_data"])


@slow
def test_data_that_float32_distorts_fail_alone(float32):
    y = normal_data(4)
    y[2] += 1e8
    with pytest.warns(DiagnosisWarning, match="data set 2: .*float32"):
        assert mcjax.sample_many(normal, key=0, data=y, **NORMAL).ok.sum() == 3


@slow
@pytest.mark.parametrize(
    "centre", [lambda data: np.median(data["y"]), lambda data: jnp.median(data["y"][: data["n"]])]
)
def test_a_model_that_needs_the_values_of_its_data_gets_each_data_sets_own(centre):
    data = [{"y": np.full(4, 10.0 * n), "n": n} for n in (1, 2, 3)]
    results = mcjax.sample_many(lambda x, d: -((x - centre(d)) ** 2) / 2, 0.0, key=0, data=data)
    assert_means(results, [10, 20, 30])


@slow
def test_data_frames_are_data_sets():
    pandas = pytest.importorskip("pandas")
    y = normal_data(3)
    frames = [pandas.DataFrame({"y": row, "site": "a"}) for row in y]
    results = mcjax.sample_many(lambda p, d: normal(p, d["y"]), key=0, data=frames, **NORMAL)
    assert_means(results, np.transpose(list(normal_means(y).values())))
