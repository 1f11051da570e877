"""The fit, the moves, the scans and the checks, each on made-up inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mcjax import DiagnosisWarning
from mcjax.distributions import gamma, normal, uniform
from mcjax.distributions.composite import as_distribution
from mcjax.independent.batches import Stream
from mcjax.independent.nested import lines, weighing
from mcjax.independent.nested import run as outline
from mcjax.independent.nested.clusters import fit_clusters
from mcjax.independent.nested.guide import Guide
from mcjax.independent.nested.joint import Joint, _map_wanted
from mcjax.independent.nested.moves import Mutation
from mcjax.independent.nested.points import Points
from mcjax.independent.nested.proposal import FittedProposal
from mcjax.independent.nested.search import NestedSearch
from mcjax.independent.nested.shear import Shear
from mcjax.independent.nested.weighing import TemperedFit
from mcjax.kernels.t_mixture import TMixture
from mcjax.target.data import Data
from tests.assertions import assert_mean, assert_within_errors
from tests.independent.assertions import kinds
from tests.independent.nested import examples
from tests.independent.nested.examples import MEANS, PRIOR, SHARES, WIDTHS, run, two_modes


def fit(points):
    return fit_clusters(points, 16, 30, 3, np.ones(points.shape[1]))


def test_one_normal_law_is_one_cluster_however_it_is_stretched():
    rng = np.random.default_rng(0)
    factor = np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.geomspace(1e-4, 1, 8)
    (fitted,) = fit(rng.normal(size=(1000, 8)) @ factor.T).factors
    assert abs(np.log(np.linalg.svdvals(np.linalg.solve(fitted, factor)))).max() < 0.3


def test_a_needle_among_scattered_points_is_fitted_apart_from_them():
    rng = np.random.default_rng(0)
    needle = 0.5 + rng.normal(size=(60, 3)) * [1e-5, 0.1, 0.1]
    clusters = fit(np.vstack([rng.normal(size=(500, 3)), needle]))
    is_thin = clusters.factors[:, 0, 0] < 2e-5
    assert np.exp(clusters.log_weights[is_thin]).sum() == pytest.approx(60 / 560, rel=0.1)


def test_copies_of_a_point_are_not_a_cluster():
    points = np.random.default_rng(0).normal(size=(500, 3))
    points[:50, 1:] = points[0, 1:]
    assert np.linalg.svdvals(fit(points).factors).min() > 0.01
    assert np.array_equal(fit(np.zeros((20, 3))).factors[0], np.eye(3))


def test_draws_of_a_mixture_have_its_density():
    scales = np.array([[[1, 0.8], [0.8, 1]], [[0.1, 0], [0, 3]]])
    mixture = TMixture.of(np.array([0.3, 0.7]), np.array([[0, 0], [1, 2]]), scales, [3, 9])
    draws = mixture.draw(50_000, np.random.default_rng(0))
    assert_mean(np.exp(stats.norm.logpdf(draws, 0.5).sum(1) - mixture.log_density_at(draws)), 1)


def test_an_outlier_has_many_offspring_that_weigh_what_it_did():
    rng = np.random.default_rng(0)
    position = np.vstack([[9, 9], rng.normal(size=(999, 2))])
    points = Points(position, *np.zeros((3, 1000)))
    clusters = TMixture.of(np.ones(1), np.zeros((1, 2)), np.eye(2)[None], 30)
    parents, _ = Guide.of(clusters, points, 0.0, 0.0).parents(points, 1000, rng)
    is_outlier = parents.position[:, 0] == 9
    assert is_outlier.sum() > 20
    assert parents.shares[is_outlier].sum() == pytest.approx(0.001, rel=0.1)


def test_the_highest_point_has_offspring_however_light_it_is():
    rng = np.random.default_rng(0)
    heights = np.append(50.0, rng.random(999))
    log_weights = np.append(-20.0, np.zeros(999))
    points = Points(rng.normal(size=(1000, 2)), np.zeros(1000), heights, log_weights)
    clusters = TMixture.of(np.ones(1), points.position[:1], np.eye(2)[None], 30)
    parents, _ = Guide.of(clusters, points, 0.0, 0.0).parents(points, 1000, rng)
    assert parents.take(parents.log_likelihood == 50).log_total == pytest.approx(-20, abs=0.1)


@pytest.mark.parametrize("power", [0.0, 1.0])
def test_moves_keep_their_target_under_a_guide_that_is_wrong(power):
    """Each exact draw is moved by guides of fixed, overlapping clusters, one of them boosted."""
    rng, count = np.random.default_rng(0), 2**13
    joint = Joint(two_modes, PRIOR, Data.read({"offset": 0.0}), None, Stream(0))
    shrinking = 9 / (9 + WIDTHS**2)

    def exact(count):
        if not power:
            return joint.evaluate(3 * rng.normal(size=(count, 2)))
        mode = (rng.random(count) > SHARES[0]).astype(int)
        noise = rng.normal(size=(count, 2)) * (WIDTHS * shrinking**0.5)[mode, None]
        return joint.evaluate((MEANS * shrinking[:, None])[mode] + noise)

    def features(points):
        return np.column_stack([points.position, np.log(3 - points.log_likelihood)])

    level = -np.inf if power else -60.0
    before, truth = (x.take(x.log_likelihood >= level) for x in (exact(count), exact(8 * count)))
    scales = np.array([0.5, 4])[:, None, None] * np.eye(2)
    clusters = TMixture.of(np.array([0.5, 0.5]), np.array([[-2.5, 0], [0, 1]]), scales, 8)
    guide = Guide(clusters.defended(), np.array([1, 0.4, 1]), power, 0.0)
    after = Mutation(joint, 64).offspring(before, 2**12, guide, rng, 6, level)
    assert np.isin(after.position[:, 0], before.position[:, 0]).mean() < 0.5
    stderr = features(truth).std(0) * np.sqrt(1 / after.ess + 2 / before.num_points)
    assert_within_errors(after.shares @ features(after), features(truth).mean(0), stderr)


class Lines:
    """Stands for a `Joint` with a uniform prior on the unit square."""

    marginals = np.tile(np.linspace(0, 1, 1000)[:, None], 2)
    layout = np.zeros(1)

    def __init__(self, log_likelihood):
        self.log_likelihood, self.count = log_likelihood, 0

    def evaluate(self, rows):
        self.count += len(rows)
        return Points(rows, 0 * rows[:, 0], self.log_likelihood(*rows.T), 0 * rows[:, 0])

    def peaks(self):
        return lines.peaks_on_lines(self, np.full(2, 0.5), np.ones(2), np.random.default_rng(0))


@pytest.mark.parametrize("place", [0.8137, 0.0004])
def test_a_scan_finds_one_peak_among_a_thousand_and_climbs_it(place):
    rng = np.random.default_rng(0)
    times = rng.uniform(-1000, 1000, 100)

    def log_likelihood(x, y):
        return np.cos(2 * np.pi * np.outer(x - place, times)).sum(1) - 100 * (y - 0.3) ** 2

    joint = Lines(log_likelihood)
    assert joint.peaks().log_likelihood.max() > 99
    assert joint.count < 20_000


def test_a_scan_finds_both_of_two_rivals_from_a_point_of_the_wrong_phase():
    """Along the line through the start, the amplitude is negative, and each peak is a trough."""
    times, places = np.random.default_rng(0).uniform(-1000, 1000, 100), [0.31, 0.77]

    def log_likelihood(x, y):
        waves = sum(np.cos(2 * np.pi * np.outer(x - place, times)).sum(1) for place in places)
        return (y - 0.8) * waves - 50 * (y - 0.8) ** 2

    peaks = Lines(log_likelihood).peaks()
    highest = peaks.position[peaks.log_likelihood.argsort()[-2:], 0]
    assert np.sort(highest) == pytest.approx(places, abs=1e-4)


def test_a_smooth_line_is_not_refined():
    joint = Lines(lambda x, y: np.where(x < 0.2, -np.inf, -((x - y) ** 2) * 1e4))
    assert joint.peaks().num_points == 0
    assert joint.count == 2 * lines.FIRST_POINTS


def test_a_proposal_in_two_systems_of_coordinates_has_the_density_of_its_draws():
    """The weights of a likelihood of one have a mean of one. Some draws are outside the prior."""
    rng, prior = np.random.default_rng(0), [uniform(np.zeros(2), 5), gamma(2, 1), normal()]
    joint = Joint(lambda p: 0.0, as_distribution("prior", prior), Data.read(None), None, Stream(0))
    examples = joint.from_prior(500, rng)
    clusters = fit(examples.position)
    proposal = FittedProposal.of(clusters, clusters, examples, Mutation(joint, 16))
    draws = joint.evaluate(proposal.draw(20_000, joint.layout, rng))
    assert 0.02 < (draws.log_prior == -np.inf).mean() < 0.3
    assert_mean(np.exp(proposal.log_weights(draws, joint.layout)), 1)


def chained_ridges(rng):
    """The last coordinate bends the first, which bends the third. The second is free."""
    last, second, *noise = rng.normal(size=(4, 2000))
    first = 2 * last**2 + 0.1 * noise[0]
    return np.column_stack([first, second, 0.1 * noise[1] - first**2 + second, last])


def test_a_shear_straightens_a_chain_of_ridges_and_can_be_undone():
    rows = chained_ridges(np.random.default_rng(0))
    shear = Shear.fitted_to(rows)
    assert shear.parents.tolist() == [3, 1, 0, 3]
    straight = shear.straightened(rows)
    linear = np.column_stack([np.ones(len(rows)), rows[:, [0, 1, 3]]])
    squares = np.linalg.lstsq(linear, straight[:, [0, 2]])[1]
    assert (np.sqrt(squares / len(rows)) < 0.2).all()
    assert shear.bent(straight) == pytest.approx(rows)


def test_a_normal_law_and_a_constant_get_no_bend():
    rng = np.random.default_rng(0)
    rows = np.insert(rng.normal(size=(500, 5)) @ rng.normal(size=(5, 5)), 2, 7.0, axis=1)
    assert not Shear.fitted_to(rows).bends.any()


def test_a_bent_proposal_has_the_density_of_its_draws():
    """The likelihood turns the prior into a normalised banana, so the mean weight is one."""

    def log_likelihood(x):
        return (x[1] / 3) ** 2 / 2 - ((x[1] - x[0] ** 2) / 0.3) ** 2 / 2 + np.log(10)

    rng, prior = np.random.default_rng(0), as_distribution("prior", normal(0, np.array([1, 3])))
    joint = Joint(log_likelihood, prior, Data.read(None), None, Stream(0))
    first = rng.normal(size=1000)
    points = joint.evaluate(np.column_stack([first, rng.normal(first**2, 0.3)]))
    clusters = fit(points.position)
    proposal = FittedProposal.of(clusters, clusters, points, Mutation(joint, 16))
    assert proposal.of_values.shear.bends.any()
    draws = joint.evaluate(proposal.draw(20_000, joint.layout, rng))
    assert_mean(np.exp(proposal.log_weights(draws, joint.layout)), 1)


@pytest.mark.parametrize("count", [0, 1, 16, 17, 40])
def test_chunks_cover_the_wanted_rows_and_stop_there(count):
    rows = 1.0 + np.arange(40)[:, None]
    is_wanted = np.random.default_rng(0).permutation(40) < count
    values = np.asarray(jax.jit(_map_wanted, static_argnums=(0, 3))(jnp.sum, rows, is_wanted, 16))
    assert np.array_equal(values[is_wanted], rows[is_wanted, 0])
    assert np.count_nonzero(values) < count + 16


def blind_searches(monkeypatch, is_blind):
    """Make the searches whose numbers are `is_blind` lose the mode on the right."""
    posterior, numbers = NestedSearch.posterior.fget, iter(range(10))

    def without_the_right(search):
        points = posterior(search)
        return points.take(points.position[:, 0] < 0) if is_blind(next(numbers)) else points

    monkeypatch.setattr(NestedSearch, "posterior", property(without_the_right))


def test_a_mode_that_one_search_missed_is_confirmed_by_another(monkeypatch):
    blind_searches(monkeypatch, lambda number: number == 0)
    result = run()
    assert "3 searches" in result.diagnosis.notes[0]
    evidence = result.log_evidence
    assert_within_errors(evidence.value, examples.LOG_EVIDENCE, evidence.stderr)


def test_a_mode_that_only_one_search_finds_is_a_problem(monkeypatch):
    monkeypatch.setattr(outline, "MOST_SEARCHES", 3)
    blind_searches(monkeypatch, lambda number: number != 1)
    with pytest.warns(DiagnosisWarning, match="at most one of 3"):
        assert kinds(run()) == ["searches_disagree"]


@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (
            lambda x: (
                x.means * [-1, 1] * (x.means[:, :1] > 0) + x.means * (x.means[:, :1] < 0),
                x.scales,
            ),
            "light_tails",
        ),
        (lambda x: (x.means, x.scales * 0.01), "infinite_variance"),
        (lambda x: (x.means, x.scales * 30), "target_not_reached"),
    ],
    ids=["without a mode", "too narrow", "too wide"],
)
def test_a_proposal_that_does_not_fit_is_a_problem(spoil, kind, monkeypatch):
    fit_to = TemperedFit.to

    def spoilt(*arguments):
        fitted = fit_to(*arguments)
        weights = np.exp(fitted.clusters.log_weights)
        return fitted._replace(clusters=TMixture.of(weights, *spoil(fitted.clusters), 20))

    monkeypatch.setattr(TemperedFit, "to", spoilt)
    monkeypatch.setattr(weighing, "NUM_PROPOSALS", 1)
    with pytest.warns(DiagnosisWarning):
        assert kind in kinds(run(target_ess=2000))
