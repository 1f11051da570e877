"""Each data set is read, refused and doubted as `sample` would, whatever its neighbours are."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mcjax
from mcjax import ArgumentError, DiagnosisWarning
from mcjax.checks import judge
from mcjax.checks.observed import Finding, flagged
from mcjax.engine.many import driver, screening, sizes
from mcjax.engine.many.job import Job
from mcjax.engine.many.slots import Slots
from mcjax.engine.settings import Goal
from tests.assertions import assert_within_errors
from tests.engine.many.models import NORMAL, kinds, normal

slow = pytest.mark.slow


def around(centre):
    """A standard normal about `centre(data)`."""
    return lambda x, data: -((x - centre(data)) ** 2) / 2


def assert_means(results, truth):
    table = results.summary()
    assert_within_errors(table["mean"], truth, table["mcse_mean"])


def screened(logdensity, data, init=0.0):
    """The kind of each data set's problem, and the data sets that cannot share a program."""
    job = Job.read(logdensity, init, None, Goal.read(None, None, None), key=0, data=data)
    (stack,) = job.stacks
    problems, inexact = screening.screen(Slots(job, stack), np.arange(len(stack)), lambda: None)
    return {row: problem.kind for row, problem in problems.items()}, inexact


def test_a_new_check_guards_both_functions(y, monkeypatch):
    def check_sign(observed):
        problem = mcjax.Problem("low_ess", "mu", "is negative.", "Look again.")
        is_negative = observed.values[..., 0].mean((1, 2)) < 0
        return (Finding(data_set, problem) for data_set in flagged(is_negative))

    monkeypatch.setattr(judge, "SYMPTOMS", (*judge.SYMPTOMS, check_sign))
    data = np.array([1, -1, 1])[:, None] * (100 * y[0].std() + y[0])
    with pytest.warns(DiagnosisWarning, match="data set 1: mu: is negative"):
        results = mcjax.sample_many(normal, key=0, data=data, num_draws=200, **NORMAL)
    assert results.ok.tolist() == [True, False, True]
    with pytest.warns(DiagnosisWarning, match="mu: is negative"):
        mcjax.sample(normal, key=0, data=data[1], num_draws=200, **NORMAL)


def test_a_nan_that_enters_a_comparison_is_refused_among_neighbours_that_mask_theirs():
    def old_people(x, data):
        return -jnp.where(data["seen"], (x - (data["age"] > 40)) ** 2, 0).sum() / 2

    age = np.random.default_rng(0).uniform(20, 60, (30, 8))
    age[:, :3] = np.nan
    seen = ~np.isnan(age)
    age[17, :2], seen[17] = 30, True
    assert screened(old_people, {"age": age, "seen": seen}) == ({17: "bad_data"}, [])


def test_a_stray_index_is_found_among_neighbours_that_mask_theirs():
    def grouped(effect, data):
        return -jnp.where(data["seen"], effect[data["group"]], 0).sum() - effect @ effect

    group = np.tile([0, 1, 2, 99], (9, 1))
    seen = group < 3
    group[4, 3], seen[4, 3] = 5, True
    assert screened(grouped, {"group": group, "seen": seen}, np.zeros(3))[0] == {4: "doubtful_data"}


def test_rounding_is_judged_within_each_data_set(float32):
    data = np.random.default_rng(0).normal(size=(30, 5)) * 1e8
    data[11] = 1e8 + np.arange(5)
    assert screened(around(jnp.mean), data)[0] == {11: "bad_data"}


@pytest.mark.parametrize(
    ("centre", "values", "inexact"),
    [
        (lambda n: n * (n - 1) / 2, [5, 70_000, 9, 40_000], [1]),
        (lambda n: n / 2, [5, 2**40, 9], [1]),
        (lambda n: 2**n / 1e9, [5, 40, 9], [1]),
        (lambda n: 2**-n, [1, 2, 3], [0, 1, 2]),
        (lambda flag: flag + flag, [True, False], [0, 1]),
    ],
)
def test_python_integers_share_a_program_only_where_it_treats_them_as_python_does(
    float32, centre, values, inexact
):
    assert screened(lambda x, n: x / (1.0 + centre(n)) - x**2, values) == ({}, inexact)


@slow
def test_large_python_integers_give_pythons_answer(float32):
    counts = np.array([5, 70_000, 9])
    logdensity = around(lambda n: n * (n - 1) / 2 / 1e9)
    results = mcjax.sample_many(logdensity, 0.0, key=0, data=counts.tolist())
    assert_means(results, counts * (counts - 1) / 2e9)


def test_the_spread_of_a_series_is_that_of_pandas_and_the_spread_of_an_array_is_numpys():
    values = np.array([0.0, 2.0, 4.0])
    data = [values, pd.Series(values), pd.Series(values)]
    results = mcjax.sample_many(around(lambda y: y.std()), 0.0, key=0, data=data)
    assert_means(results, [values.std(), 2, 2])


@slow
def test_the_sites_of_a_numpyro_model_read_their_data_as_its_density_does():
    import numpyro

    def model(y):
        mean = numpyro.sample("mean", numpyro.distributions.Normal(y.std(), 1))
        numpyro.deterministic("offset", mean - y.std())

    data = [{"y": pd.Series([0.0, 2.0, 4.0]) * n} for n in (1, 2)]
    results = mcjax.from_numpyro(model, **data[0]).sample_many(key=0, data=data)
    assert_means(results, [2, 0, 4, 0])


@slow
def test_series_in_different_orders_are_paired_by_label_in_their_own_data_set():
    a = pd.Series([1.0, 2.0, 3.0])
    data = [{"a": a, "b": a}, {"a": a, "b": a[::-1]}, {"a": a, "b": a}]
    results = mcjax.sample_many(around(lambda d: d["a"] @ d["b"]), 0.0, key=0, data=data)
    assert_means(results, [14, 14, 14])


def test_any_exception_fails_its_data_set_alone(results, y):
    def checked(p, y):
        assert len(y) > 3, "too few rows"
        return normal(p, y)

    with pytest.warns(DiagnosisWarning, match="data set 1: .*AssertionError: too few rows"):
        found = mcjax.sample_many(checked, key=0, data=[y[0], y[1, :2], y[2]], **NORMAL)
    assert found.ok.tolist() == [True, False, True]
    np.testing.assert_array_equal(found[2].draws["mu"], results[2].draws["mu"])


@slow
def test_an_exception_in_a_black_box_fails_its_data_set_alone():
    def simulator(x, centre):
        if centre > 5:
            raise RuntimeError("the solver failed")
        return -((x - centre) ** 2) / 2

    logdensity, data = mcjax.black_box(simulator), np.array([0.0, 9.0, 1.0])
    with pytest.warns(DiagnosisWarning, match="data set 1: .*RuntimeError: the solver failed"):
        results = mcjax.sample_many(logdensity, 0.0, key=0, data=data)
    assert results.ok.tolist() == [True, False, True]


@slow
def test_an_exception_inside_the_shared_program_fails_its_data_set_alone():
    def require_small(centre):
        if (np.asarray(centre) > 5).any():
            raise RuntimeError("too large")
        return centre

    def checked(centre):
        return jax.pure_callback(require_small, centre, centre, vmap_method="broadcast_all")

    data = np.array([0.0, 1.0, 9.0, 2.0, 3.0])
    with pytest.warns(DiagnosisWarning, match="data set 2: .*too large"):
        results = mcjax.sample_many(around(checked), 0.0, key=0, data=data)
    assert results.ok.tolist() == [True, True, False, True, True]
    assert not any("by itself" in note for x in results for note in x.diagnosis.notes)


@slow
def test_a_model_that_needs_forward_mode_is_sampled():
    def halved(x, centre):
        x = jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] / 2), (0, x))[1]
        return -((x - centre) ** 2) / 2

    assert_means(mcjax.sample_many(halved, 0.0, key=0, data=np.array([1.0, 2.0])), [2, 4])


def test_a_checkpoint_notices_a_mended_term_that_the_first_data_set_does_not_use(tmp_path):
    def with_slope(slope):
        return around(lambda dose: slope * dose)

    options = {"key": 0, "data": np.array([0.0, 0.0, 1.0]), "checkpoint": tmp_path}
    first = mcjax.sample_many(with_slope(2.0), 0.0, **options)
    again = mcjax.sample_many(with_slope(2.0), 0.0, **options)
    assert again.summary().to_dict() == first.summary().to_dict()
    with pytest.raises(ArgumentError, match="for data set 2, logdensity"):
        mcjax.sample_many(with_slope(3.0), 0.0, **options)


@dataclasses.dataclass
class Study:
    centre: float


@slow
def test_a_checkpoint_notices_a_change_inside_a_plain_object(tmp_path):
    logdensity, options = around(lambda study: study.centre), {"key": 0, "checkpoint": tmp_path}
    mcjax.sample_many(logdensity, 0.0, data=[Study(0.0), Study(1.0)], **options)
    assert mcjax.sample_many(logdensity, 0.0, data=[Study(0.0), Study(1.0)], **options).ok.all()
    with pytest.raises(ArgumentError, match="for data set 1, logdensity"):
        mcjax.sample_many(logdensity, 0.0, data=[Study(0.0), Study(5.0)], **options)


def test_a_checkpoint_tries_a_refused_data_set_again(y, tmp_path):
    def too_strict(p, y):
        assert len(y) > 10
        return normal(p, y)

    options = {"key": 0, "data": [y[0], y[1, :8], y[2]], "checkpoint": tmp_path, **NORMAL}
    with pytest.warns(DiagnosisWarning, match="AssertionError"):
        mcjax.sample_many(too_strict, **options)
    with pytest.warns(DiagnosisWarning, match="AssertionError"):
        mcjax.load(tmp_path)
    assert mcjax.sample_many(normal, **options).ok.all()
    assert mcjax.load(tmp_path).ok.all()


def test_results_that_cannot_fit_are_refused_before_any_sampling(y):
    data = np.broadcast_to(y[0], (10**7, len(y[0])))
    with pytest.raises(ArgumentError, match="10,000,000 data sets would take .* keep_draws=False"):
        mcjax.sample_many(normal, key=0, data=data, **NORMAL)


def test_the_limit_on_memory_is_heeded(y, monkeypatch):
    monkeypatch.setenv("MCJAX_MEMORY", "15e6")
    with pytest.raises(ArgumentError, match="memory has room for 6.0 MB"):
        mcjax.sample_many(normal, key=0, data=y, **NORMAL)
    with pytest.warns(DiagnosisWarning, match="filled memory"):
        cut = mcjax.sample_many(normal, key=0, data=y, max_seconds=1000, **NORMAL)
    assert 0 < cut.ok.sum() < len(y)
    assert kinds(cut[np.argmin(cut.ok)]) == ["out_of_memory"]
    assert mcjax.sample_many(normal, key=0, data=y, keep_draws=False, **NORMAL).ok.all()


def test_what_is_finished_is_kept_when_memory_runs_out(results, y, monkeypatch):
    def run_out(_, phase, *__):
        if phase == "sampling":
            raise MemoryError

    monkeypatch.setattr(sizes.Sizes, "most_at_a_time", lambda *_: 8)
    monkeypatch.setattr(driver.Progress, "show", run_out)
    with pytest.warns(DiagnosisWarning, match="memory ran out"):
        cut = mcjax.sample_many(normal, key=0, data=y, **NORMAL)
    assert 0 < cut.ok.sum() < len(y)
    index = np.argmax(cut.ok)
    np.testing.assert_array_equal(cut[index].draws["mu"], results[index].draws["mu"])
