"""A Bambi model: the PyMC model that it builds, with the draws that its `fit` would give.

Bambi samples with centred predictors. Only afterwards does it move the intercept back, drop the
variables that served the sampler, and put the axes in the order that its `predict` relies on.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax._util.extras import require
from mcjax._util.jax_settings import entry_point
from mcjax.errors import ArgumentError
from mcjax.interop.pymc_graph import Values
from mcjax.interop.pymc_model import PyMCModel, read_model
from mcjax.interop.pymc_result import with_float64

# Bambi's endings for the standardised form of a group effect, and for the axis of the groups.
OFFSET, GROUPS = "_offset", "__factor_dim"


@with_float64
@entry_point
def from_bambi(model: Any) -> "BambiModel":
    """Read a `bambi.Model`, and build it if it is not built.

    `from_bambi(model).sample(key=0).to_datatree()` takes the place of `model.fit()`, so Bambi's
    `predict`, `compute_log_likelihood` and `interpret` work on it.
    """
    bambi = require("bambi", "bambi")
    if not isinstance(model, bambi.Model):
        raise ArgumentError(
            f"model is a {type(model).__name__}. Pass a bambi.Model, or use mcjax.from_pymc for a "
            "pymc.Model."
        )
    if not model.built:
        model.build()
    sampled = read_model(model.backend.model)
    report, labels = Report.of(model, sampled._labels.dims), sampled._labels
    attrs = {"modeling_interface": "bambi", "modeling_interface_version": bambi.__version__}

    def prior() -> Callable[[Values], Values]:
        terms = sampled._prior()
        return lambda draw: report.arranged(terms(report.as_sampled(draw, sampled.init)))

    own: dict[str, Any] = {
        "_report": report.of_variables,
        "_labels": dataclasses.replace(labels, dims=report.dims(labels.dims), attrs=attrs),
        "_prior": prior,
    }
    return BambiModel(**vars(sampled) | own)


@dataclass(frozen=True, eq=False)
class BambiModel(PyMCModel):
    """A Bambi model with its data. It has the attributes and the methods of a PyMC model.

    Its draws are those of Bambi's `fit`. A position, such as `init`, is of the PyMC model that
    Bambi builds, whose intercept is the one at the mean of the predictors.
    """

    def log_likelihood(self, draw: Values) -> Values:
        """Bambi computes this itself, so it raises an error that says how."""
        raise ArgumentError(
            "Bambi computes the log-likelihood of its draws. Leave log_likelihood= out of "
            "to_datatree, and pass the tree to the bambi.Model's compute_log_likelihood."
        )


@dataclass(frozen=True)
class Report:
    """How the variables that Bambi reports differ from those that it samples.

    Attributes:
        means: for each centred intercept, the mean of each column of each term that it goes with.
        hidden: the likelihood's parameters for each row, and the standardised group effects.
        orders: for each variable with named axes, their order in the report.
    """

    means: dict[str, dict[str, np.ndarray]]
    hidden: frozenset[str]
    orders: dict[str, list[int]]

    @classmethod
    def of(cls, model: Any, dims: dict[str, list[str]]) -> "Report":
        built, means, hidden = model.backend.model, {}, set()
        for part in model.backend.distributional_components.values():
            parameter = part.component
            hidden.add(_name(parameter))
            if part.design_matrix_without_intercept is not None:
                terms = parameter.common_terms.values()
                means[_name(parameter.intercept_term)] = {
                    _name(x): np.atleast_1d(np.mean(x.data, axis=0, dtype=float)) for x in terms
                }
        hidden |= {x.name + OFFSET for x in built.deterministics if x.name not in hidden}
        # The axes come in the model's order, with those of groups last.
        ranks = {axis: (axis.endswith(GROUPS), i) for i, axis in enumerate(built.coords)}
        orders = {
            name: sorted(range(len(axes)), key=[ranks[axis] for axis in axes].__getitem__)
            for name, axes in dims.items()
            if ranks.keys() >= set(axes) and name not in {x.name for x in built.observed_RVs}
        }
        return cls(means, frozenset(hidden), orders)

    def dims(self, sampled: dict[str, list[str]]) -> dict[str, list[str]]:
        return sampled | {k: [sampled[k][i] for i in order] for k, order in self.orders.items()}

    def of_variables(self, variables: Values) -> Values:
        """The draw to report, given the variables of the PyMC model."""
        return self.arranged(variables | self._intercepts(variables, -1))

    def arranged(self, values: Values) -> Values:
        """The values that are reported, with their axes in order."""
        return {
            name: jnp.transpose(x, order)
            if len(order := self.orders.get(name, ())) == x.ndim
            else x
            for name, x in values.items()
            if name not in self.hidden
        }

    def as_sampled(self, draw: Values, position: Values) -> Values:
        """The variables of the PyMC model, given a reported draw.

        No reported variable's prior depends on the hidden ones, so any `position` supplies those.
        """
        variables = {
            name: jnp.transpose(x, np.argsort(self.orders[name]).tolist())
            if name in self.orders
            else x
            for name, x in draw.items()
        }
        return position | variables | self._intercepts(variables, 1)

    def _intercepts(self, variables: Values, sign: int) -> Values:
        """Each intercept, plus or minus what its terms add at the mean of the predictors."""
        moved = {}
        for name, terms in self.means.items():
            intercept = variables[name]
            # A categorical response gives each coefficient a last axis, as it does the intercept.
            shifts = (
                jnp.tensordot(mean, variables[term].reshape(len(mean), *intercept.shape), 1)
                for term, mean in terms.items()
            )
            moved[name] = (intercept + sign * sum(shifts)).astype(intercept.dtype)
        return moved


def _name(part: Any) -> str:
    """The name of a term or a parameter in the PyMC model."""
    return part.alias or part.name
