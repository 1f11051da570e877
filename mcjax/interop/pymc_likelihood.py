"""The pointwise log-likelihood of a PyMC model, as a function of a draw."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.errors import ArgumentError
from mcjax.interop.pymc_graph import Values, jax_function
from mcjax.interop.summed_likelihood import summed_log_likelihood

PRIOR = "the log-prior"


class PointwiseLikelihood:
    """It notes the model's variables and data now, and translates its graph at the first call."""

    def __init__(self, model: Any) -> None:
        self._free, self._potentials = list(model.free_RVs), list(model.potentials)
        self._observed = {x: model.rvs_to_values[x] for x in model.observed_RVs}
        self._data = {x: x.get_value() for x in model.data_vars if hasattr(x, "get_value")}
        self._function: Callable[[Values], Values] | None = None

    def __call__(self, draw: Values, kernel: Any) -> Values:
        """`kernel` has the bounds of the discrete variables, and is None if there are none."""
        if not self._observed:
            raise ArgumentError("model has no observed variables, and so no likelihood.")
        names = [x.name for x in self._free]
        if not isinstance(draw, dict) or set(names) - draw.keys():
            raise ArgumentError(
                f"The draws must hold every free variable: {names}. Sample without track=."
            )
        function = self._function = self._function or self._translated(draw)

        def parts(values: Values) -> tuple[Array, Values]:
            terms = function({x.name: jnp.asarray(values[x.name], x.dtype) for x in self._free})
            return terms.pop(PRIOR), terms

        return summed_log_likelihood(parts, draw, kernel) if kernel else parts(draw)[1]

    def _translated(self, draw: Values) -> Callable[[Values], Values]:
        import pytensor
        from pymc.logprob import transformed_conditional_logp
        from pymc.logprob.utils import replace_rvs_by_values
        from pytensor.graph import clone_replace

        inputs = [x.type(name=x.name) for x in self._free]
        values = dict(zip(self._free, inputs, strict=True)) | self._observed
        with pytensor.config.change_flags(cxx=""), jax.core.eval_context():
            terms = transformed_conditional_logp(
                [*self._observed, *self._free], rvs_to_values=values, rvs_to_transforms={}
            )
            terms += replace_rvs_by_values(self._potentials, rvs_to_values=values)
            count = len(self._observed)
            outputs: list[Any] = [*terms[:count], sum(x.sum() for x in terms[count:])]
            data = [(x, x.type.make_constant(value)) for x, value in self._data.items()]
            names = [*(x.name for x in self._observed), PRIOR]
            named = dict(zip(names, clone_replace(outputs, data), strict=True))
            example = {x.name: np.zeros(np.shape(draw[x.name]), x.dtype) for x in inputs}
            # A check of all the parameters at once would tie every observation to every label.
            return jax_function(inputs, example, named, False)
