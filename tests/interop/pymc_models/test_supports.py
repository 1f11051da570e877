"""The bounds that are read for discrete variables, against their distributions' definitions."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters

import mcjax
from mcjax.interop.pymc_supports import discrete_supports

INF = np.inf


def markov_chain(name, moves, length):
    """Like pymc-extras' chain: its log-probability looks states up, and checks only the first."""

    def logp(value, moves, _):
        first = pm.logp(pm.Categorical.dist(pt.ones(moves.shape[0]) / moves.shape[0]), value[0])
        total = first + pt.log(moves)[value[:-1], value[1:]].sum()
        return check_parameters(total, moves >= 0)

    options = {"signature": "(k,k),(n)->(n)", "dtype": "int64", "initval": np.zeros(length, int)}
    return pm.CustomDist(name, moves, np.zeros(length), logp=logp, **options)


def with_dims():
    pm.modelcontext(None).add_coord("kind", [*"abcd"])
    return pm.Categorical("x", pm.Dirichlet("p", np.ones(4), dims="kind"), shape=2)


CASES = {
    "bernoulli": (lambda: pm.Bernoulli("x", pm.Beta("p", 1, 1)), 0, 1),
    "categorical": (with_dims, 0, 3),
    "uniform": (lambda: pm.DiscreteUniform("x", [-2, 1], 5), [-2, 1], 5),
    "binomial": (lambda: pm.Binomial("x", pm.Data("n", [3, 8]), 0.5), 0, [3, 8]),
    "latent total": (lambda: pm.Binomial("x", pm.Poisson("n", 5), 0.5), 0, INF),
    "geometric": (lambda: pm.Geometric("x", 0.5), 1, INF),
    "hypergeometric": (lambda: pm.HyperGeometric("x", 10, 7, 5), 2, 5),
    "dirac": (lambda: pm.DiracDelta("x", 3), 3, 3),
    "truncated": (lambda: pm.Truncated("x", pm.Poisson.dist(3), lower=1, upper=6), 1, 6),
    "zero-inflated": (lambda: pm.ZeroInflatedBinomial("x", 0.5, 7, 0.3, shape=2), 0, 7),
    "mixture": (lambda: pm.Mixture("x", [0.5, 0.5], pm.Binomial.dist([3, 9], 0.5), shape=2), 0, 9),
    "ordered": (lambda: pm.OrderedLogistic("x", pm.Normal("a"), [-1, 1], compute_p=False), 0, 2),
    "chain": (lambda: markov_chain("x", pm.Dirichlet("p", np.ones((3, 3))), 5), 0, 2),
}


@pytest.mark.slow_cases("*", but=["categorical", "chain", "latent total"])
@pytest.mark.parametrize("name", CASES)
def test_bounds_are_read_from_the_log_probability(name):
    build, lower, upper = CASES[name]
    with pytensor.config.change_flags(cxx=""), pm.Model() as model:
        build()
        found = discrete_supports(model)["x"]
    assert np.all(found[0] == lower)
    assert np.all(found[1] == upper)


def test_a_variable_with_named_dimensions_has_its_bounds():
    with pm.Model(coords={"row": range(2)}) as model:
        pmd.Binomial("x", n=4, p=pmd.Beta("p", 1, 1), dims="row")
    bounds = mcjax.from_pymc(model).kernel.bounds["x"]
    assert [np.unique(x).tolist() for x in bounds] == [[0], [4]]
