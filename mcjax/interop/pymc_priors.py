"""The variables of a PyMC model whose log-densities do not mean what they seem to."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mcjax._util.extras import is_older
from mcjax.diagnosis import Problem, listed
from mcjax.errors import ArgumentError

# Applied to a continuous draw, these make some values that have a probability of their own.
_FLATTENING = {
    *("Clip", "Maximum", "Minimum", "Floor", "Ceil", "Trunc", "Sign"),
    *("RoundHalfToEven", "RoundHalfAwayFromZero"),
}
# PyMC leaves a constant out of the log-densities of the first, and before version 6.4 it gave that
# of the second the wrong sign.
_UNNORMALISED, _LKJ = {"CARRV", "ICARRV"}, {"LKJCorrRV", "_LKJCholeskyCovRV"}


def require_no_atoms(model: Any) -> None:
    """Refuse a free float that takes some value with positive probability, as a censored one does.

    A chain would move it as a continuous variable, and so never reach that value.
    """
    for variable in model.free_RVs:
        if variable.dtype.startswith("float") and _has_atom(variable, model):
            raise ArgumentError(
                f"The free variable {variable.name} takes some values with positive probability, "
                "such as a bound or zero, but is not an integer, so the chains would miss them. "
                "Make it a Deterministic of variables that have no such values: pm.math.clip of "
                "the uncensored variable, or a Bernoulli variable times a continuous one. If it "
                "stands for missing observations, leave those rows out."
            )


def evidence_problems(model: Any) -> tuple[Problem, ...]:
    """Why the integral of the model's density would not be its marginal likelihood."""
    faulty = _UNNORMALISED | _LKJ if is_older("pymc", 6, 4) else _UNNORMALISED
    dropping = [
        x.name
        for x in model.basic_RVs
        if any(type(part.owner.op).__name__ in faulty for part in _parts(x, model))
    ]
    cut = [x.name for x in model.free_RVs if _is_cut(x, model.rvs_to_transforms[x])]
    causes = (
        (dropping, "PyMC does not normalise this density"),
        (cut, "a transform keeps only a part of this prior, which is not scaled up again"),
    )
    return tuple(
        Problem(
            "unnormalised_density",
            listed(names),
            f"{cause}, so the estimate is not the marginal likelihood.",
            "Compare it only with models that have the same distribution there. For a prior, you "
            "can also subtract the log evidence of the model without its observed variables.",
        )
        for names, cause in causes
        if names
    )


def _is_cut(variable: Any, transform: Any) -> bool:
    """Whether a transform was added to the one that the distribution's support calls for."""
    from pymc.distributions.transforms import _default_transform
    from pymc.logprob.transforms import ChainedTransform

    if transform is None:
        return False
    if isinstance(transform, ChainedTransform) or transform.name in ("ordered", "sumto1"):
        return True
    if hasattr(variable.type, "dims"):  # `pymc.dims` does not record which transform was its own
        return False
    # Only its author knows the support of a custom distribution, and PyMC may not know a mixture's.
    op = variable.owner.op
    if _is_custom(op) or "Mixture" in type(op).__name__:
        return False
    return _default_transform(op, variable) is None and transform.name != "circular"


def _has_atom(variable: Any, model: Any) -> bool:
    from pytensor.tensor.random.op import RandomVariable

    parts = list(_parts(variable, model))
    draws = [x for x in parts if isinstance(x.owner.op, RandomVariable)]
    if draws and not any(x.dtype.startswith("float") for x in draws):
        return True
    for part in parts:
        op, inputs = part.owner.op, part.owner.inputs
        if type(op).__name__ == "DiracDeltaRV" and draws:
            return True
        if type(op).__name__.endswith("CensoredRV") and any(map(_may_be_finite, inputs[1:3])):
            return True
        name = type(getattr(op, "scalar_op", None)).__name__
        if name in _FLATTENING and _is_random(part, set(draws), model):
            return True
    return False


def _parts(variable: Any, model: Any) -> Iterator[Any]:
    """`variable`, and all that it is made from but for the model's other variables.

    Of the distributions that hold a graph, only a custom one is entered. The others take the
    distributions that they combine as inputs.
    """
    from pytensor.graph import ancestors

    others = set(model.basic_RVs) - {variable}
    for part in ancestors([variable], blockers=others):
        if part.owner and part not in others:
            yield part
            op = part.owner.op
            if _is_custom(op) and hasattr(op, "fgraph"):
                yield from _parts(op.inner_outputs[part.index], model)


def _is_custom(op: Any) -> bool:
    return any("Custom" in kind.__name__ for kind in type(op).__mro__)


def _is_random(part: Any, draws: set[Any], model: Any) -> bool:
    return not draws.isdisjoint(_parts(part, model))


def _may_be_finite(bound: Any) -> bool:
    from pytensor.graph import Constant, graph_inputs

    return not all(
        isinstance(x, Constant) and np.isinf(x.data).all() for x in graph_inputs([bound])
    )
