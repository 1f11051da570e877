"""The sets in which a PyMC model's circular and discrete variables take their values."""

from typing import Any

import numpy as np

from mcjax.errors import ArgumentError
from mcjax.interop.pymc_graph import with_constant_data

Bounds = tuple[Any, Any]


def circular_names(model: Any) -> list[str]:
    """The names of the value variables that are angles."""
    return [
        model.rvs_to_values[x].name
        for x in model.free_RVs
        if getattr(model.rvs_to_transforms[x], "name", None) == "circular"
    ]


def discrete_supports(model: Any) -> dict[str, Bounds]:
    """Inclusive bounds on each discrete free variable, with None where there is no fixed one.

    They may be wider than the support, as the log-density is -inf outside it.
    """
    return {
        model.rvs_to_values[x].name: _bounds(x)
        for x in model.free_RVs
        if np.dtype(x.dtype).kind != "f"
    }


def _bounds(variable: Any) -> Bounds:
    import pymc as pm

    op, node = variable.owner.op, variable.owner
    if isinstance(op, pm.Multinomial | pm.DirichletMultinomial):
        raise ArgumentError(
            f"The free variable {variable.name} has a fixed sum, so its elements cannot be moved "
            "one at a time. Write it as a sequence of Binomial variables, or sum it out."
        )
    if isinstance(op, pm.Bernoulli):
        return 0, 1
    if isinstance(op, pm.Categorical):
        return 0, _fixed(op.dist_params(node)[0].shape[-1] - 1)
    if isinstance(op, pm.DiscreteUniform):
        lower, upper = op.dist_params(node)
        return _fixed(lower), _fixed(upper)
    if isinstance(op, pm.Binomial | pm.BetaBinomial):
        return 0, _fixed(op.dist_params(node)[0])
    if isinstance(op, pm.Poisson | pm.NegativeBinomial | pm.Geometric):
        return 0, None
    return None, None


def _fixed(bound: Any) -> np.ndarray | None:
    """The value of `bound`, or None if it depends on the value of a random variable."""
    from pymc.exceptions import NotConstantValueError
    from pymc.pytensorf import constant_fold

    try:
        return np.asarray(constant_fold(with_constant_data([bound]))[0], int)
    except NotConstantValueError:
        return None
