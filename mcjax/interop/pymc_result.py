"""The result of sampling a PyMC model, which knows the model's precision and labels."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from mcjax.result import Result
from mcjax.storage.datatree import build_datatree

P = ParamSpec("P")
T = TypeVar("T")


def with_float64(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with 64-bit types allowed in its thread, so that a graph keeps its own dtypes."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


@dataclass(frozen=True)
class Labels:
    """What a model tells ArviZ beside the draws. It holds nothing of PyMC, so it can be pickled."""

    dims: dict[str, list[str]]
    coords: dict[str, Any]
    observed_data: dict[str, np.ndarray]
    constant_data: dict[str, np.ndarray]

    @classmethod
    def of(cls, model: Any) -> "Labels":
        from pymc.backends import arviz

        dims = {
            name: [axis or f"{name}_dim_{i}" for i, axis in enumerate(axes)]
            for name, axes in model.named_vars_to_dims.items()
            if len(axes) == model[name].ndim
        }
        coords = {axis: labels for axis, labels in model.coords.items() if labels is not None}
        data = arviz.find_observations(model), arviz.find_constants(model)
        return cls(dims, coords, *({name: np.array(x) for name, x in d.items()} for d in data))

    def of_variables(
        self, *groups: dict[str, tuple[int, ...]]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The dims and coords of the variables, given by their shapes, that are the model's own.

        Others may come from the user's `track`, which can give an old name to a new array.
        """
        dims = {
            name: self.dims[name]
            for group in groups
            for name, shape in group.items()
            if name in self.dims and self._fits(self.dims[name], shape)
        }
        used = {axis for axes in dims.values() for axis in axes}
        return dims, {axis: labels for axis, labels in self.coords.items() if axis in used}

    def _fits(self, axes: list[str], shape: tuple[int, ...]) -> bool:
        pairs = zip(axes, shape, strict=False)
        sizes = (len(self.coords[axis]) == size for axis, size in pairs if axis in self.coords)
        return len(axes) == len(shape) and all(sizes)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PyMCResult(Result):
    """A `Result` that computes in its model's precision, and gives ArviZ the model's labels."""

    _labels: Labels

    expectation = with_float64(Result.expectation)
    log_evidence = with_float64(Result.log_evidence)
    predict = with_float64(Result.predict)
    save = with_float64(Result.save)
    __getstate__ = with_float64(Result.__getstate__)

    @classmethod
    def labelled(cls, result: Result, labels: Labels) -> "PyMCResult":
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(Result)}
        return cls(**fields, _labels=labels)

    @with_float64
    def extend(self, num_draws: int | None = None, **options: Any) -> "PyMCResult":
        """As `Result.extend`."""
        return self.labelled(super().extend(num_draws, **options), self._labels)

    @with_float64
    def to_datatree(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        observed_data: Any = None,
        **options: Any,
    ) -> Any:
        """As `Result.to_datatree`, with the model's dims, coords, observed and constant data."""
        labels = self._labels
        if observed_data is None:
            observed_data = labels.observed_data or None
        drawn = {leaf.name: leaf.shape for leaf in self._layout.leaves}
        own_dims, own_coords = labels.of_variables(drawn, _shapes(observed_data))
        tree = super().to_datatree(
            dims={**own_dims, **(dims or {})},
            coords={**own_coords, **(coords or {})},
            observed_data=observed_data,
            **options,
        )
        # PyMC compares these with the model's data, to find what a prediction must draw anew.
        if constants := labels.constant_data:
            named = labels.of_variables(_shapes(constants))
            group = build_datatree({"constant_data": constants}, (0, 0), *named)
            tree["constant_data"] = group["constant_data"]
        return tree


def _shapes(group: Any) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(x) for name, x in group.items()} if isinstance(group, dict) else {}
