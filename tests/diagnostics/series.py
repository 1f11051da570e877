"""Chains with known autocorrelation."""

import numpy as np


def ar1(shape, rho, *, rejections=0.0, seed=0):
    """Stationary AR(1) draws of unit variance, which repeat with probability `rejections`."""
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=shape)
    for t in range(1, shape[1]):
        draws[:, t] = rho * draws[:, t - 1] + np.sqrt(1 - np.square(rho)) * draws[:, t]
        stay = rng.random(shape[0]) < rejections
        draws[stay, t] = draws[stay, t - 1]
    return draws
