import dataclasses
import io
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import ArgumentError, plots
from tests.assertions import assert_within_errors
from tests.regression import fit

pyplot = pytest.importorskip("matplotlib.pyplot")
pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def draws():
    """4,096 stationary AR(1) chains with unit variance and correlation 0.6."""
    x = np.random.default_rng(0).standard_normal((4096, 40))
    for t in range(1, 40):
        x[:, t] = 0.6 * x[:, t - 1] + 0.8 * x[:, t]
    return x


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_renders_awkward_draws_with_few_artists(name, draws):
    awkward = {"$a_$": draws, "count": (draws > 1).astype(int), "fixed": 0 * draws}
    figure = getattr(plots, name)(awkward)
    figure.savefig(io.BytesIO(), dpi=30)
    assert all(len(ax.lines) + len(ax.collections) + len(ax.patches) < 10 for ax in figure.axes)


def test_the_trace_shows_the_median_and_a_stuck_chain(draws):
    draws[1234] = 3
    median, _, highest = plots.trace(draws).axes[0].lines
    np.testing.assert_allclose(median.get_ydata(), np.median(draws, 0))
    assert (highest.get_ydata() == 3).all()
    assert len(plots.trace(draws[:3]).axes[0].lines) == 3


def test_ranks_single_out_a_shifted_group(draws):
    draws[128:256] += 1
    ratio = plots.ranks(draws).axes[0].images[0].get_array()
    assert list(np.flatnonzero(ratio[:, -1] > 2)) == [1]


def test_autocorrelation_is_not_biased_by_short_chains(draws):
    line = plots.autocorrelation(draws, max_lag=5).axes[0].lines[0]
    # Bartlett's bound on the variance of a sample autocorrelation.
    error = np.sqrt(2 * 1.36 / 0.64 / draws[:, 5:].size)
    assert_within_errors(line.get_ydata(), 0.6 ** np.arange(6), error)


def test_the_histogram_of_counts_has_a_bin_for_each():
    counts, law = np.random.default_rng(0).poisson(3, 10_000), stats.poisson(3)
    ax = plots.histogram(counts, density=law.pmf).axes[0]
    points, masses = ax.lines[0].get_data()
    np.testing.assert_array_equal(points, np.arange(len(points)))
    assert_within_errors(ax.patches[0].get_data().values, masses, np.sqrt(masses / 10_000))


def test_pairs_mark_the_divergent_draws():
    diverging = fit().draws["beta"][..., 0] > 1.5
    result = dataclasses.replace(fit(), stats={"diverging": diverging})
    marks = plots.pairs(result).axes[0].collections[1].get_offsets()
    assert diverging.any()
    np.testing.assert_array_equal(marks, fit().draws["beta"][diverging])


def test_running_ends_at_the_estimate(draws):
    estimate = mcjax.expectation(
        lambda x: {"square": x**2}, mcjax.distributions.normal(), key=0, num_samples=1e4
    )
    _, axes = pyplot.subplots(2)
    plots.running(estimate, truth=1, ax=axes[0])
    plots.running(draws, ax=axes[1])
    assert axes[0].lines[0].get_xydata()[-1] == pytest.approx([1e4, estimate.value["square"]])
    assert axes[1].lines[0].get_xydata()[-1] == pytest.approx([draws.size, draws.mean()])


def test_the_band_of_superchains_comes_from_their_spread():
    result = dataclasses.replace(fit(), num_superchains=4)
    means = result.draws["beta"][..., 0].reshape(4, -1).mean(1)
    corners = plots.running(result, "beta[0]").axes[0].collections[0].get_paths()[0].vertices
    ends = corners[corners[:, 0] == corners[:, 0].max(), 1]
    expected = stats.t.interval(0.95, 3, means.mean(), stats.sem(means))
    assert (ends.min(), ends.max()) == pytest.approx(expected)


def test_names_pick_scalars_or_whole_arrays():
    for names, titles in [("beta", ["beta[0]", "beta[1]"]), (["beta[1]"], ["beta[1]"])]:
        assert [ax.get_title() for ax in plots.trace(fit(), names).axes] == titles


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: plots.trace(x, "mu"), "names has 'mu'"),
        (lambda x: plots.trace(x[None], "x"), "picks 40 scalars"),
        (lambda x: plots.trace(x * np.inf), "NaN or infinite"),
        (lambda x: plots.trace(x, ax=pyplot.subplots(2)[1]), "2 Axes for 1"),
        (plots.pairs, "two scalars"),
        (lambda x: plots.running(mcjax.Estimate(1.0, 0.1)), "no running record"),
    ],
)
def test_mistakes_are_named(call, message, draws):
    with pytest.raises(ArgumentError, match=message):
        call(draws)


def test_optional_packages_load_only_when_used():
    optional = "{'matplotlib', 'numpyro', 'xarray', 'pandas'}"
    code = f"import sys, mcjax; mcjax.plots; assert not {optional} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize("names", [None, "factor"])
def test_pairs_leaves_out_the_constants_of_a_cholesky_factor(draws, names):
    r = np.tanh(draws[:50])
    one = r**2 + np.sqrt(1 - r**2) ** 2
    factor = np.stack([one, 0 * r, r, np.sqrt(1 - r**2)], -1).reshape(*r.shape, 2, 2)
    (panel,) = plots.pairs({"factor": factor}, names).axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("factor[1, 0]", "factor[1, 1]")


def test_a_histogram_shows_a_constant_as_a_line():
    (panel,) = plots.histogram(np.full((4, 9), 0.25)).axes
    assert (panel.get_xlabel(), len(panel.patches)) == ("always 0.25", 0)
