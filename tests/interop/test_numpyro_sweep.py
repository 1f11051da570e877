"""Every distribution and transform of NumPyro, latent and observed, against its own gradient.

The arguments of each are made from one latent site, so the gradient is tested for them too.
"""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mcjax import ArgumentError, from_numpyro

numpyro = pytest.importorskip("numpyro")
dist, transforms = numpyro.distributions, numpyro.distributions.transforms

PATH = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])
CORRELATION = np.eye(3) + 0.3 * PATH
FACTOR, SHARES = np.linalg.cholesky(CORRELATION), np.array([0.2, 0.3, 0.5])
IS_CENSORED = np.array(True)


def normal(u):
    return dist.Normal(u, 1 + u)


def gamma(u):
    return dist.Gamma(2 + u, u)


def simplex(u):
    return jax.nn.softmax(u * SHARES)


def choice(u):
    return dist.Categorical(simplex(u))


# For each name, the arguments as a function of a number `u` between 0 and 1.
ARGUMENTS = {
    **dict.fromkeys(
        [
            *("Bernoulli", "BernoulliLogits", "BernoulliProbs", "Chi2", "Exponential", "Geometric"),
            *("GeometricLogits", "GeometricProbs", "HalfCauchy", "HalfNormal", "Poisson"),
            *("Delta", "Unit"),
        ],
        lambda u: (u,),
    ),
    **dict.fromkeys(
        [
            *("Beta", "BetaProportion", "Cauchy", "Gamma", "GammaPoisson", "Gompertz", "Gumbel"),
            *("HurdlePoisson", "InverseGamma", "Kumaraswamy", "Laplace", "Levy", "LogNormal"),
            *("LogUniform", "Logistic", "NegativeBinomial2", "NegativeBinomialLogits", "Normal"),
            *("Pareto", "RelaxedBernoulliLogits", "SoftLaplace", "Uniform", "VonMises", "Weibull"),
            "ZeroInflatedPoisson",
        ],
        lambda u: (u, 1 + u),
    ),
    **dict.fromkeys(
        [
            *("AsymmetricLaplace", "AsymmetricLaplaceQuantile", "BetaNegativeBinomial", "Dagum"),
            *("HurdleGamma", "HurdleLogNormal", "HurdleNegativeBinomial2", "StudentT"),
        ],
        lambda u: (u, 1 + u, u),
    ),
    **dict.fromkeys(["BinomialLogits", "BinomialProbs"], lambda u: (u, 4)),
    **dict.fromkeys(["Binomial", "NegativeBinomial", "NegativeBinomialProbs"], lambda u: (4, u)),
    **dict.fromkeys(
        ["Categorical", "CategoricalLogits", "CategoricalProbs", "Dirichlet", "ProjectedNormal"],
        lambda u: (simplex(u),),
    ),
    **dict.fromkeys(
        ["DirichletMultinomial", "MultinomialLogits", "MultinomialProbs"], lambda u: (simplex(u), 4)
    ),
    **dict.fromkeys(
        ["InverseWishart", "InverseWishartCholesky", "Wishart", "WishartCholesky"],
        lambda u: (4 + u, u * CORRELATION),
    ),
    **dict.fromkeys(["LKJ", "LKJCholesky"], lambda u: (3, 1 + u)),
    **dict.fromkeys(["HurdleLogits", "HurdleProbs"], lambda u: (gamma(u), u)),
    **dict.fromkeys(["ZeroInflatedLogits", "ZeroInflatedProbs"], lambda u: (dist.Poisson(u), u)),
    **dict.fromkeys(
        ["LeftTruncatedDistribution", "RightTruncatedDistribution", "TruncatedDistribution"],
        lambda u: (normal(u), u),
    ),
    **dict.fromkeys(["LeftTruncatedGamma", "RightTruncatedGamma"], lambda u: (gamma(u), 1 + u)),
    **dict.fromkeys(
        ["LeftCensoredDistribution", "RightCensoredDistribution"],
        lambda u: (normal(u), IS_CENSORED),
    ),
    **dict.fromkeys(
        ["Mixture", "MixtureSameFamily"], lambda u: (choice(u), dist.Normal(u * SHARES))
    ),
    "BetaBinomial": lambda u: (u, 1 + u, 4),
    "CAR": lambda u: (u, u, 1 + u, PATH),
    "CirculantNormal": lambda u: (u * SHARES, u * np.array([1, 0.3, 0.3])),
    "DiscreteUniform": lambda u: (1, 4),
    "DoublyTruncatedPowerLaw": lambda u: (-u, u, 2 + u),
    "EulerMaruyama": lambda u: (np.arange(3.0), lambda x, t: (-u * x, u), normal(u)),
    "ExpandedDistribution": lambda u: (gamma(u), (3,)),
    "FoldedDistribution": lambda u: (normal(u),),
    "GaussianCopula": lambda u: (normal(u), CORRELATION),
    "GaussianCopulaBeta": lambda u: (1 + SHARES, 2.0, jnp.eye(3) + u * PATH / 2),
    "GaussianRandomWalk": lambda u: (u, 3),
    "GaussianStateSpace": lambda u: (2, u * FACTOR, CORRELATION),
    "ImproperUniform": lambda u: (dist.constraints.ordered_vector, (), (3,)),
    "Independent": lambda u: (dist.Beta(u, 1 + SHARES), 1),
    "IntervalCensoredDistribution": lambda u: (normal(u), ~IS_CENSORED, ~IS_CENSORED),
    "LowRankMultivariateNormal": lambda u: (u * SHARES, u * FACTOR[:, :1], u + SHARES),
    "LowerTruncatedPowerLaw": lambda u: (-2 - u, u),
    "MaskedDistribution": lambda u: (dist.Normal(u * SHARES), SHARES > 0.25),
    "MatrixNormal": lambda u: (u * PATH, u * FACTOR, FACTOR),
    "MixtureGeneral": lambda u: (choice(u), [normal(u), dist.Cauchy(u), dist.Laplace(u)]),
    "Multinomial": lambda u: (4, simplex(u)),
    "MultivariateNormal": lambda u: (u, u * CORRELATION),
    "MultivariateStudentT": lambda u: (2 + u, u * SHARES, u * FACTOR),
    "OrderedLogistic": lambda u: (u, u * SHARES),
    "RelaxedBernoulli": lambda u: (1 + u, u),
    "SineBivariateVonMises": lambda u: (u, u, 1 + u, 2 + u, u),
    "SineSkewed": lambda u: (dist.VonMises(u, 1.0).expand([1]).to_event(1), u[None]),
    "TransformedDistribution": lambda u: (gamma(u), transforms.PowerTransform(u)),
    "TruncatedPolyaGamma": lambda u: (),
    "TwoSidedTruncatedDistribution": lambda u: (normal(u), -u, 1 + u),
    "TwoSidedTruncatedGamma": lambda u: (gamma(u), u, 2 + u),
    "ZeroSumNormal": lambda u: (u, (3,)),
}
# Functions that only choose among the classes above, and the base class.
NOT_SWEPT = {
    *("HurdleDistribution", "TruncatedCauchy", "TruncatedGamma", "TruncatedNormal"),
    *("ZeroInflatedDistribution", "ZeroInflatedNegativeBinomial2", "Distribution"),
}
NEVER_LATENT = {
    **dict.fromkeys(
        ["Delta", "HurdleGamma", "HurdleLogNormal", "HurdleLogits", "HurdleProbs"],
        "positive probability",
    ),
    **dict.fromkeys(
        ["DirichletMultinomial", "Multinomial", "MultinomialLogits", "MultinomialProbs"],
        "no number can change by itself",
    ),
    "ProjectedNormal": "Reparameterise",
}
# These describe only observations. So does a latent `Unit`, which has no numbers.
ONLY_OBSERVED = {"IntervalCensoredDistribution", "Unit"}
# An observation, where the point that NumPyro calls feasible would not do.
OBSERVATIONS = {
    "Delta": lambda u: u,
    "IntervalCensoredDistribution": lambda u: np.array([0.2, 0.9]),
    "ProjectedNormal": lambda u: np.array([0.6, 0, 0.8]),
    "Geometric": lambda u: 2,
}

# The arguments of each transform. It is applied to a normal vector, unless it is in `BASES`.
TRANSFORMS = {
    **dict.fromkeys(
        [
            *("CorrCholeskyTransform", "ExpTransform", "IdentityTransform", "L1BallTransform"),
            *("LowerCholeskyTransform", "OrderedTransform", "ScaledUnitLowerCholeskyTransform"),
            *("SigmoidTransform", "SoftplusLowerCholeskyTransform", "SoftplusTransform"),
            *("StickBreakingTransform", "ZeroSumTransform", "HaarTransform"),
            "DiscreteCosineTransform",
        ],
        lambda u: (),
    ),
    "AffineTransform": lambda u: (u, 1 + u),
    "CatTransform": lambda u: ([transforms.AffineTransform(u, 2)] * 2, -1, [1, 2]),
    "ComposeTransform": lambda u: ([transforms.AffineTransform(u, 2), transforms.ExpTransform()],),
    "IndependentTransform": lambda u: (transforms.ExpTransform(), 1),
    "LowerCholeskyAffine": lambda u: (u * SHARES, u * FACTOR),
    "PermuteTransform": lambda u: (jnp.array([2, 0, 1]),),
    "ReshapeTransform": lambda u: ((3, 1), (3,)),
    **dict.fromkeys(["CholeskyTransform", "CorrMatrixCholeskyTransform"], lambda u: ()),
    "PowerTransform": lambda u: (1 + u,),
    "RecursiveLinearTransform": lambda u: (u * FACTOR,),
    "SimplexToOrderedTransform": lambda u: (u,),
}
BASES = {
    "CholeskyTransform": lambda u: dist.Wishart(4 + u, CORRELATION),
    "CorrMatrixCholeskyTransform": lambda u: dist.LKJ(3, 1 + u),
    "PowerTransform": gamma,
    "RecursiveLinearTransform": lambda u: dist.Normal(u * PATH).to_event(2),
    "SimplexToOrderedTransform": lambda u: dist.Dirichlet(u + SHARES),
}
# Base classes, and those that give no density of real arrays.
OTHER_TRANSFORMS = {
    *("Transform", "ParameterFreeTransform", "AbsTransform", "ComplexTransform", "UnpackTransform"),
    *("RealFastFourierTransform", "PackRealFastFourierCoefficientsTransform"),
}


def each(table, library, *quick):
    """An earlier NumPyro lacks some of the names."""

    def mark(test):
        names = [name for name in table if hasattr(library, name)]
        return pytest.mark.slow_cases("*", but=quick)(pytest.mark.parametrize("name", names)(test))

    return mark


def model_of(make, is_latent=True, observation=None):
    def model():
        u = numpyro.sample("u", dist.Uniform(0.2, 0.8))
        law = make(u)
        if is_latent:
            numpyro.sample("latent", law)
        value = observation(u) if observation else inside(make(jnp.asarray(0.5)))
        numpyro.sample("observed", law, obs=value)

    return model


def inside(law):
    """A value well inside the support."""
    if law.support.is_discrete:
        return law.support.feasible_like(jnp.ones(law.shape(), int))
    onto = dist.biject_to(law.support)
    return onto(jnp.full(onto.inverse_shape(law.shape()), 0.3))


def assert_agrees_with_numpyro(model):
    read, rng = from_numpyro(model), np.random.default_rng(0)
    floats = {k: x + rng.normal(0, 0.1, x.shape) for k, x in read.init.items() if x.dtype == float}
    integers = {k: jnp.asarray(x) for k, x in read.init.items() if k not in floats}
    given = numpyro.handlers.substitute(model, data=integers)

    def theirs(x):
        return -numpyro.infer.util.potential_energy(given, (), {}, x)

    def ours(x):
        return read.logdensity(x | integers)

    (value, gradient), expected = (jax.value_and_grad(f)(floats) for f in (ours, theirs))
    assert np.isfinite(value)
    for a, b in zip(jax.tree.leaves((value, gradient)), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-8, atol=1e-10, equal_nan=False)
    assert jax.eval_shape(read.track, floats | integers).keys() == read.init.keys()


def law_of(name):
    return lambda u: getattr(dist, name)(*ARGUMENTS[name](u))


@each(ARGUMENTS, dist, "Normal")
def test_a_distribution(name):
    is_latent = name not in {*NEVER_LATENT, *ONLY_OBSERVED}
    assert_agrees_with_numpyro(model_of(law_of(name), is_latent, OBSERVATIONS.get(name)))


@each(NEVER_LATENT, dist, "Delta")
def test_what_cannot_be_latent_is_refused(name):
    with pytest.raises(ArgumentError, match=f"'latent'.*{NEVER_LATENT[name]}"):
        from_numpyro(model_of(law_of(name), True, OBSERVATIONS.get(name)))


def test_a_spike_and_slab_is_refused():
    def mixture(u):
        parts = [dist.Delta(0.0), normal(u), normal(u)]
        return dist.MixtureGeneral(choice(u), parts, support=dist.constraints.real).expand([2])

    with pytest.raises(ArgumentError, match="'latent'.*positive probability"):
        from_numpyro(model_of(mixture))


@each(TRANSFORMS, transforms)
def test_a_transform(name):
    def make(u):
        base = BASES[name](u) if name in BASES else dist.Normal(u * SHARES).to_event(1)
        return dist.TransformedDistribution(base, getattr(transforms, name)(*TRANSFORMS[name](u)))

    assert_agrees_with_numpyro(model_of(make))


def test_the_sweep_has_every_distribution_and_transform():
    assert not {x for x in dist.__all__ if x[0].isupper()} - {*ARGUMENTS, *NOT_SWEPT}
    classes = inspect.getmembers(transforms, inspect.isclass)
    names = {x for x, kind in classes if issubclass(kind, transforms.Transform) and x[0] != "_"}
    assert not names - {*TRANSFORMS, *OTHER_TRANSFORMS}
