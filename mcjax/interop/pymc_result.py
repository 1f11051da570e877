"""What the result of a PyMC model knows of that model: its precision, labels, data and prior."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from mcjax.interop.pymc_graph import Values
from mcjax.interop.pymc_priors import evidence_problems
from mcjax.interop.pymc_source import Source
from mcjax.result import PriorMaker, Result
from mcjax.storage.labels import Labels

P = ParamSpec("P")
T = TypeVar("T")


def with_float64(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with 64-bit types allowed in its thread, so that a graph keeps its own dtypes."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def labels_of(model: Any) -> Labels:
    from pymc.backends import arviz

    dims = {
        name: [axis or f"{name}_dim_{i}" for i, axis in enumerate(axes)]
        for name, axes in model.named_vars_to_dims.items()
        if len(axes) == model[name].ndim
    }
    coords = {axis: labels for axis, labels in model.coords.items() if labels is not None}
    data = arviz.find_observations(model), arviz.find_constants(model)
    observed, constant = ({name: np.array(x) for name, x in group.items()} for group in data)
    return Labels(dims, coords, observed, constant, evidence_problems=evidence_problems(model))


def prior_of(source: Source, track: Callable[[Values], Values], init: Values) -> PriorMaker:
    """The log prior of each free variable, untransformed, as `pymc.compute_log_prior` gives it."""

    @functools.cache
    def make() -> Callable[[Values], Values]:
        return source.untransformed().prior(source.example_draw(jax.eval_shape(track, init)))

    return make


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PyMCResult(Result):
    """A `Result` that computes in its model's precision. Pickles refer to it by its name."""

    _in_float64: bool = True

    @classmethod
    def labelled(cls, result: Result, labels: Labels, prior: PriorMaker | None = None) -> Result:
        """`result`, knowing its model. Leave out `prior` if the draws are not the model's own."""
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(Result)}
        fields.update(_labels=labels, _prior=prior, _in_float64=True)
        return cls(**fields)
