"""Calibration of the structured kernel, on a hierarchical model and on a state-space model."""

import numpy as np
import scipy.stats

import mcjax
from mcjax import kernels
from tests.geometry.structure.models import Groups, Walk

NUM_RANKS = 20


def groups_from_prior(rng, size=40):
    scale, mean = abs(rng.normal()), rng.normal()
    effects = rng.normal(mean, scale, size)
    return np.r_[np.log(scale), mean, effects], rng.normal(effects)


def walk_from_prior(rng, size=40):
    scales = abs(rng.normal(size=2))
    path = rng.normal(0, scales[0], size).cumsum()
    return np.r_[np.log(scales), path], rng.normal(path, scales[1])


MODELS = {
    "groups": (Groups(None), groups_from_prior, "x[0]"),
    "walk": (Walk(None), walk_from_prior, "x[:2]"),
}


def rank_uniformity(name, keys):
    """P-values for the ranks of the first three coordinates, and the runs on this kernel."""
    (model, from_prior, scales), ranks, num_structured = MODELS[name], [], 0
    options = {"kernel": kernels.structured(scales), "num_chains": NUM_RANKS - 1, "num_draws": 20}
    for key in keys:
        truth, y = from_prior(np.random.default_rng(key))
        result = mcjax.sample(
            lambda x, y: model(x, y), np.zeros_like(truth), key=key, data=y, **options
        )
        num_structured += "scale_acceptance_rate" in result.stats
        ranks.append((result.draws[:, -1, :3] < truth[:3]).sum(0))  # one draw from each chain
    counts = [np.bincount(x // 2, minlength=NUM_RANKS // 2) for x in np.transpose(ranks)]
    return [scipy.stats.chisquare(x).pvalue for x in counts], num_structured


def funnel_coverage(keys):
    """Whether each 95% interval for the mean of the log scale in a deep funnel covered it."""
    model, covered = Groups.simulate(), []
    truth = np.dot(*model.log_scale_law())
    for key in keys:
        result = mcjax.sample(model, model.init, key=key, kernel=kernels.structured("x[0]"))
        low, high = result.expectation().interval()
        covered.append(low[0] < truth < high[0])
    return np.array(covered)
