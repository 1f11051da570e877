"""Models whose predictive densities are known."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import integrate, stats

import mcjax
from tests.assertions import assert_within_errors

# A regression with a normal-inverse-gamma prior.
SHAPE, RATE, SPREAD = 2.0, 2.0, 5.0
INIT, POSITIVE = {"beta": np.zeros(2), "variance": 1.0}, {"variance": mcjax.constraints.positive}


def log_prior(p):
    slopes = norm.logpdf(p["beta"], 0, SPREAD * jnp.sqrt(p["variance"])).sum()
    return slopes - (SHAPE + 1) * jnp.log(p["variance"]) - RATE / p["variance"]


def log_likelihood(p, data):
    return norm.logpdf(data["y"], data["x"] @ p["beta"], jnp.sqrt(p["variance"]))


def regression(outlier=0.0, count=30):
    """Its first observation is off by `outlier` standard deviations."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(count), rng.normal(size=count)])
    y = x @ [1, 2] + rng.normal(size=count)
    y[0] += outlier
    return {"x": x, "y": y}


def exact_scores(data, labels=None):
    """Each observation's Student t predictive density, given those with other labels."""
    x, y = data["x"], data["y"]
    labels, scores = np.arange(len(y)) if labels is None else np.asarray(labels), []
    for row, value, label in zip(x, y, labels, strict=True):
        xs, ys = x[labels != label], y[labels != label]
        covariance = np.linalg.inv(xs.T @ xs + np.eye(2) / SPREAD**2)
        mean = covariance @ xs.T @ ys
        shape, rate = SHAPE + len(ys) / 2, RATE + (ys @ ys - mean @ xs.T @ ys) / 2
        scale = np.sqrt(rate / shape * (1 + row @ covariance @ row))
        scores.append(stats.t.logpdf(value, 2 * shape, row @ mean, scale))
    return np.array(scores)


def groups(num_groups, size, spread):
    """Observations with unit noise around group effects, and the group of each."""
    rng, group = np.random.default_rng(1), np.arange(num_groups).repeat(size)
    return spread * rng.normal(size=num_groups)[group] + rng.normal(size=len(group)), group


def exact_group_scores(y, group, labels):
    """The scores if the effects' sd has a unit half-normal prior, by quadrature over that."""
    variance, scores = np.linspace(1e-6, 6, 1201)[:, None] ** 2, np.empty(len(y))
    for label in np.unique(labels):
        out = labels == label
        counts, sums = (np.bincount(group, x * ~out) for x in (np.ones(len(y)), y))
        # Given the sd, each effect is normal with this variance, around that times its group's sum.
        left = variance / (1 + counts * variance)
        heights = (left * sums**2 - np.log1p(counts * variance)).sum(1) / 2 - variance[:, 0] / 2
        weights, own = np.exp(heights - heights.max())[:, None], group[out]
        densities = stats.norm.pdf(y[out], (left * sums)[:, own], np.sqrt(1 + left[:, own]))
        means = integrate.simpson(weights * densities, axis=0) / integrate.simpson(weights, axis=0)
        scores[out] = np.log(means)
    return scores


def assert_scores(found, truth):
    assert found.diagnosis.ok
    assert_within_errors(found.pointwise, truth, found.mcse)
    assert found.mcse.max() < 0.2
