"""Data frames, series and labelled arrays mean what they mean in their own library."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.extend.core import jaxpr_as_fun
from jax.scipy.stats import norm

import mcjax
from mcjax import DensityError, DiagnosisWarning
from mcjax.jaxpr.tracing import trace
from mcjax.target.data import Data
from mcjax.target.data_forms import Form
from mcjax.target.user_code import explained
from tests.assertions import assert_chain_mean, assert_within_errors

COLUMNS = {
    "x": np.array([1.0, 4, 2, 8, 5]),
    "y": np.array([30.0, 10, 25, 70, 45]),
    "g": np.array([0, 1, 0, 1, 1]),
    "label": list("abcde"),
}
FRAME, X, Y = pd.DataFrame(COLUMNS), COLUMNS["x"], COLUMNS["y"]
MATRIX, A = np.column_stack([X, Y]), 0.5
SQUARE = np.array([[1.0, 2], [3, 5]])
U, V = xr.DataArray(SQUARE, dims=("i", "j")), xr.DataArray(SQUARE**2, dims=("j", "i"))
FORWARDS = xr.DataArray([1.0, 2, 4], coords={"t": [0, 1, 2]})


def table(library, columns=COLUMNS):
    if library == "pandas":
        return pd.DataFrame(columns)
    if library == "xarray":
        return xr.Dataset({name: ("row", np.asarray(x)) for name, x in columns.items()})
    module = pytest.importorskip(library)
    if library == "narwhals":
        return module.from_native(pd.DataFrame(columns), eager_only=True)
    return module.table(columns) if library == "pyarrow" else module.DataFrame(columns)


def computed(function, data, a=A):
    """The value of `function(a, data)` in a program of mcjax's."""
    data = Data.read(data)
    with explained("logdensity"):
        closed, _ = trace(lambda a, data: data.bind(function)(a), a, data)
    return np.asarray(jaxpr_as_fun(closed)(a, *data.arrays)[0])


def form_of(function, data):
    return Data.read(data).inspect(function, [np.float64(A)])[0]


PANDAS = {
    "len": lambda d: len(d),
    "shape": lambda d: d.shape[0] + d.shape[1],
    "centred": lambda d: d[["x", "y"]] - d[["x", "y"]].mean(),
    "standardised": lambda d: (d.y - d.y.mean()) / d.y.std(),
    "values": lambda d: d[["x", "y"]].values,
    "rows": lambda d: d[d.x > 2].y,
    "groupby": lambda d: d.groupby("g").y.transform("mean"),
    "text": lambda d: d.label.isin(["a", "c"]) * d.x,
    "an accessor": lambda d: d.label.astype("category").cat.codes,
    "its class": lambda d: isinstance(d, pd.DataFrame) + isinstance(d.x, pd.Series),
    "iloc": lambda d: d.y.iloc[-1],
    "skips NaN": lambda d: d.y.shift().mean(),
    "by label": lambda d: d.x.sort_values()[1],
    "aligned": lambda d: d.x - d.y.sort_values(),
    "a new column": lambda d: d.assign(z=lambda d: d.x * 2).z,
    "NumPy's function": lambda d: np.log(d[["x", "y"]]).sum(),
    "its function": lambda d: pd.concat([d.x, d.y[::-1]], axis=1).to_numpy(),
}


@pytest.mark.parametrize("expression", PANDAS.values(), ids=PANDAS)
def test_pandas_gives_its_own_answer_to_jax(expression):
    value = computed(lambda a, d: jnp.multiply(a, expression(d)), FRAME)
    np.testing.assert_allclose(value, A * np.asarray(expression(FRAME)))


@pytest.mark.parametrize("library", ["pandas", "polars", "xarray", "pyarrow", "narwhals"])
def test_a_plain_regression_takes_any_table_as_inputs_of_its_program(library):
    def logdensity(a, d):
        return norm.logpdf(d["y"], a * d["x"], len(d["y"])).sum()

    assert form_of(logdensity, table(library)) == Form()
    assert computed(logdensity, table(library)) == pytest.approx(logdensity(A, COLUMNS))


def test_a_column_of_polars_by_attribute_is_still_its_own():
    assert computed(lambda a, d: a * d.y.std(), table("polars")) == pytest.approx(A * Y.std(ddof=1))


def test_a_function_of_the_library_beside_jax_is_explained():
    with pytest.raises(DensityError, match="call that function beforehand"):
        computed(lambda a, d: a * d.x + pd.concat([d.x, d.y]).sum(), FRAME)


def test_xarray_pairs_dims_by_name_and_coordinates_by_label():
    np.testing.assert_allclose(computed(lambda a, d: a * (d[0] * d[1]).values, (U, V)), A * U * V)
    np.testing.assert_allclose(computed(lambda a, d: a * d[0] * d[1], (U, V)), A * U * V)
    pair = FORWARDS, FORWARDS[::-1]
    assert computed(lambda a, d: a * float((d[0] * d[1]).sum()), pair) == A * 21
    data_set = xr.Dataset({"u": U, "v": V})
    with pytest.warns(DiagnosisWarning, match="^Order of rows: .*JAX's functions pair them by"):
        value = computed(lambda a, d: jnp.sum(a * (d.u * d.v)), data_set)
    assert value == pytest.approx(A * float((U * V).sum()))


REFUSED = {
    "dims": (lambda a, d: a * d[0] * d[1], (U, V), "the dim 'i' with the dim 'j'"),
    "transposed": (lambda a, u: jnp.exp(a) * u + u.T, U, "the dim"),
    "broadcast": (lambda a, u: u * a - u.mean("j"), U, "the dim"),
    "coordinates": (lambda a, u: (u - a) * u[::-1], FORWARDS, "different orders"),
    "labels": (lambda a, d: d.y.sort_values() - a * d.x, FRAME, "different orders"),
    "centred": (lambda a, d: (z := a * d[["x", "y"]]) - z.mean(), FRAME, "axis=0"),
    "by column": (lambda a, d: (a * d[["x", "y"]]).mean().sum(), FRAME, "axis=0"),
    "squared": (lambda a, d: ((a * d[["x", "y"]]).sum() ** 2).sum(), FRAME, "axis=0"),
    "negated": (lambda a, d: (-(a * d[["x", "y"]]).max()).max(), FRAME, "axis=0"),
}


@pytest.mark.parametrize(("function", "data", "text"), REFUSED.values(), ids=REFUSED)
def test_what_labels_would_decide_is_refused_once_a_parameter_has_removed_them(
    function, data, text
):
    with pytest.raises(DensityError, match=text):
        computed(lambda a, d: jnp.sum(function(a, d)), data)


@pytest.mark.parametrize(
    "text", ["z.mean()", "z.max()", "z.sum() ** 2", "(2 * z.sum()).sum()", "z.mean().mean()"]
)
def test_a_frame_with_a_parameter_may_be_reduced_to_one_number(text):
    value = computed(lambda a, d: eval(text, {"z": a * d[["x", "y"]]}), FRAME)
    assert value == pytest.approx(eval(text, {"z": A * MATRIX}))


def test_the_spread_of_residuals_is_that_of_an_array_with_a_warning():
    with pytest.warns(DiagnosisWarning, match="^Read as arrays: .*ddof=1"):
        value = computed(lambda a, d: (d.y - a * d.x).std(), FRAME)
    assert value == pytest.approx((Y - A * X).std())


def scanned(a, d):
    return jax.lax.scan(lambda total, row: (a * total + row["y"], None), 0.0, d)[0]


AS_ARRAYS = {
    "a new axis": lambda a, d: a * d["x"][:, None] - d["x"][None, :] * a,
    "lags": lambda a, d: d["y"][1:] - a * d["y"][:-1],
    "an index": lambda a, d: jnp.array([a, 2])[d["g"]],
    "indexed by a parameter": lambda a, d: d["y"][jnp.int32(4 * a)],
    "the first entry": lambda a, d: a * d["y"][0],
    "reshaped": lambda a, d: a * d["y"].reshape(-1, 1),
    "converted": lambda a, d: a * d["g"].astype(jnp.float32),
    "a scan": lambda a, d: jax.lax.scan(lambda c, y: (a * c + y, c), d["y"][0], d["y"])[1],
    "jitted": jax.jit(lambda a, d: a * d["y"].sum()),
    "a sum of squares": lambda a, d: ((d["y"] - a * d["x"]) ** 2).sum(),
}


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("function", AS_ARRAYS.values(), ids=AS_ARRAYS)
def test_a_function_that_was_written_for_arrays_keeps_its_meaning(function, library):
    numbers = {name: COLUMNS[name] for name in "xyg"}
    data = table(library, numbers)
    if library == "pandas":
        data.index += 10
    expected = function(A, jax.tree.map(jnp.asarray, numbers))
    np.testing.assert_allclose(computed(function, data), expected)
    # Beside a method of the library, which arrays cannot serve.
    both = computed(lambda a, d: function(a, d) * d["x"].median(), data)
    np.testing.assert_allclose(both, expected * 4)


def test_whole_tables_go_through_jax():
    numbers = FRAME[["x", "y"]]
    assert computed(scanned, numbers) == pytest.approx(scanned(A, {"y": Y}))
    assert (
        computed(lambda a, d: ((d[["x", "y"]] - a) ** 2).sum(), FRAME) == ((MATRIX - A) ** 2).sum()
    )
    centred = computed(jax.jit(lambda a, d: a * (d - d.mean())), numbers)
    np.testing.assert_allclose(centred, A * (MATRIX - MATRIX.mean(0)))


def test_differences_of_a_series_are_never_taken_in_silence():
    with pytest.warns(
        DiagnosisWarning, match="^Read as arrays: .*paired by label, which gives NaN"
    ):
        np.testing.assert_allclose(
            computed(lambda a, y: a * (y[1:] - y[:-1]), FRAME.y), A * np.diff(Y)
        )
    with pytest.warns(DiagnosisWarning, match="^Order of rows: .*labels differ"):
        assert computed(lambda a, y: a * (y[1:] - y[:-1]).sum(), FRAME.y) == 0


def test_a_loop_over_the_rows_that_are_left_never_mixes_labels_with_positions():
    with pytest.warns(DiagnosisWarning, match="^Read as arrays: .*KeyError"):
        value = computed(lambda a, y: a * sum(y[i] for i in range(len(y))), FRAME.y.drop(1))
    assert value == A * (Y.sum() - Y[1])


def test_a_function_cannot_change_the_users_table():
    def function(a, d):
        d["x"] = d.x - 1
        return a * d.x

    frame = FRAME.copy()
    np.testing.assert_allclose(computed(function, frame), A * (X - 1))
    assert frame.equals(FRAME)


def test_an_unused_column_may_hold_anything(float32):
    frame = FRAME.assign(number=2**40, day=pd.Timestamp("2020-01-01"))
    np.testing.assert_allclose(computed(lambda a, d: a * d.x, frame), A * X)
    with pytest.raises((DensityError, OverflowError)):
        computed(lambda a, d: a * d.number + d.x, frame.assign(number=2**40 + 12345678))


@pytest.mark.parametrize("library", ["pandas", "polars", "xarray", "pyarrow", "narwhals"])
def test_a_black_box_gets_the_users_own_objects(library):
    seen, data = [], {"table": table(library), "masked": np.ma.masked_equal(X, 4)}
    box = mcjax.black_box(lambda a, d: seen.append(d) or a)
    computed(box, data)
    computed(lambda a, d: box(a, d["table"]) + jnp.sum(a * d["table"]["x"]), data)
    assert [*map(type, seen[0].values())] == [*map(type, data.values())]
    assert type(seen[-1]) is type(data["table"])


def test_a_black_box_gets_a_masked_array_with_its_mask():
    box = mcjax.black_box(lambda a, y: a * y.mean())
    assert computed(box, np.ma.masked_equal(X, 4)) == A * 4


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, mcjax.black_box], ids=["JAX", "a black box"])
def test_a_posterior_from_the_methods_of_a_data_frame(wrap):
    def logdensity(mean, d):
        return -len(d) * (mean - (d[["x", "y"]] - d[["x", "y"]].mean()).y.abs().mean()) ** 2 / 2

    draws = mcjax.sample(wrap(logdensity), 0.0, key=0, data=FRAME).draws
    centre = np.abs(Y - Y.mean()).mean()
    assert_chain_mean(draws, centre)
    assert_chain_mean((draws - centre) ** 2, 1 / 5)


def assert_centres(centre, data, expected):
    results = mcjax.sample_many(lambda a, d: -((a - centre(d)) ** 2) / 2, 0.0, key=0, data=data)
    for result, value in zip(results, expected, strict=True):
        estimate = result.expectation()
        assert_within_errors(estimate.value, value, estimate.stderr)
    return [any("by itself" in note for note in x.diagnosis.notes) for x in results]


def test_each_of_many_data_sets_means_what_it_does_in_its_library():
    frame = pd.DataFrame({"site": list("aabbcc"), "y": [1, 3, 5, np.nan, 7, 9]})
    is_alone = assert_centres(lambda d: d.y.mean(), frame.groupby("site"), [2, 5, 8])
    assert is_alone == [False, True, False]


@pytest.mark.slow
def test_the_groups_of_polars_are_data_sets_in_the_order_of_their_keys():
    grouped = table("polars", {"site": list("bbaacc"), "y": [1.0, 3, 5, 7, 7, 9]}).group_by("site")
    assert_centres(lambda d: d["y"].mean(), grouped, [6, 2, 8])


@pytest.mark.slow
def test_the_data_sets_along_a_dim_keep_their_other_dims():
    scales = xr.DataArray([1.0, 2.0], dims="site")
    data, total = xr.Dataset({"u": scales * U, "v": scales * V}), float((U * V).sum())
    assert_centres(lambda d: float((d.u * d.v).sum()), data, [total, 4 * total])


# Steps from an object to another. Each library takes those that it has.
STEPS = [
    *("{a} + {b}", "{a} - {b}", "{a} * {b}", "{a} / (abs({b}) + 1)", "{a} ** 2", "-{a}", "{a} > 2"),
    *(
        "{a} // 2",
        "{a} % 3",
        "{a} @ {b}",
        "{a}.T",
        "{a}[::-1]",
        "{a}[1:]",
        "{a}[0]",
        "{a}[{a} > 2]",
    ),
    *("{a}.mean()", "{a}.sum()", "{a}.std()", "{a}.var()", "{a}.max()", "{a}.median()", "len({a})"),
    *("{a}.cumsum()", "{a}.argmax()", "{a}.round()", "{a}.clip(1, 3)", "{a}.size", "{a}.shape[0]"),
    *("{a} - {a}.mean()", "{a}.to_numpy()", "np.log1p(abs({a}))", "np.std({a})", "np.sum({a})"),
    *("{a}.sort_values()", "{a}.sort()", "{a}.shift(1)", "{a}.count()", "{a}.mean('i')"),
    *("{a}.null_count", "{a}.drop_null()", "{a}.sum().as_py()", "{a}.slice(1)", "{a}.num_rows"),
]
# And steps that bring in the parameter.
MIXED_STEPS = ["p * {a}", "{a} - p", "p * {a} + {b}", "({a} + p) * {b}", "({a} * p).sum().sum()"]
MIXED_STEPS += ["(p * {a}).std()", "({a} + p).mean().sum()", "p * {a} - (p * {a}).mean()"]


def random_case(library, rng):
    """Some data, and the text of an expression of them that the library gives numbers for."""
    x, y = rng.normal(3, 2, (2, 3)).round(1)
    columns = {"x": x, "y": y, "n": rng.integers(1, 6, 3), "m": [1.5, None, 4.5]}
    data, starts = table(library, columns) if library != "xarray" else None, ["d"]
    if library == "xarray":
        u, v = rng.normal(3, 2, (2, 3, 3))
        coords = {"i": [0, 1, 2]}, {"i": rng.permutation(3)}
        data = {
            "x": xr.DataArray(u, coords[0], ("i", "j")),
            "y": xr.DataArray(v, coords[1], ("j", "i")),
            "n": xr.DataArray(columns["n"], dims="j"),
            "m": xr.DataArray([1.5, np.nan, 4.5], coords[1], "i"),
        }
    elif library == "pandas":
        data.index = rng.permutation(3)
        starts = ["d", "d[['x', 'y']]", "d[['n', 'x', 'y']]"]
    texts = [*starts, *(f"d[{name!r}]" for name in columns)]
    depth, found = rng.integers(1, 4), None
    while depth:
        steps = MIXED_STEPS if depth == 1 and rng.random() < 0.4 else STEPS
        a, b = texts[-1] if found else rng.choice(texts), rng.choice(texts)
        text = f"({rng.choice(steps).format(a=a, b=b)})"
        try:
            value = np.asarray(eval(text, {"np": np, "d": data, "p": A}), float)
        except Exception:
            depth -= rng.random() < 0.02 and found is not None
            continue
        if value.size and np.isfinite(value).all():
            texts.append(text)
            depth, found = depth - 1, (text, value)
    return data, *found


@pytest.mark.slow_cases("*-150")
@pytest.mark.parametrize("count", [10, 150])
@pytest.mark.parametrize("library", ["pandas", "polars", "xarray", "pyarrow", "narwhals"])
def test_a_random_expression_gives_the_librarys_answer_or_an_error(library, count):
    rng, answered = np.random.default_rng(count), 0
    for _ in range(count):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data, text, expected = random_case(library, rng)
            warnings.filterwarnings("error", "Read as arrays")
            body = f"jnp.multiply(1.0, {text})" if rng.random() < 0.7 else text
            function = eval(f"lambda p, d: {body}", {"np": np, "jnp": jnp})
            try:
                value = computed(function, data)
            except Exception:
                continue
        if library == "xarray" and value.shape == (3, 3) and "p" in text.replace("np", ""):
            value, expected = value + value.T, expected + expected.T  # its dims may be in any order
        assert value.shape == expected.shape, text
        np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-9, err_msg=text)
        answered += 1
    assert answered > 0.6 * count


@pytest.mark.slow
def test_every_method_reads_a_data_frame_alike():
    centre, standard = Y.std(ddof=1) / len(FRAME), mcjax.distributions.normal(4, 2)

    def logdensity(a, d):
        return norm.logpdf(a, jnp.max(d[["y"]].std()) / len(d))

    def conditional(key, _, d):
        return d.y.std() / len(d) + jax.random.normal(key)

    options, size = {"key": 0, "data": FRAME}, {"num_samples": 4000}
    mean = mcjax.expectation(lambda a, d: a - 4 + d.y.std() / len(d), standard, **options, **size)
    weighted = mcjax.importance_sample(logdensity, standard, **options, **size).expectation(
        lambda a: a
    )
    for estimate in mean, weighted:
        assert_within_errors(estimate.value, centre, estimate.stderr)
    evidence = mcjax.smc(logdensity, standard, num_particles=2000, **options).log_evidence
    assert_within_errors(evidence.value, norm.logpdf(centre, 4, 5**0.5), evidence.stderr)
    kernel = mcjax.kernels.gibbs({"a": conditional})
    result = mcjax.sample(lambda p, d: logdensity(p["a"], d), {"a": 0.0}, kernel=kernel, **options)
    assert_chain_mean(result.draws["a"], centre)
