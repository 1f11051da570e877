import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from mcjax import ArgumentError
from mcjax import diagnostics as d
from tests.assertions import assert_mean
from tests.diagnostics.series import ar1

pytestmark = pytest.mark.filterwarnings("error")

# The narrowest of these three normals has the highest peak, though not the most mass.
SHARES, COMPONENTS = [0.2, 0.5, 0.3], stats.norm([-5, 0, 3], [2, 1, 0.5])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def mixture(rng, shape):
    which = rng.choice(3, shape, p=SHARES)
    return rng.normal(COMPONENTS.mean()[which], COMPONENTS.std()[which])


def test_ecdf_and_histogram_of_a_beta_have_the_exact_moments(rng):
    draws = rng.beta(2, 2, (1, 100, 2000))
    assert_mean(d.ecdf(draws, 0.3), 0.216)
    density, edges = d.histogram(draws, 10, limits=(0, 1))
    assert_allclose(edges[2:4, 0], [0.2, 0.3])
    assert_mean(density[2], 1.12)
    assert_mean((density[2] - 1.12) ** 2, 9.9456 / 100)


def test_histogram_agrees_with_numpy_and_counts_draws_outside(rng):
    draws, weights = rng.normal(size=1000), rng.random(1000)
    density, edges = d.histogram(draws, weights=weights)
    assert_allclose(density, np.histogram(draws, 20, weights=weights, density=True)[0])
    assert_allclose(edges[[0, -1]], [draws.min(), draws.max()])
    assert_allclose(d.histogram([0, 1, 2, 3, 9], [0, 1, 3])[0], [0.2, 0.3])


def test_a_mixture_has_its_cdf_mode_and_two_intervals(rng):
    draws = mixture(rng, (1, 20_000, 20))
    assert_mean(d.ecdf(draws, 0), 0.448758)
    grid = np.linspace(-15, 8, 46_001)
    density = COMPONENTS.pdf(grid[:, None]) @ SHARES
    assert_mean(d.mode(draws), grid[density.argmax()])
    level = optimize.brentq(lambda level: density[density > level].sum() * 5e-4 - 0.5, 0, 1)
    exact = grid[np.flatnonzero(np.diff(density > level))].reshape(2, 2)
    assert_mean(np.stack(d.hpd(draws, 0.5)), exact)
    assert_allclose(d.hpd(grid, 0.5, weights=density), exact, atol=0.002)


@pytest.mark.parametrize(
    ("posterior", "central", "highest", "peak"),
    [
        (stats.beta(15, 55), (0.127083, 0.316930), (0.122271, 0.310896), 0.205882),
        (stats.gamma(7, scale=0.5), (1.40718, 6.52974), (1.17512, 6.13117), 3),
    ],
    ids=["infection rate", "Poisson rate"],
)
class TestConjugatePosteriors:
    def test_from_draws(self, rng, posterior, central, highest, peak):
        draws = posterior.rvs((4, 2500, 20), random_state=rng)
        assert_mean(d.quantile_interval(draws).T, central)
        assert_mean(np.stack(d.hpd(draws)), [highest])
        assert_mean(d.mode(draws), peak)

    def test_from_weighted_draws(self, rng, posterior, central, highest, peak):
        proposals = rng.uniform(0, posterior.isf(1e-9), (20, 10_000))
        pairs = list(zip(proposals, posterior.pdf(proposals), strict=True))
        assert_mean([d.quantile_interval(x, weights=w) for x, w in pairs], central)
        assert_mean([d.hpd(x, weights=w) for x, w in pairs], [highest])
        assert_mean([d.mode(x, weights=w) for x, w in pairs], peak)

    def test_from_exact_quantiles(self, posterior, central, highest, peak):
        draws = posterior.ppf((np.arange(20_000) + 0.5) / 20_000)
        assert_allclose(d.quantile_interval(draws), central, rtol=1e-3)
        assert_allclose(d.hpd(draws), [highest], rtol=1e-3)


@pytest.mark.parametrize("count", [30, 3000])
@pytest.mark.parametrize(
    "law", [stats.norm(), stats.uniform(), stats.cauchy(), stats.gamma(0.2), stats.poisson(30)]
)
def test_one_mode_gives_one_interval(rng, law, count):
    draws = law.rvs((1, count, 20), random_state=rng)
    assert {len(region) for prob in (0.5, 0.95) for region in d.hpd(draws, prob)} == {1}


def test_a_sticky_chain_gives_one_interval():
    assert {len(region) for region in d.hpd(ar1((4, 1000, 20), 0.8, rejections=0.7))} == {1}


def test_modes_at_boundaries(rng):
    draws = rng.exponential(size=(1, 5000, 20))
    regions = np.stack(d.hpd(draws))
    assert_mean(regions[:, 0, 1], -np.log(0.05))
    assert np.all(d.ecdf(draws[..., 0], regions[0, 0, 0]) < 0.001)
    assert np.median(d.mode(draws)) < 0.02
    (low, _), (_, high) = d.hpd(rng.beta(0.5, 0.5, 5000))
    assert low < 0.001 < 0.999 < high


def test_flat_blocks_hold_the_mass_asked_for(rng):
    draws = np.append(rng.uniform(0, 1, 2000), rng.uniform(5, 9, 2000))
    region = d.hpd(draws, 0.75)
    assert len(region) == 2
    assert np.diff(d.ecdf(draws, region)).sum() == pytest.approx(0.75, abs=0.001)


def test_integers(rng):
    counts = rng.poisson(2.5, 5000)
    assert d.mode(counts) == d.mode(counts.astype(float)) == 2
    assert_array_equal(d.hpd(counts, 0.9), [[0, 5]])
    assert_array_equal(d.hpd(counts + 50 * (np.arange(5000) % 2), 0.75), [[1, 4], [51, 54]])
    assert d.mode([0, 1, 2], weights=[1, 1, 3]) == 2


@pytest.mark.parametrize("value", [0.1, 1e300, np.nan])
@pytest.mark.parametrize("count", [1, 50])
def test_constants_and_nans(value, count):
    draws = np.full(count, value)
    assert_array_equal(d.hpd(draws), [[value, value]])
    assert_array_equal([d.mode(draws), *d.quantile_interval(draws)], [value] * 3)
    density, edges = d.histogram(draws)
    assert_allclose([density @ np.diff(edges), d.ecdf(draws, value)], value / value)


@pytest.mark.parametrize("scale", [2.0**-1000, 2.0**1018])
def test_extreme_scales(rng, scale):
    draws = mixture(rng, 5000)
    assert_allclose(d.hpd(draws * scale, 0.5) / scale, d.hpd(draws, 0.5))
    assert_allclose(d.mode(draws * scale) / scale, d.mode(draws))


def test_a_draw_of_no_weight_is_ignored():
    assert_array_equal(d.quantile_interval([1, np.nan, 2], weights=[1, 0, 1]), [1, 2])


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    pairs=st.lists(st.tuples(st.floats(-1e6, 1e6), st.integers(1, 5)), min_size=1, max_size=60),
    prob=st.floats(0.01, 0.99),
)
def test_weights_mean_repeats_and_regions_hold_their_mass(pairs, prob):
    draws, weights = map(np.array, zip(*pairs, strict=True))
    repeated = np.repeat(draws, weights)[::-1]
    assert_allclose(d.ecdf(draws, draws, weights=weights * 1e300), d.ecdf(repeated, draws))
    assert_array_equal(
        d.quantile_interval(draws, prob, weights=weights), d.quantile_interval(repeated, prob)
    )
    assert draws.min() <= d.mode(draws, weights=weights) <= draws.max()
    lower, upper = d.hpd(draws, prob, weights=weights).T[..., None]
    assert ((lower <= repeated) & (repeated <= upper)).any(0).mean() >= prob - 0.002


@pytest.mark.parametrize(
    "settings",
    [
        {"weights": [1, 1]},
        {"weights": [1, -1, 1]},
        {"weights": [0, 0, 0]},
        {"weights": [1, np.nan, 1]},
        {"bins": 0},
        {"bins": [2, 1]},
        {"limits": (0, np.inf)},
        {"limits": (0, 1, 2)},
        {"limits": (0, 1), "bins": [0, 1]},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ArgumentError, match=next(iter(settings))):
        d.histogram([1, 2, 3], **settings)
