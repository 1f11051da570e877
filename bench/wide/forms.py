"""A model of any library, in the forms that mcjax and the peers take.

A model's *parameters* are its free variables on their own scale. A standardised variable, such as
`level_z`, gives way to the variable `level` that is made from it, so that the centred and the
non-centred spelling are measured on the same numbers.
"""

import functools
import importlib
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mcjax
from bench.wide.catalogue import BAMBI, JAX, NUMPYRO, PYMC, Case

Values = dict[str, Any]
# The endings that these models, Bambi and NumPyro give to a standardised variable.
STANDARDISED = ("_z", "_offset", "_raw", "_decentered")
# How far the peers' starts lie from the initial point: PyMC's and NumPyro's own defaults. A plain
# density starts at its `init`, moved a little since nutpie refuses a gradient that has a zero.
PYMC_JITTER, NUMPYRO_JITTER, DENSITY_JITTER = 1.0, 2.0, 1e-4
BATCH = 256


@dataclass(frozen=True)
class Density:
    """A model in plain JAX: the arguments of `mcjax.sample`, and its parameters if they differ."""

    logdensity: Callable[[Values], Any]
    init: Values
    constraints: Values = field(default_factory=dict)
    parameters: Callable[[Values], Values] = dict


@dataclass(frozen=True)
class Unconstrained:
    """A JAX density of free numbers, for the peers. `variables` maps those to the model's own."""

    logdensity: Callable[[Values], Any]
    variables: Callable[[Values], Values]
    centre: Values
    jitter: float

    @property
    def dim(self) -> int:
        return sum(np.size(x) for x in self.centre.values())

    def start(self, rng: np.random.Generator) -> np.ndarray:
        flat = np.concatenate([np.ravel(x) for x in self.centre.values()])
        return flat + rng.uniform(-self.jitter, self.jitter, len(flat))

    def unflatten(self, flat: Any) -> Values:
        position, begin = {}, 0
        for name, x in self.centre.items():
            position[name] = flat[begin : begin + np.size(x)].reshape(np.shape(x))
            begin += np.size(x)
        return position

    def flat_logdensity(self, flat: Any) -> Any:
        return self.logdensity(self.unflatten(flat))


def parameter_names(free: Iterable[str], derived: Collection[str]) -> list[str]:
    def stands_for(name: str) -> str:
        stems = [name.removesuffix(ending) for ending in STANDARDISED]
        return next((stem for stem in stems if stem in derived), name)

    return [stands_for(name) for name in free]


def over_draws(function: Callable[[Any], Values]) -> Callable[[Any], Values]:
    """`function` for arrays that begin `(chain, draw)`. It is compiled for one size of batch."""
    mapped = jax.jit(jax.vmap(function))

    def apply(draws: Any) -> Values:
        shape = jax.tree.leaves(draws)[0].shape[:2]
        rows = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[2:])), draws)
        count = math.prod(shape)

        def batch(begin: int) -> Values:
            chosen = np.arange(begin, begin + BATCH) % count
            return jax.device_get(mapped(jax.tree.map(lambda x: x[chosen], rows)))

        def join(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts)[:count].reshape(*shape, *parts[0].shape[1:])

        return jax.tree.map(join, *map(batch, range(0, count, BATCH)))

    return apply


@dataclass(frozen=True)
class PyMCForm:
    """`source` is a `pymc.Model`."""

    source: Any

    def sample(self, **options: Any) -> mcjax.Result:
        return mcjax.from_pymc(self.source).sample(**options)

    def free_names(self) -> list[str]:
        return [x.name for x in self.source.free_RVs]

    def names(self) -> list[str]:
        return parameter_names(self.free_names(), [x.name for x in self.source.deterministics])

    def parameters(self, draws: Values) -> Values:
        return {name: draws[name] for name in self.names()}

    def unconstrained(self) -> Unconstrained:
        """By PyMC's own route to its JAX samplers."""
        from pymc.sampling.jax import get_jaxified_graph, get_jaxified_logp

        model, logp = self.source, get_jaxified_logp(self.source)
        inputs, point = model.value_vars, model.initial_point(random_seed=0)

        def variables(position: Values) -> Values:
            names = [*dict.fromkeys([*self.names(), *self.free_names()])]
            outputs = model.replace_rvs_by_values([model[name] for name in names])
            values = get_jaxified_graph(inputs, outputs)(*(position[x.name] for x in inputs))
            return dict(zip(names, values, strict=True))

        def logdensity(position: Values) -> Any:
            return logp([position[x.name] for x in inputs])

        centre = {x.name: point[x.name] for x in inputs}
        return Unconstrained(logdensity, variables, centre, PYMC_JITTER)


@dataclass(frozen=True)
class BambiForm(PyMCForm):
    """mcjax is given the Bambi `model`. Its `source` is the PyMC model that it built."""

    model: Any

    @classmethod
    def of(cls, model: Any) -> "BambiForm":
        return cls(model.backend.model, model)

    def sample(self, **options: Any) -> mcjax.Result:
        return mcjax.from_bambi(self.model).sample(**options)

    def parameters(self, draws: Values) -> Values:
        """mcjax reports the formula's intercept, and the peers that of the centred predictors."""
        from mcjax.interop.bambi_model import Report
        from mcjax.interop.pymc_result import labels_of

        report = Report.of(self.model, labels_of(self.source).dims)
        return super().parameters(over_draws(lambda x: report.as_sampled(x, {}))(dict(draws)))


@dataclass(frozen=True)
class NumPyroForm:
    """`source` is a NumPyro model that takes no arguments."""

    source: Callable[[], None]

    def sample(self, **options: Any) -> mcjax.Result:
        return mcjax.from_numpyro(self.source).sample(**options)

    def free_names(self) -> list[str]:
        return [*self._sites[0]]

    def names(self) -> list[str]:
        return parameter_names(*self._sites)

    def parameters(self, draws: Values) -> Values:
        return {name: draws[name] for name in self.names()}

    def unconstrained(self) -> Unconstrained:
        from numpyro.infer.util import constrain_fn, potential_energy

        return Unconstrained(
            lambda position: -potential_energy(self.source, (), {}, position),
            lambda position: constrain_fn(self.source, (), {}, position, return_deterministic=True),
            {name: np.zeros(x.shape) for name, x in self._sites[0].items()},
            NUMPYRO_JITTER,
        )

    @functools.cached_property
    def _sites(self) -> tuple[Values, Values]:
        """The shapes of the unconstrained latent sites, and of the deterministic ones.

        They are found by tracing. NumPyro's own set-up would compile each operation apart.
        """
        from numpyro import handlers
        from numpyro.distributions.transforms import biject_to
        from numpyro.infer import init_to_uniform

        def survey() -> tuple[Values, Values]:
            model = handlers.substitute(
                handlers.seed(self.source, 0), substitute_fn=init_to_uniform
            )
            free, derived = {}, {}
            for name, site in handlers.trace(model).get_trace().items():
                if site["type"] == "deterministic":
                    derived[name] = site["value"]
                elif site["type"] == "sample" and not site["is_observed"]:
                    free[name] = biject_to(site["fn"].support).inv(site["value"])
            return free, derived

        return jax.eval_shape(survey)


@dataclass(frozen=True)
class JaxForm:
    source: Density

    def sample(self, **options: Any) -> mcjax.Result:
        model, sets = self.source, self.source.constraints or None
        return mcjax.sample(model.logdensity, model.init, constraints=sets, **options)

    def parameters(self, draws: Values) -> Values:
        if self.source.parameters is dict:
            return dict(draws)
        return over_draws(self.source.parameters)(dict(draws))

    def unconstrained(self) -> Unconstrained:
        sets = self.source.constraints

        def variables(position: Values) -> Values:
            return position | {name: sets[name].constrain(position[name]) for name in sets}

        def logdensity(position: Values) -> Any:
            jacobian = sum(jnp.sum(sets[name].log_jacobian(position[name])) for name in sets)
            return self.source.logdensity(variables(position)) + jacobian

        init = {name: np.asarray(x, float) for name, x in self.source.init.items()}
        centre = init | {name: sets[name].unconstrain(init[name]) for name in sets}
        return Unconstrained(logdensity, variables, centre, DENSITY_JITTER)


Form = PyMCForm | NumPyroForm | JaxForm
FORMS: dict[str, Callable[[Any], Form]] = {
    BAMBI: BambiForm.of,
    PYMC: PyMCForm,
    NUMPYRO: NumPyroForm,
    JAX: JaxForm,
}


def build(case: Case) -> Form:
    """Load the data and build the model, which no sampler has yet translated."""
    if not jax.config.jax_enable_x64:
        raise RuntimeError('The models need float64: jax.config.update("jax_enable_x64", True).')
    builder = _member(case, case.posterior.name)
    return FORMS[case.posterior.library](builder(case.spelling) if case.spelling else builder())


def stan_twin(case: Case) -> tuple[str, Values]:
    """The text of the Stan program, and its data."""
    name = case.posterior.name
    data = _member(case, f"{name}_data")()
    data |= {key: x + 1 for key, x in data.items() if key.endswith("_index")}
    return (Path(__file__).parent / "stan" / f"{name}.stan").read_text(), data


def _member(case: Case, name: str) -> Any:
    return getattr(importlib.import_module(f"bench.wide.models.{case.family}"), name)
