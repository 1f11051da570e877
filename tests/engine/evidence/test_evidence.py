import pickle
import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import signal, special, stats

import mcjax
from mcjax import constraints, kernels
from mcjax.engine.evidence.bridge import bridge
from mcjax.engine.evidence.proposal import Proposal
from tests.assertions import assert_mean, assert_within_errors
from tests.calibration.evidence import CASES, estimate

slow = pytest.mark.slow
BINOMIAL = CASES["beta-binomial, 1"](np.random.default_rng(0))


def assert_right(found, truth):
    assert found.diagnosis.ok
    assert_within_errors(found.value, truth, found.stderr)


def run(**options):
    parts = {"constraints": BINOMIAL.constraints, "data": BINOMIAL.data}
    return mcjax.sample(BINOMIAL.logdensity, BINOMIAL.init, key=0, **parts, **options)


def failed(result):
    with pytest.warns(mcjax.DiagnosisWarning):
        return {problem.kind for problem in result.log_evidence(key=0).diagnosis.problems}


def test_the_error_allows_for_autocorrelation():
    def log_ratio(x):
        return 7 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.5, 1.2)

    rng, scores = np.random.default_rng(0), []
    for _ in range(150):
        draws = signal.lfilter([0.19**0.5], [1, -0.9], rng.normal(size=(8, 600)))[:, 100:]
        found = bridge(log_ratio(draws), log_ratio(rng.normal(0.5, 1.2, 100)))
        scores.append((found.value - 7) / found.stderr)
    assert_mean(scores, 0)
    assert_mean(np.square(scores), 1)


@pytest.mark.parametrize("num_factors", [0, 3])
def test_many_coordinates_get_a_normalised_proposal_with_their_leading_directions(num_factors):
    rng, size, count = np.random.default_rng(0), 500, 2000
    loadings, own = rng.normal(size=(num_factors, size)), rng.uniform(0.5, 2, size)
    law = stats.multivariate_normal(np.arange(size), loadings.T @ loadings + np.diag(own**2))
    fitted, held = law.rvs((2, count), random_state=rng)
    coins = rng.integers(2, size=(2, count, 1))
    proposal = Proposal.fit(np.hstack([fitted, coins[0]]), np.arange(size + 1) == size)
    at_draws, at_proposals = (
        law.logpdf(x[:, :-1]) - proposal.logdensity(x)
        for x in (np.hstack([held, coins[1]]), proposal.sample(rng, count))
    )
    found = bridge(at_draws.reshape(4, -1), at_proposals)
    assert found.overlap > 0.4
    assert_within_errors(found.value, np.log(2), found.stderr)


@slow
def test_thousands_of_dimensions_take_little_more_memory_than_their_draws():
    size = 3000
    result = mcjax.sample(lambda x: -(x**2).sum() / 2, np.zeros(size, np.float32), key=0)
    tracemalloc.start()
    try:
        found = result.log_evidence(key=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_right(found, size * np.log(2 * np.pi) / 2)
    assert peak < 250e6


def test_it_is_right_depends_on_the_key_and_leaves_the_run_alone():
    result = run()
    longer = result.extend(5).draws
    first, again, other = (result.log_evidence(key=key) for key in (0, 0, 1))
    assert_right(first, BINOMIAL.truth)
    assert first.value == again.value != other.value
    np.testing.assert_array_equal(result.extend(5).draws, longer)

    copy = pickle.loads(pickle.dumps(result))
    with pytest.raises(mcjax.ArgumentError, match=r"extend\(1, logdensity"):
        copy.log_evidence(key=0)
    parts = {"constraints": BINOMIAL.constraints, "data": BINOMIAL.data}
    revived = copy.extend(1, logdensity=BINOMIAL.logdensity, **parts)
    assert_right(revived.log_evidence(key=0), BINOMIAL.truth)


def test_a_run_that_failed_fails_the_evidence():
    with pytest.warns(mcjax.DiagnosisWarning):
        result = run(num_draws=4, num_chains=16)
    assert failed(result) == {problem.kind for problem in result.diagnosis.problems}


@slow
@pytest.mark.parametrize("name", CASES)
def test_conjugate_models(name, float32):
    case = CASES[name](np.random.default_rng(0))
    assert_right(estimate(case, 0), case.truth)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"keep_draws": False, "thin": 3, "track": jnp.square},
        {"num_chains": 512, "num_draws": 20},
        {"num_chains": 1, "num_draws": 4000, "kernel": kernels.nuts()},
        {"kernel": kernels.tempered(kernels.random_walk())},
    ],
)
def test_any_kind_of_run(options):
    assert_right(run(**options).log_evidence(key=0), BINOMIAL.truth)


@slow
def test_a_finished_checkpoint(tmp_path):
    first = run(checkpoint=tmp_path / "run").log_evidence(key=0)
    assert run(checkpoint=tmp_path / "run").log_evidence(key=0).value == first.value


def test_it_is_of_the_model_that_was_sampled():
    scale = {"sd": 1.0}
    result = mcjax.sample(lambda x: -((x / scale["sd"]) ** 2) / 2, 0.0, key=0)
    scale["sd"] = 2.0
    assert_right(result.log_evidence(key=0), np.log(2 * np.pi) / 2)


@slow
def test_a_direction_is_integrated_over_the_sphere():
    result = mcjax.sample(
        lambda x: 2 * x[0], np.eye(3)[0], key=0, constraints=constraints.unit_vector
    )
    assert_right(result.log_evidence(key=0), np.log(2 * np.pi * np.sinh(2)))


def test_integers_are_summed_over_and_floats_that_are_discrete_fail():
    heights = jnp.sin(np.arange(200.0))  # an index beyond these is clamped, not impossible

    def sample(init):
        kernel = kernels.enumeration(200)
        return mcjax.sample(lambda z: heights[z.astype(int)], init, key=0, kernel=kernel)

    assert_right(sample(0).log_evidence(key=0), special.logsumexp(heights))
    with warnings.catch_warnings(action="ignore"):  # a chain may end where it began
        floats = sample(0.0)
    assert "repeated_values" in failed(floats)


def test_poor_overlap_fails():
    def two_peaks(x):
        return jnp.logaddexp(-((x - 1) ** 2) / 0.02, -((x + 1) ** 2) / 0.02).sum()

    def draw(key, _):
        signs, noise = jax.random.split(key)
        return jax.random.rademacher(signs, (12,)) + 0.1 * jax.random.normal(noise, (12,))

    result = mcjax.sample(two_peaks, np.ones(12), key=0, kernel=kernels.gibbs({"x": draw}))
    assert result.diagnosis.ok
    assert failed(result) == {"poor_overlap"}


@slow
def test_it_agrees_with_smc_on_a_logistic_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 5))
    signs = np.where(rng.logistic(size=60) < x @ [2, -1, 0, 0.5, 1], 1.0, -1.0)

    def log_likelihood(beta):
        return jax.nn.log_sigmoid(signs * (x @ beta)).sum()

    def logdensity(beta):
        return log_likelihood(beta) + jstats.norm.logpdf(beta, 0, 2).sum()

    prior = mcjax.distributions.normal(np.zeros(5), 2.0)
    theirs = mcjax.smc(log_likelihood, prior, key=0, num_particles=8000).log_evidence
    ours = mcjax.sample(logdensity, np.zeros(5), key=0).log_evidence(key=1)
    assert ours.diagnosis.ok
    assert_within_errors(ours.value, theirs.value, np.hypot(ours.stderr, theirs.stderr))
