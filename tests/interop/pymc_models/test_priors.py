"""A variable with an atom is refused, and a density that is not normalised is reported."""

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import stats

import mcjax
from mcjax.interop.pymc_priors import evidence_problems, require_no_atoms
from tests.assertions import assert_within_errors
from tests.interop.pymc_models.reference import in_python, model_of  # noqa: F401

PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


def custom(function):
    return pm.CustomDist("x", dist=lambda size: function(pm.Normal.dist(size=size)))


def censored():
    return pm.Censored.dist(pm.Normal.dist(), 0, None)


WITH_ATOMS = {
    "censored by a variable": lambda: pm.Censored("x", pm.Normal.dist(), None, pm.Normal("a")),
    "spike and slab": lambda: pm.Mixture(
        "x", [0.5, 0.5], [pm.DiracDelta.dist(0.0), pm.Normal.dist()]
    ),
    "censored component": lambda: pm.Mixture("x", [0.5, 0.5], [censored(), pm.Normal.dist()]),
    "censored steps": lambda: pm.RandomWalk(
        "x", init_dist=pm.Normal.dist(), innovation_dist=censored(), steps=2
    ),
    "clipped": lambda: custom(lambda x: pt.clip(x, 0, 1)),
    "rounded": lambda: custom(pt.round),
    "imputed": lambda: pm.HurdleGamma("x", 0.5, 2, 1, observed=[0, 1, np.nan]),
}
WITHOUT_ATOMS = {
    "no bounds": lambda: pm.Censored("x", pm.Normal.dist(), -np.inf, None),
    "truncated": lambda: pm.Truncated("x", pm.Gamma.dist(2, 1), 1, 2),
    "clipped parameter": lambda: pm.Normal("x", pt.clip(pm.Normal("a"), 0, 1)),
    "discrete parameter": lambda: pm.Normal("x", pm.Poisson("n", 3)),
    "censored parameter": lambda: pm.Normal("x", pm.Censored("y", pm.Normal.dist(), 0, observed=0)),
    "censored count": lambda: pm.Censored("x", pm.Poisson.dist(3), 1, 5),
    "known first value": lambda: pm.Normal("x", pm.DiracDelta("c", 2)),
    "transformed": lambda: custom(pt.exp),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", WITH_ATOMS)
def test_a_free_variable_with_an_atom_is_refused(name):
    with pytest.raises(mcjax.ArgumentError, match="variable x.* positive probability"):
        mcjax.from_pymc(model_of(WITH_ATOMS[name]))


@pytest.mark.parametrize("name", WITHOUT_ATOMS)
def test_any_other_is_not(name):
    assert require_no_atoms(model_of(WITHOUT_ATOMS[name])) is None


PRIORS = {
    "CAR": lambda: pm.CAR("x", np.zeros(3), PATH, 0.5, 1),
    "ICAR": lambda: pm.ICAR("x", PATH, zero_sum_stdev=0.5),
    "ordered": lambda: pm.Normal("x", shape=2, transform=transforms.ordered),
    "log of a normal": lambda: pm.Normal("x", 0.5, transform=transforms.log),
    "own transform": lambda: pm.Gamma("x", 2, 2, default_transform=transforms.log_exp_m1),
    "LKJCorr": lambda: pm.LKJCorr("x", n=3, eta=2),
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.Gamma.dist(5, 5)),
    "Wishart": lambda: pm.Wishart("x", nu=4, V=np.eye(2) / 4),
    "StickBreakingWeights": lambda: pm.StickBreakingWeights("x", alpha=2, K=2),
    "KroneckerNormal": lambda: pm.KroneckerNormal(
        "x", np.zeros(2), [np.eye(2), np.eye(1)], sigma=1
    ),
    "MatrixNormal": lambda: pm.MatrixNormal("x", np.zeros((2, 1)), np.eye(2), colcov=2 * np.eye(1)),
    "MvStudentT": lambda: pm.MvStudentT("x", 5, mu=np.zeros(2), scale=np.eye(2) + 1),
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("x", 2, n_zerosum_axes=2, shape=(2, 3)),
}


@pytest.mark.slow_cases("*", but=["CAR"])
@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_integrates_to_one_unless_a_problem_says_otherwise(name):
    model = model_of(PRIORS[name])
    read = mcjax.from_pymc(model)
    ((key, init),) = read.init.items()
    proposal = stats.multivariate_t(np.zeros(init.size), df=2, seed=0)
    points = proposal.rvs(40_000)
    heights = jax.jit(jax.vmap(read.logdensity))({key: points.reshape(-1, *init.shape)})
    weights = np.nan_to_num(np.exp(heights - proposal.logpdf(points)))
    if evidence_problems(model):
        assert abs(weights.mean() - 1) > 10 * stats.sem(weights)
    else:
        assert_within_errors(weights.mean(), 1, stats.sem(weights))


@pytest.mark.slow
def test_the_evidence_has_the_problem():
    result = mcjax.from_pymc(model_of(PRIORS["CAR"])).sample(key=0)
    with pytest.warns(mcjax.DiagnosisWarning, match="x: PyMC does not normalise"):
        estimate = result.extend(10).log_evidence(key=1)
    assert [x.kind for x in estimate.diagnosis.problems] == ["unnormalised_density"]
