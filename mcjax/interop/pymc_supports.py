"""The sets in which a PyMC model's circular and discrete variables take their values."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcjax.errors import ArgumentError
from mcjax.interop.pymc_graph import as_tensor, with_constant_data

# The least and the greatest value of each element.
Bounds = tuple[Any, Any]
EVERYTHING, NOTHING = (-np.inf, np.inf), (np.inf, -np.inf)

# These operations give the values of their first input again, in another shape or type.
_COPIES = {
    *("Alloc", "Cast", "CheckParameterValue", "DimShuffle", "Identity", "SpecifyShape"),
    *("TensorFromXTensor", "XTensorFromTensor"),
}
# A comparison with its sides exchanged, and the one that holds where it fails.
_MIRRORED = {"LT": "GT", "LE": "GE", "GT": "LT", "GE": "LE", "EQ": "EQ", "NEQ": "NEQ"}
_NEGATED = {"LT": "GE", "LE": "GT", "GT": "LE", "GE": "LT", "EQ": "NEQ", "NEQ": "EQ"}


def circular_names(model: Any) -> list[str]:
    """The names of the value variables that are angles."""
    return [
        model.rvs_to_values[x].name
        for x in model.free_RVs
        if getattr(model.rvs_to_transforms[x], "name", None) == "circular"
    ]


def discrete_supports(model: Any) -> dict[str, Bounds]:
    """Inclusive bounds on each discrete free variable, which are infinite where none is fixed.

    They are read from the variable's own log-probability, so any distribution has them. They may be
    wider than the support, as the log-density is -inf outside it.
    """
    return {
        model.rvs_to_values[x].name: _SupportReader(model, x).bounds()
        for x in model.free_RVs
        if np.dtype(x.dtype).kind != "f"
    }


class _SupportReader:
    """Finds the values at which the graph of a log-probability is -inf, whatever its parameters."""

    def __init__(self, model: Any, variable: Any) -> None:
        from pytensor.graph import clone_replace

        self._name, self._value = variable.name, model.rvs_to_values[variable]
        self._shape = tuple(_fixed(as_tensor(variable).shape))
        # A value variable has no shape of its own, so its random variable is put in its place.
        others = {
            model.rvs_to_values[x]: _transformed(x, model.rvs_to_transforms[x])
            for x in model.free_RVs
            if x is not variable
        }
        (self._logp,) = clone_replace(model.logp(variable, sum=False), others, rebuild_strict=False)
        self._unless = functools.cache(self._read)

    def bounds(self) -> Bounds:
        from pytensor.graph import ancestors

        sides = (y for x in ancestors([self._logp]) if _kind(x) == "NEQ" for y in x.owner.inputs)
        sums = (x for x in map(_original, sides) if _kind(x) == "Add" and len(x.owner.inputs) == 1)
        if any(_original(x.owner.inputs[0]) is self._value for x in sums):
            raise ArgumentError(
                f"The free variable {self._name} has a fixed sum, so its elements cannot be moved "
                "one at a time. Write it as a sequence of Binomial variables, or sum it out."
            )
        return self._unless(self._logp, -np.inf)

    def _read(self, x: Any, barred: float) -> Bounds:
        """Bounds on the variable, outside which `x` is `barred`: -inf, zero (false) or one."""
        kind, inputs = _kind(x), x.owner.inputs if x.owner else []
        parts = (self._unless(part, barred) for part in inputs)
        if not inputs:
            return NOTHING if np.all(getattr(x, "data", np.nan) == barred) else EVERYTHING
        if kind in _COPIES:
            return next(parts)
        if kind == "Switch":
            branches = zip((False, True), inputs[1:], strict=True)
            return _hull(
                _common([self._unless(inputs[0], never), self._unless(branch, barred)])
                for never, branch in branches
            )
        if kind.startswith("AdvancedSubtensor"):
            return self._within_table(x)
        if barred == -np.inf:
            if kind in ("Sub", "LogSumExp"):
                return next(parts)
            if kind == "Log":
                return self._unless(inputs[0], False)
            if kind in ("LogAddExp", "MakeVector", "Join"):
                return _hull(self._unless(y, barred) for y in inputs if y.dtype.startswith("float"))
            return _common(parts) if kind == "Add" else EVERYTHING
        if kind in ("AND", "OR") and x.dtype == "bool":
            return _common(parts) if (kind == "OR") == barred else _hull(parts)
        if kind == "Invert" and x.dtype == "bool":
            return self._unless(inputs[0], not barred)
        if kind in _NEGATED:
            return self._where(_NEGATED[kind] if barred else kind, *inputs)
        return EVERYTHING

    def _where(self, relation: str, left: Any, right: Any) -> Bounds:
        """Bounds on the variable, outside which a comparison fails."""
        if _original(right) is self._value:
            relation, left, right = _MIRRORED[relation], right, left
        if _original(left) is not self._value or (limit := _fixed(right)) is None:
            return EVERYTHING
        lower = {"GT": np.floor(limit) + 1, "GE": np.ceil(limit), "EQ": np.ceil(limit)}
        upper = {"LT": np.ceil(limit) - 1, "LE": np.floor(limit), "EQ": np.floor(limit)}
        bounds = lower.get(relation, -np.inf), upper.get(relation, np.inf)
        # A mixture adds an axis, along which it compares the variable with each component.
        is_aligned = left.ndim == len(self._shape)
        return bounds if is_aligned else (np.min(bounds[0]), np.max(bounds[1]))

    def _within_table(self, x: Any) -> Bounds:
        """An element that looks up its own probability, as a Markov chain's does, is an index."""
        from pytensor.graph import clone_replace

        table, *indices = x.owner.inputs
        lower, upper = np.full(self._shape, -np.inf), np.full(self._shape, np.inf)
        numbers = self._value.type.filter_variable(np.arange(lower.size).reshape(self._shape))
        for axis, place in enumerate(getattr(x.owner.op, "idx_list", range(len(indices)))):
            if not isinstance(place, int):
                continue
            is_own = _original(indices[place], {*_COPIES, "Subtensor"}) is self._value
            if is_own and (size := _fixed(table.shape[axis])) is not None:
                used = _fixed(clone_replace(indices[place], {self._value: numbers}))
                if used is not None:
                    lower.flat[used], upper.flat[used] = 0, np.minimum(upper.flat[used], size - 1)
        return lower, upper


def _common(parts: Iterable[Bounds]) -> Bounds:
    lowers, uppers = zip(EVERYTHING, *parts, strict=True)
    lower, upper = functools.reduce(np.maximum, lowers), functools.reduce(np.minimum, uppers)
    return np.where(lower > upper, np.inf, lower), np.where(lower > upper, -np.inf, upper)


def _hull(parts: Iterable[Bounds]) -> Bounds:
    lowers, uppers = zip(NOTHING, *parts, strict=True)
    return functools.reduce(np.minimum, lowers), functools.reduce(np.maximum, uppers)


def _kind(x: Any) -> str:
    """The name of the operation that makes `x`; empty if none does. That of a sum is "Add"."""
    return type(getattr(x.owner.op, "scalar_op", x.owner.op)).__name__ if x.owner else ""


def _original(x: Any, kinds: set[str] = _COPIES) -> Any:
    """The variable from which operations of these kinds make `x`."""
    while _kind(x) in kinds:
        x = x.owner.inputs[0]
    return x


def _transformed(variable: Any, transform: Any) -> Any:
    return transform.forward(variable, *variable.owner.inputs) if transform else variable


def _fixed(x: Any) -> Any:
    """The value of `x`, or None if it depends on the value of a random variable."""
    from pymc.exceptions import NotConstantValueError
    from pymc.pytensorf import constant_fold
    from pytensor.graph import rewrite_graph

    # The operations of `pymc.dims` cannot be evaluated until they are those of plain tensors.
    plain = rewrite_graph(with_constant_data([x]), include=("lower_xtensor",), clone=True)
    try:
        return np.asarray(constant_fold(plain)[0])
    except NotConstantValueError:
        return None
