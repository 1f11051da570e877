"""Every distribution and transform of PyMC: free, observed and, where PyMC can, censored.

The arguments of each are free variables, so the gradient is tested for them all. Each must be
compiled whole, with no call back to PyTensor.
"""

import inspect
from functools import cached_property

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import sparse

import mcjax
from tests.interop.pymc_models.reference import assert_agrees_with_pymc, in_python  # noqa: F401

REAL, POSITIVE, UNIT = [-0.4, 0.3, 1.2], [0.4, 1.1, 2.3], [0.2, 0.5, 0.7]
COUNTS, ZERO_OR_MORE, SHARES, TOTALS = [0, 1, 3], [0.0, 1.1, 2.3], [0.2, 0.3, 0.5], [0, 1, 3]
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
COVARIANCE = np.eye(3) + 0.3 * PATH
ROWS = [REAL, POSITIVE, UNIT]


class Free:
    """Free variables, which join the model when they are first used."""

    def __init__(self, library=pm):
        self.library = library

    real = cached_property(lambda self: self.library.Normal("real"))
    positive = cached_property(lambda self: self.library.LogNormal("positive", 0.7, 0.1))
    scale = cached_property(lambda self: self.library.LogNormal("scale", 0.2, 0.1))
    unit = cached_property(lambda self: self.library.Beta("unit", 2, 3))
    vector = cached_property(lambda self: pm.Normal("vector", shape=3))
    shares = cached_property(lambda self: pm.Dirichlet("shares", [2, 3, 4]))
    covariance = property(lambda self: self.scale * COVARIANCE)
    cuts = property(lambda self: self.scale * np.array([-1, 1]))


def location(p):
    return {"mu": p.real, "sigma": p.scale}


def shapes(p):
    return {"alpha": p.positive, "beta": p.scale}


def normal(p):
    return pm.Normal.dist(p.real, p.scale)


def walk(p):
    return {"init_dist": pm.MvNormal.dist(p.vector, COVARIANCE), "steps": 2, "mu": p.vector}


# For each distribution, data and arguments. Those of the first table are of one number.
UNIVARIATE = {
    "AsymmetricLaplace": (REAL, lambda p: {"kappa": p.positive, "mu": p.real, "b": p.scale}),
    "Bernoulli": ([0, 1, 1], lambda p: {"p": p.unit}),
    "Beta": (UNIT, shapes),
    "BetaBinomial": (COUNTS, lambda p: shapes(p) | {"n": 4}),
    "Binomial": (COUNTS, lambda p: {"n": 4, "p": p.unit}),
    "Cauchy": (REAL, lambda p: {"alpha": p.real, "beta": p.scale}),
    "ChiSquared": (POSITIVE, lambda p: {"nu": p.positive}),
    "DiracDelta": ([2, 2, 2], lambda p: {"c": 2}),
    "DiscreteUniform": (COUNTS, lambda p: {"lower": 0, "upper": 4}),
    "DiscreteWeibull": (COUNTS, lambda p: {"q": p.unit, "beta": p.scale}),
    "ExGaussian": (REAL, lambda p: location(p) | {"nu": p.positive}),
    "Exponential": (POSITIVE, lambda p: {"lam": p.scale}),
    "Flat": (REAL, lambda p: {}),
    "Gamma": (POSITIVE, shapes),
    "Geometric": ([1, 2, 4], lambda p: {"p": p.unit}),
    "Gumbel": (REAL, lambda p: {"mu": p.real, "beta": p.scale}),
    "HalfCauchy": (POSITIVE, lambda p: {"beta": p.scale}),
    "HalfFlat": (POSITIVE, lambda p: {}),
    "HalfNormal": (POSITIVE, lambda p: {"sigma": p.scale}),
    "HalfStudentT": (POSITIVE, lambda p: {"nu": p.positive, "sigma": p.scale}),
    "HurdleGamma": (ZERO_OR_MORE, lambda p: shapes(p) | {"psi": p.unit}),
    "HurdleLogNormal": (ZERO_OR_MORE, lambda p: location(p) | {"psi": p.unit}),
    "HurdleNegativeBinomial": (
        COUNTS,
        lambda p: {"psi": p.unit, "mu": p.positive, "alpha": p.scale},
    ),
    "HurdlePoisson": (COUNTS, lambda p: {"psi": p.unit, "mu": p.positive}),
    "HyperGeometric": (COUNTS, lambda p: {"N": 10, "k": 5, "n": 4}),
    "Interpolated": (
        POSITIVE,
        lambda p: {"x_points": np.arange(4.0), "pdf_points": np.array([0.0, 3, 1, 2])},
    ),
    "InverseGamma": (POSITIVE, shapes),
    "Kumaraswamy": (UNIT, lambda p: {"a": p.positive, "b": p.scale}),
    "Laplace": (REAL, lambda p: {"mu": p.real, "b": p.scale}),
    "LogNormal": (POSITIVE, location),
    "Logistic": (REAL, lambda p: {"mu": p.real, "s": p.scale}),
    "LogitNormal": (UNIT, location),
    "Moyal": (REAL, location),
    "NegativeBinomial": (COUNTS, lambda p: {"mu": p.positive, "alpha": p.scale}),
    "Normal": (REAL, location),
    "Pareto": ([1.0, 1.5, 4.0], lambda p: {"alpha": p.positive, "m": p.unit}),
    "Poisson": (COUNTS, lambda p: {"mu": p.positive}),
    "Rice": (POSITIVE, lambda p: {"nu": p.positive, "sigma": p.scale}),
    "SkewNormal": (REAL, lambda p: location(p) | {"alpha": p.positive}),
    "SkewStudentT": (REAL, lambda p: location(p) | {"a": p.positive, "b": 1 + p.unit}),
    "StudentT": (REAL, lambda p: location(p) | {"nu": p.positive}),
    "Triangular": (UNIT, lambda p: {"lower": -p.scale, "c": p.unit, "upper": p.positive}),
    "TruncatedNormal": (UNIT, lambda p: location(p) | {"lower": -p.unit, "upper": p.positive}),
    "Uniform": (UNIT, lambda p: {"lower": -p.unit, "upper": p.positive}),
    "VonMises": (REAL, lambda p: {"mu": p.real, "kappa": p.scale}),
    "Wald": (POSITIVE, lambda p: {"mu": p.positive, "lam": p.scale}),
    "Weibull": (POSITIVE, shapes),
    "ZeroInflatedBinomial": (COUNTS, lambda p: {"psi": p.unit, "n": 4, "p": p.unit}),
    "ZeroInflatedNegativeBinomial": (
        COUNTS,
        lambda p: {"psi": p.unit, "mu": p.positive, "alpha": p.scale},
    ),
    "ZeroInflatedPoisson": (COUNTS, lambda p: {"psi": p.unit, "mu": p.positive}),
}
# Data of None mean that PyMC's distribution cannot be observed.
OTHERS = {
    "AR": (REAL, lambda p: {"rho": [p.unit], "sigma": p.scale, "init_dist": normal(p), "steps": 2}),
    "CAR": (REAL, lambda p: {"mu": p.vector, "W": PATH, "alpha": p.unit, "tau": p.scale}),
    "CAR, sparse": (
        REAL,
        lambda p: {"mu": p.vector, "W": sparse.csr_matrix(1.0 * PATH), "alpha": p.unit, "tau": 2},
    ),
    "Categorical": ([0, 2, 1], lambda p: {"p": p.shares}),
    "Censored": ([0.0, 0.5, 1.0], lambda p: {"dist": normal(p), "lower": 0, "upper": 1}),
    "CustomDist": (POSITIVE, lambda p: {"dist": lambda size: pt.exp(pm.Normal.dist(size=size))}),
    "DensityDist": (REAL, lambda p: {"logp": lambda value: -abs(value)}),
    "Dirichlet": (SHARES, lambda p: {"a": pt.exp(p.vector)}),
    "DirichletMultinomial": (TOTALS, lambda p: {"n": 4, "a": pt.exp(p.vector)}),
    "EulerMaruyama": (
        REAL,
        lambda p: (
            {"dt": 0.5, "sde_fn": lambda x, a, s: (-a * x, s), "sde_pars": (p.unit, p.scale)}
            | {"init_dist": normal(p), "steps": 2}
        ),
    ),
    "GARCH11": (
        REAL,
        lambda p: {
            "omega": p.scale,
            "alpha_1": p.unit,
            "beta_1": 0.2,
            "initial_vol": 1,
            "steps": 2,
        },
    ),
    "GaussianRandomWalk": (REAL, lambda p: location(p) | {"init_dist": normal(p), "steps": 2}),
    "ICAR": (REAL, lambda p: {"W": PATH, "sigma": p.scale, "zero_sum_stdev": 0.5}),
    "KroneckerNormal": (
        REAL,
        lambda p: {"mu": p.vector, "covs": [p.covariance, np.eye(1)], "sigma": p.unit},
    ),
    "LKJCholeskyCov": (
        None,
        lambda p: {"n": 3, "eta": 2, "sd_dist": pm.Exponential.dist(p.scale, shape=3)},
    ),
    "LKJCorr": (None, lambda p: {"n": 3, "eta": 2}),
    "MatrixNormal": (ROWS, lambda p: {"mu": p.real, "rowcov": p.covariance, "colcov": COVARIANCE}),
    "Mixture": (
        REAL,
        lambda p: {"w": [p.unit, 1 - p.unit], "comp_dists": [normal(p), pm.Cauchy.dist(p.real, 1)]},
    ),
    "Multinomial": (TOTALS, lambda p: {"n": 4, "p": p.shares}),
    "MvGaussianRandomWalk": (ROWS, lambda p: walk(p) | {"cov": p.covariance}),
    "MvNormal": (REAL, lambda p: {"mu": p.vector, "cov": p.covariance}),
    "MvNormal, by its precision": (ROWS, lambda p: {"mu": p.vector, "tau": p.covariance}),
    "MvStudentT": (REAL, lambda p: {"nu": p.positive, "mu": p.vector, "scale": p.covariance}),
    "MvStudentTRandomWalk": (ROWS, lambda p: walk(p) | {"nu": p.positive, "scale": p.covariance}),
    "NormalMixture": (REAL, lambda p: {"w": p.shares, "mu": p.vector, "sigma": p.scale}),
    "OrderedLogistic": ([0, 2, 1], lambda p: {"eta": p.real, "cutpoints": p.cuts}),
    "OrderedMultinomial": (TOTALS, lambda p: {"eta": p.real, "cutpoints": p.cuts, "n": 4}),
    "OrderedProbit": ([0, 2, 1], lambda p: {"eta": p.real, "cutpoints": p.cuts}),
    "RandomWalk": (
        REAL,
        lambda p: {
            "init_dist": normal(p),
            "innovation_dist": pm.Cauchy.dist(0, p.unit),
            "steps": 2,
        },
    ),
    "StickBreakingWeights": (SHARES, lambda p: {"alpha": p.positive, "K": 2}),
    "Truncated": (
        POSITIVE,
        lambda p: {"dist": pm.Gamma.dist(**shapes(p)), "lower": 0.1, "upper": 3},
    ),
    "Wishart": (COVARIANCE, lambda p: {"nu": 5, "V": COVARIANCE}),
    "ZeroSumNormal": ([-1.0, 0.25, 0.75], lambda p: {"sigma": p.scale, "shape": 3}),
}
NEVER_FREE = {
    "Censored": "positive probability",
    "HurdleGamma": "positive probability",
    "HurdleLogNormal": "positive probability",
    "Multinomial": "fixed sum",
    "DirichletMultinomial": "fixed sum",
    "OrderedMultinomial": "fixed sum",
}
NOT_SWEPT = {
    *("Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"),  # base classes
    *("Lognormal", "WishartBartlett"),  # earlier names of LogNormal and Wishart
    "Simulator",  # it has no density, and PyMC's `sample` cannot take it either
    "PolyaGamma",  # it needs another package, and is then like any operation with no gradient
}


def each(table, *quick):
    def mark(test):
        slow = pytest.mark.slow_cases("*", but=quick)
        return slow(pytest.mark.parametrize("name", table)(test))

    return mark


def add_free_and_observed(name, data, arguments):
    kind = getattr(pm, name.partition(",")[0])
    if name not in NEVER_FREE:
        kind("free", **arguments)
    if data is not None:
        kind("observed", **arguments, observed=data)
    return kind


def has_logcdf(distribution, data):
    try:
        pm.logcdf(distribution, data)
    except (NotImplementedError, TypeError):  # some take only one value
        return False
    return True


@each(UNIVARIATE, "StudentT")
def test_a_distribution_of_one_number(name):
    data, arguments = UNIVARIATE[name]
    with pm.Model() as model:
        p = Free()
        _ = p.real
        kind = add_free_and_observed(name, data, arguments(p))
        if name not in ("Flat", "HalfFlat", "DiracDelta") and has_logcdf(
            kind.dist(**arguments(p)), data
        ):
            pm.Censored("censored", kind.dist(**arguments(p)), data[0], data[-1], observed=data)
    assert not assert_agrees_with_pymc(model)._logdensity.lacking


@each(OTHERS)
def test_any_other_distribution(name):
    data, arguments = OTHERS[name]
    with pm.Model() as model:
        add_free_and_observed(name, data, arguments(Free()))
    assert not assert_agrees_with_pymc(model)._logdensity.lacking


@pytest.mark.parametrize("name", NEVER_FREE)
def test_what_cannot_be_free_is_refused(name):
    with pm.Model() as model:
        getattr(pm, name)("x", **(UNIVARIATE | OTHERS)[name][1](Free()))
    with pytest.raises(mcjax.ArgumentError, match=f"variable x .*{NEVER_FREE[name]}"):
        mcjax.from_pymc(model)


def test_the_sweep_has_every_distribution():
    assert not set(pm.distributions.__all__) - {*UNIVARIATE, *OTHERS, *NOT_SWEPT}


# The distributions of `pymc.dims` wrap those above, but have transforms of their own.
WITH_DIMS = {
    "Categorical": lambda p: {"p": pmd.as_xtensor(SHARES, dims=("a",)), "core_dims": "a"},
    "Censored": lambda p: {"dist": pmd.Normal.dist(p.real), "lower": -0.4, "upper": 1.2},
    "CustomDist": lambda p: {"dist": lambda lengths: pmd.Normal.dist(dim_lengths=lengths)},
    "DiracDelta": lambda p: {"c": pmd.as_xtensor(COUNTS, dims=("a",))},
    "Dirichlet": lambda p: {"a": p.scale * pmd.as_xtensor(SHARES, dims=("a",)), "core_dims": "a"},
    "MvNormal": lambda p: {
        "mu": p.real * pmd.as_xtensor(REAL, dims=("a",)),
        "cov": pmd.as_xtensor(COVARIANCE, dims=("a", "b")),
        "core_dims": ("a", "b"),
    },
    "Pareto": lambda p: {"alpha": p.positive, "m": 0.5},
    "Triangular": lambda p: {"lower": 0, "c": p.unit, "upper": 1},
    "TruncatedNormal": lambda p: location(p) | {"lower": 0},
    "Uniform": lambda p: {},
    "ZeroSumNormal": lambda p: {"sigma": p.scale, "core_dims": "a"},
}
IN_DIMS = [
    name
    for name, kind in vars(pmd).items()
    if inspect.isclass(kind) and kind.__module__.startswith(pmd.__name__)
    if issubclass(kind, pmd.distributions.core.DimDistribution) and "DimDistribution" not in name
]


@pytest.mark.slow
@pytest.mark.parametrize("names", np.array_split(IN_DIMS, 6), ids=lambda names: names[0])
def test_distributions_with_named_dimensions(names):
    with pm.Model(coords={"a": range(3), "b": range(3)}) as model:
        p = Free(pmd)
        for name in map(str, names):
            arguments = WITH_DIMS[name](p) if name in WITH_DIMS else UNIVARIATE[name][1](p)
            if name == "Censored":
                arguments["observed"] = pmd.as_xtensor(REAL, dims=("a",))
            getattr(pmd, name)(name, **arguments, dims=() if name == "Categorical" else "a")
    read = assert_agrees_with_pymc(model)
    assert not read._logdensity.lacking
    assert [*read.constraints] == ["VonMises_circular__"] * ("VonMises" in names)


TRANSFORMS = {
    "Chain": lambda: transforms.Chain([transforms.log, transforms.ordered]),
    "Interval": lambda: transforms.Interval(0.1, 2),
    **{
        name: lambda name=name: getattr(transforms, name)
        for name in ("circular", "log", "log_exp_m1", "logodds", "ordered", "simplex")
    },
}
# Each is the default of a distribution above, or has been withdrawn, or is the base class.
OTHER_TRANSFORMS = {
    *("CholeskyCorrTransform", "CholeskyCovPacked", "CholeskyCovTransform", "ZeroSumTransform"),
    *("sum_to_1", "Transform"),
}


@each(TRANSFORMS, "ordered")
def test_a_transform(name):
    with pm.Model() as model:
        x = pm.Normal("x", 1 / 3, shape=3, transform=TRANSFORMS[name]())
        pm.Normal("y", x, observed=REAL)
    assert not assert_agrees_with_pymc(model)._logdensity.lacking


def test_the_sweep_has_every_transform():
    assert not set(transforms.__all__) - {*TRANSFORMS, *OTHER_TRANSFORMS}
