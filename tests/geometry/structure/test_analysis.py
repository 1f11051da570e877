"""What is found of a Hessian by probing, against the whole Hessian that JAX gives."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mcjax.engine.call import Call
from mcjax.geometry.conditional import CombinedEntries
from mcjax.geometry.structure import analysis
from mcjax.geometry.structure.analysis import analyse
from mcjax.geometry.structure.basis import MAX_ERROR
from mcjax.geometry.unsuited import UnsuitedError

RNG = np.random.default_rng(0)
SIZE = 402
PARENT, USER, ITEM = np.arange(360) // 9, RNG.integers(380, size=1500), RNG.integers(20, size=1500)
Y = RNG.normal(size=1500)
COUNTS, DESIGN = RNG.poisson(20 + np.arange(400) / 2), RNG.normal(size=(50, SIZE))


def scaled(values, log_scale):
    return -jnp.sum(values**2) * jnp.exp(-2 * log_scale) / 2 - (values.size - 1) * log_scale


def seen(values, x):
    return scaled(values - Y[: values.size], x[1]) - x[:2] @ x[:2]


def band(x):
    path = x[2:]
    return scaled(jnp.diff(path, 2), x[0]) + seen(path, x)


def scanned(x):
    steps = lax.scan(lambda last, new: (new, new - 0.9 * last), 0.0, x[2:])[1]
    return scaled(steps, x[0]) + seen(x[2:], x)


def tree(x):
    parents, leaves = x[2:42], x[42:]
    return scaled(leaves - parents[PARENT], x[0]) - parents @ parents / 2 + seen(leaves, x)


def crossed(x):
    return scaled(x[2:], x[0]) + seen(x[2:382][USER] + x[382:][ITEM], x)


def grid(x):
    field = x[2:].reshape(20, 20)
    steps = jnp.append(jnp.diff(field, axis=0), jnp.diff(field, axis=1))
    rate = x[1] + x[2:]
    prior = -(steps @ steps) * jnp.exp(-2 * x[0]) / 2 - (field.size - 1) * x[0] - x @ x / 200
    return prior + jnp.sum(COUNTS * rate - jnp.exp(rate))


def two_sums(x):
    return band(x) - 50 * x[2:200].sum() ** 2 - 20 * x[200:].sum() ** 2


def sum_and_trend(x):
    return band(x) - 50 * x[2:].sum() ** 2 - (np.linspace(-1, 2, 400) @ x[2:]) ** 2


def analysed(logdensity, size=SIZE, scales=None, max_updates=1e6):
    points = np.random.default_rng(1).normal(0, 0.3, (6, size))
    with np.errstate(all="ignore"):
        model = Call.read(logdensity, np.zeros(size), 0).model
        return analyse(model, points, scales, max_updates)[:2]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("logdensity", "scales", "rank"),
    [
        slow(band, [0, 1], 0),
        slow(scanned, [0, 1], 0),
        slow(tree, [0, 1], 0),
        (crossed, [0, 1], 0),
        slow(grid, [0], 0),
        slow(two_sums, [0, 1], 2),
        slow(sum_and_trend, [0, 1], 2),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_the_scales_are_found_and_the_map_whitens_the_rest(logdensity, scales, rank):
    transport, _ = analysed(logdensity)
    assert (transport.scales.tolist(), len(transport.outer)) == (scales, rank)
    rest, vector = np.flatnonzero(transport.is_latent), transport.is_latent * Y[:SIZE]

    @jax.jit
    def parts(transport):
        found = transport.at(logdensity, transport.anchor.position[transport.scales] - 0.1)
        factor, again = found.factor, found.to_reference(found.from_reference(vector))
        matrix = jax.vmap(factor.push)(np.eye(SIZE)).T
        hessian = jax.hessian(logdensity)(found.origin)
        return matrix, hessian, factor.log_determinant, factor.pull(vector), again

    matrix, hessian, log_determinant, pulled, again = map(np.asarray, parts(transport))
    whitened = -(matrix.T @ hessian @ matrix)[np.ix_(rest, rest)]
    np.testing.assert_allclose(
        whitened, np.eye(len(rest)), atol=1e-6 if logdensity != grid else 1e-2
    )
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(pulled, vector @ matrix, atol=1e-8)
    np.testing.assert_allclose(again, vector, atol=1e-7)


@pytest.mark.slow
def test_non_centred_crossed_effects_are_followed_and_read_from_one_product():
    rng = np.random.default_rng(3)
    row, column = rng.integers(20, size=(2, 3000))
    logit = rng.normal(0, 0.8, 20)[row] + rng.normal(0, 0.8, 20)[column]
    signs = np.sign(logit + rng.logistic(size=3000))

    def logdensity(x):
        logit = jnp.exp(x[0]) * x[2:22][row] + jnp.exp(x[1]) * x[22:][column]
        return -x @ x / 2 - jax.nn.softplus(-signs * logit).sum()

    transport, proposal = analysed(logdensity, 42)
    assert (transport.scales.tolist(), len(transport.entries.probes)) == ([0, 1], 1)

    @jax.jit
    def whitened_at_mean(transport, scales):
        found = transport.at(logdensity, scales)
        mean, matrix = found.from_reference(0), jax.vmap(found.factor.push)(np.eye(42))[2:]
        hessian = matrix @ jax.hessian(logdensity)(mean) @ matrix.T
        return matrix @ jax.grad(logdensity)(mean), hessian

    for scores in np.array([[1.5, -1.5], [-2, -2], [2, 0]]):
        gradient, hessian = whitened_at_mean(transport, proposal.scales_at(scores))
        assert np.linalg.norm(gradient) < 0.3
        np.testing.assert_allclose(np.linalg.eigvalsh(-hessian), 1, atol=0.2)


@pytest.mark.slow
def test_a_small_model_reads_its_weighted_sum_from_several_products():
    rng = np.random.default_rng(4)
    groups = rng.integers(8, size=(3, 2000)) + 8 * np.arange(3)[:, None]
    y = rng.normal(rng.normal(size=24)[groups].sum(0))

    def logdensity(x):
        effects = jnp.exp(x[:3]).repeat(8) * x[3:]
        return -x @ x / 2 - jnp.sum((y - effects[groups].sum(0)) ** 2) / 2

    transport, proposal = analysed(logdensity, 27, np.arange(3))
    assert isinstance(transport.entries, CombinedEntries)
    assert len(transport.entries.probes) > 1

    @jax.jit
    def whitened(transport, scales):
        found = transport.at(logdensity, scales)
        matrix = jax.vmap(found.factor.push)(np.eye(27))[3:]
        return -matrix @ jax.hessian(logdensity)(found.origin) @ matrix.T

    scales = proposal.scales_at(np.array([1.5, -1.5, 0.5]))
    assert np.sum((whitened(transport, scales) - np.eye(24)) ** 2) < MAX_ERROR


def test_the_rounding_of_a_weighted_sum_counts_its_cancellation():
    """The first entry of the diagonal is 1, as the difference of two large terms."""
    basis = np.array([[1, 1], [1, -1]], np.float32)
    entries = CombinedEntries(np.ones((1, 2), np.float32), basis / 2, basis)
    products = np.array([[1, 3e7]], np.float32)
    error = abs(entries.read(products)[0] - 1)
    assert 0.5 < error < np.finfo(np.float32).eps * entries.summed(products)[0]


@jax.custom_vjp
def once_differentiable(x):
    return x


once_differentiable.defvjp(lambda x: (once_differentiable(x), None), lambda _, slope: (slope,))


@pytest.mark.parametrize(
    ("logdensity", "options", "reason"),
    [
        (lambda x: -jnp.sum((DESIGN @ x) ** 2) - x @ x, {}, "dense"),
        (lambda x: band(once_differentiable(x)), {}, "twice"),
        (crossed, {"max_updates": 1000}, "costs too much"),
        (lambda x: -jnp.sum(x[1:] ** 2) + x[0], {}, "not positive"),
    ],
)
def test_what_has_no_useful_structure_is_declined_with_its_reason(logdensity, options, reason):
    with pytest.raises(UnsuitedError, match=reason):
        analysed(logdensity, **options)


@pytest.mark.slow
def test_a_scale_that_was_missed_is_found_when_the_mode_runs_down_its_funnel(monkeypatch):
    found = iter([np.array([0]), np.zeros(0, int)])
    monkeypatch.setattr(analysis, "find_scales", lambda *_: next(found))

    def walk_in_noise(x):
        return scaled(jnp.diff(x[2:]), x[0] + 2) + seen(x[2:], x) - 6 * x[1] ** 2

    transport, _ = analysed(walk_in_noise)
    assert transport.scales.tolist() == [0, 1]
    assert abs(transport.anchor.position[1]) < 1


@pytest.mark.slow
def test_twenty_thousand_dimensions_build_no_square_matrix():
    y = np.random.default_rng(2).normal(size=20_000).cumsum()
    tracemalloc.start()
    transport, _ = analysed(
        lambda x: scaled(jnp.diff(x[1:]), x[0]) - jnp.sum((x[1:] - y) ** 2), 20_001
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2
    assert transport.elimination.updates.size < 4 * 5 * 20_000


@pytest.mark.slow
@pytest.mark.parametrize(("second_peak", "expected"), [(-1e4, True), (1e4, False)])
def test_far_chains_are_brought_in_unless_they_are_near_a_better_peak(second_peak, expected):
    rng = np.random.default_rng(2)
    counts = rng.poisson(np.exp(2 + rng.normal(size=200)))

    def logdensity(x):
        log_rate = 2 + jnp.exp(x[0]) * x[1:]
        prior = jnp.logaddexp(-(x[0] ** 2) / 2, second_peak - 1e4 * (x[0] + 2.3) ** 2)
        return prior - x[1:] @ x[1:] / 2 + jnp.sum(counts * log_rate - jnp.exp(log_rate))

    points = rng.normal(0, 0.05, (6, 201))
    points[3:, 0] = 2, -2, -2
    with np.errstate(all="ignore"):
        model = Call.read(logdensity, np.zeros(201), 0).model
        _, _, moved, _ = analyse(model, points, np.array([0]), 1e6)
    assert (moved != points).any(1).tolist() == [False] * 3 + [True] + [expected] * 2
    assert (abs(moved[:, 0]) < 0.3).all() == expected
