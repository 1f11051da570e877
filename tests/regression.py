"""One run on a straight line with known noise, whose posterior is normal."""

import functools

import numpy as np
from jax.scipy.stats import norm

import mcjax

X = np.column_stack([np.ones(12), np.linspace(-1, 1, 12)])
Y = X @ [1.0, 2.0] + np.random.default_rng(0).standard_normal(12)


def exact(x=X, y=Y):
    """The posterior's mean and covariance, under a standard normal prior."""
    covariance = np.linalg.inv(np.eye(2) + x.T @ x)
    return covariance @ x.T @ y, covariance


def log_likelihood(position, y):
    return norm.logpdf(y, X @ position["beta"])


@functools.cache
def fit():
    def logdensity(position):
        return log_likelihood(position, Y).sum() + norm.logpdf(position["beta"]).sum()

    return mcjax.sample(logdensity, {"beta": np.zeros(2)}, key=0, num_chains=32, num_draws=301)
