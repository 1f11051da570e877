"""Models with discrete or circular sites, against exact sums and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import mcjax
from tests.assertions import assert_chain_mean, assert_within_errors

numpyro = pytest.importorskip("numpyro")
scan = pytest.importorskip("numpyro.contrib.control_flow").scan
dist, sample, plate = numpyro.distributions, numpyro.sample, numpyro.plate
slow = pytest.mark.slow


def fit(model, *args):
    result = mcjax.from_numpyro(model, *args).sample(key=0)
    assert result.diagnosis.ok
    return result


def assert_evidence(result, truth):
    estimate = result.log_evidence(key=1)
    assert estimate.diagnosis.ok
    assert_within_errors(estimate.value, truth, estimate.stderr)


def assert_chances(labels, chances):
    """Each label that is in real doubt has its chance, and so has the sum of all."""
    doubtful = abs(chances - 0.5) < 0.45
    assert_chain_mean(labels[..., doubtful], chances[doubtful])
    assert_chain_mean(labels.sum(-1), chances.sum())


def is_summed(result):
    return "discrete.n_steps" not in result.stats


@slow
def test_a_mixture_with_500_labels():
    rng = np.random.default_rng(0)
    y = rng.normal(3.0 * (rng.random(500) < 0.3))

    def model():
        weight = sample("weight", dist.Uniform())
        shift = sample("shift", dist.LogNormal(1, 0.5))
        with plate("rows", 500):
            probs = jnp.stack([1 - weight, weight])
            z = sample("z", dist.Categorical(probs), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(jnp.stack([0, shift])[z]), obs=y)

    weight, shift = np.meshgrid(np.linspace(0.1, 0.5, 81), np.linspace(2, 4, 81))
    first = (1 - weight[..., None]) * stats.norm.pdf(y)
    second = weight[..., None] * stats.norm.pdf(y, shift[..., None])
    joint = np.log(first + second).sum(-1) + stats.lognorm.logpdf(shift, 0.5, scale=np.e)
    grid = special.softmax(joint)

    result = fit(model)
    assert is_summed(result)
    assert_chain_mean(result.draws["weight"], (grid * weight).sum())
    assert_chain_mean(result.draws["shift"], (grid * shift).sum())
    assert_chances(result.draws["z"], np.tensordot(grid, second / (first + second)))
    assert_evidence(result, special.logsumexp(joint) + np.log(0.005 * 0.025))


@slow
def test_a_hidden_markov_model_in_a_scan():
    rng, moves = np.random.default_rng(0), np.array([[0.9, 0.1], [0.2, 0.8]])
    y = rng.normal(2.0 * (np.arange(100) // 10 % 3 == 1))

    def model():
        shift = sample("shift", dist.LogNormal(0.5, 0.5))

        def step(last, y):
            z = sample("z", dist.Categorical(jnp.asarray(moves)[last]))
            sample("y", dist.Normal(shift * z), obs=y)
            return z, None

        scan(step, 0, y)

    shifts = np.linspace(0.5, 4, 141)
    emitted = stats.norm.pdf(y[:, None, None], shifts[:, None] * [0, 1])
    forward, backward = [moves[0] * emitted[0]], [np.ones((141, 2))]
    for early, late in zip(emitted[1:], emitted[:0:-1], strict=True):
        forward.append(forward[-1] @ moves * early)
        backward.append(backward[-1] * late @ moves.T)
    joint = (
        np.array(forward) * backward[::-1] * stats.lognorm.pdf(shifts, 0.5, 0, np.e**0.5)[:, None]
    )
    total = joint[0].sum()

    result = fit(model)
    assert is_summed(result)
    assert_chain_mean(result.draws["shift"], joint[0].sum(1) @ shifts / total)
    assert_chances(result.draws["z"], joint[..., 1].sum(1) / total)
    assert_evidence(result, np.log(total * 0.025))


@slow
@pytest.mark.parametrize("is_bounded", [False, True])
def test_a_capture_recapture_count(is_bounded):
    first, again, new = 60, 18, 37
    sizes = np.arange(first + new, 1001)

    def model():
        size = sample("size", dist.DiscreteUniform(0, 1000) if is_bounded else dist.Poisson(200.0))
        chance = sample("chance", dist.Uniform())
        sample("first", dist.Binomial(size, chance), obs=first)
        sample("again", dist.Binomial(first, chance), obs=again)
        sample("new", dist.Binomial(size - first, chance), obs=new)

    caught = first + again + new
    ways = (
        special.comb(sizes, first) * special.comb(first, again) * special.comb(sizes - first, new)
    )
    prior = -np.log(1001) if is_bounded else stats.poisson.logpmf(sizes, 200)
    joint = prior + np.log(ways) + special.betaln(caught + 1, 2 * sizes - caught + 1)

    result = fit(model)
    assert result.draws["size"].dtype.kind == "i"
    for power in 1, 2:
        assert_chain_mean(result.draws["size"] ** power, special.softmax(joint) @ sizes**power)
    assert_evidence(result, special.logsumexp(joint))


@slow
def test_missing_counts_are_imputed():
    y = np.array([3, np.nan, 5, 2, np.nan, 7])
    seen = y[~np.isnan(y)]

    def model():
        rate = sample("rate", dist.Gamma(2.0, 1.0))
        with plate("rows", 6):
            sample("y", dist.Poisson(rate), obs=y, obs_mask=~np.isnan(y))

    result = fit(model)
    assert_chain_mean(result.draws["y"][..., np.isnan(y)], 19 / 5)
    assert (result.draws["y"][..., ~np.isnan(y)] == seen).all()
    assert_evidence(result, special.gammaln(19) - 19 * np.log(5) - special.gammaln(seen + 1).sum())


@slow
def test_the_evidence_leaves_out_missing_values():
    y = np.array([0.5, np.nan, 2.0])

    def model():
        rate = sample("rate", dist.Gamma(2.0, 1.0))
        sample("y", dist.Exponential(rate).expand([3]), obs=y, obs_mask=~np.isnan(y))

    assert_evidence(fit(model), special.gammaln(4) - 4 * np.log(3.5))


def thinned():
    total = sample("total", dist.Poisson(6.0))
    kept = sample("kept", dist.Binomial(total, 0.5))
    sample("seen", dist.Binomial(kept, 0.5), obs=3)


def test_a_bound_that_depends_on_another_site_is_left_to_the_density():
    model = mcjax.from_numpyro(thinned)
    assert model.kernel.supports["kept"] == (0, np.inf)
    assert model.init["total"] >= model.init["kept"] >= 3
    assert jax.jit(model.logdensity)({"total": 4, "kept": 5}) == -np.inf


@slow
def test_a_model_with_no_continuous_site(float32):
    result = fit(thinned)
    assert_chain_mean(result.draws["kept"], 3 + 1.5)
    assert_chain_mean(result.draws["total"], 3 + 4.5)
    assert_evidence(result, stats.poisson.logpmf(3, 1.5))


@slow
def test_occupancy_with_certain_sites_and_a_saved_run(tmp_path, float32):
    y = np.array([0, 2, 0, 0, 1, 3, 0, 1])

    def occupancy():
        share = sample("share", dist.Uniform())
        z = sample("z", dist.Bernoulli(share).expand([8]).to_event(1))
        sample("y", dist.Binomial(3, 0.4 * z), obs=y)

    model = mcjax.from_numpyro(occupancy)
    result = model.sample(key=0)
    assert result.diagnosis.ok
    share = np.linspace(0, 1, 2001)
    weights = share**4 * (1 - share + share * 0.6**3) ** 4
    assert_chain_mean(result.draws["share"], np.average(share, weights=weights))
    assert result.predict(model.simulator(), key=0)["y"].shape == result.draws["z"].shape

    result.save(tmp_path / "run.npz")
    parts = {"logdensity": model.logdensity, "track": model.track, "kernel": model.kernel}
    longer = mcjax.load(tmp_path / "run.npz").extend(10, **parts)
    np.testing.assert_array_equal(longer.draws["z"], result.extend(10).draws["z"])


@slow
def test_a_spike_and_a_slab_get_their_chances(float32):
    y = np.array([1.3, 1.1, 1.8, 1.3, 0.7])

    def model():
        scale = jnp.where(sample("g", dist.Bernoulli(0.5)), 3, 0.01)
        sample("y", dist.Normal(sample("b", dist.Normal(0, scale).expand([5]))), obs=y)

    masses = [stats.norm.logpdf(y, 0, np.hypot(1, scale)).sum() for scale in (0.01, 3)]
    assert_chain_mean(fit(model).draws["g"], special.softmax(masses)[1])


def test_a_label_that_counts_from_one_cannot_index_an_array():
    def model():
        sample("y", dist.Normal(jnp.arange(3.0)[sample("k", dist.DiscreteUniform(1, 3))]), obs=1.0)

    with pytest.raises(mcjax.DensityError, match="k can be 3"):
        fit(model)


def test_the_log_likelihood_of_a_mixture_is_summed_over_its_labels():
    y = np.array([-0.5, 0.2, 3.0])

    def model():
        shift = sample("shift", dist.Normal())
        with plate("rows", 3):
            sample("y", dist.Normal(shift * sample("z", dist.Bernoulli(0.3))), obs=y)

    draw = {"shift": 2.0, "z": np.array([0, 1, 0])}
    terms = jax.jit(mcjax.from_numpyro(model).log_likelihood)(draw)["y"]
    np.testing.assert_allclose(np.exp(terms), 0.7 * stats.norm.pdf(y) + 0.3 * stats.norm.pdf(y, 2))


def backwards(y):
    def step(_, row):
        z = sample("z", dist.DiscreteUniform(0, row["top"]))
        shares = sample("shares", dist.Dirichlet(jnp.ones(2)))
        numpyro.deterministic("copies", jnp.append(shares, z))
        sample("y", dist.Normal(z + shares[0] + sample("x", dist.Normal())), obs=row["y"])
        return None, None

    scan(step, None, {"y": y, "top": np.array([1, 2, 3])}, reverse=True)


def test_a_reversed_scan_keeps_the_order_of_its_trace():
    y, z = np.array([0.0, 1.0, 5.0]), np.array([0, 1, 3])
    model = mcjax.from_numpyro(backwards, y)
    position = {"z": z, "shares": np.array([[-1.0], [0.0], [2.0]]), "x": np.array([0.1, 0.2, 0.4])}
    assert np.isfinite(jax.jit(model.logdensity)(position))
    draw = jax.jit(model.track)(position)
    np.testing.assert_array_equal(draw["z"], z)
    np.testing.assert_allclose(draw["copies"], np.column_stack([draw["shares"], z]))
    chances = stats.norm.pdf(y - draw["shares"][:, 0] - draw["x"], np.arange(4)[:, None])
    expected = [chances[: top + 1, top - 1].mean() for top in (1, 2, 3)]
    np.testing.assert_allclose(np.exp(jax.jit(model.log_likelihood)(draw)["y"]), expected)


def angle():
    sample("angle", dist.VonMises(3.05, 100.0))


@slow
@pytest.mark.parametrize("is_reparameterised", [False, True])
def test_an_angle_crosses_the_cut(is_reparameterised, float32):
    config = {"angle": numpyro.infer.reparam.CircularReparam()} if is_reparameterised else {}
    result = fit(numpyro.handlers.reparam(angle, config))
    assert result.num_draws <= 2000
    assert_chain_mean(result.draws["angle"] < 0, stats.vonmises.sf(np.pi - 3.05, 100))
    assert_evidence(result, 0.0)


def test_an_angle_keeps_numpyros_position():
    model = mcjax.from_numpyro(angle)
    assert model.init == {"angle": 0}
    free = np.linspace(-8, 8, 9)
    points = model.constraints["angle"].unconstrain(free)
    np.testing.assert_allclose(model.constraints["angle"].constrain(points), free, atol=1e-9)
    angles = jax.jit(jax.vmap(model.track))({"angle": free})["angle"]
    np.testing.assert_allclose(mcjax.constraints.circular.constrain(points), angles, atol=1e-9)
