"""A PyMC model's graphs as they were when it was read, from which other functions can be made."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from mcjax.errors import ArgumentError
from mcjax.interop.pymc_graph import Values, jax_function

PRIOR = "the log prior"
LOGDENSITY = "the log-density"


@dataclass(frozen=True, eq=False)
class Source:
    """The variables of a model, and the values that its shared data had.

    Attributes:
        values, transforms: of each free or observed variable.
        data: the value of each shared array.
        containers: the model's `pm.Data`, by name.
    """

    free: list[Any]
    observed: list[Any]
    potentials: list[Any]
    deterministics: list[Any]
    values: dict[Any, Any]
    transforms: dict[Any, Any]
    data: dict[Any, Any]
    containers: dict[str, Any]
    check_bounds: bool

    @classmethod
    def of(cls, model: Any) -> "Source":
        """It copies no graph and no array, as `pm.set_data` replaces an array whole."""
        from pytensor.compile import SharedVariable
        from pytensor.graph import graph_inputs
        from pytensor.tensor.random.type import RandomType

        kinds = model.free_RVs, model.observed_RVs, model.potentials, model.deterministics
        roots = [*(x for kind in kinds for x in kind), *model.rvs_to_values.values()]
        shared = [x for x in graph_inputs(roots) if isinstance(x, SharedVariable)]
        data = {x: x.get_value(borrow=True) for x in shared if not isinstance(x.type, RandomType)}
        free, observed, potentials, deterministics = map(list, kinds)
        return cls(
            free=free,
            observed=observed,
            potentials=potentials,
            deterministics=deterministics,
            values=dict(model.rvs_to_values),
            transforms=dict(model.rvs_to_transforms),
            data=data,
            containers={x.name: x for x in model.data_vars},
            check_bounds=model.check_bounds,
        )

    @property
    def replaceable(self) -> dict[str, Any]:
        """What a data set may give other values: the containers and the observed variables."""
        return self.containers | {x.name: x for x in self.observed}

    def observed_names(self) -> list[str]:
        if not self.observed:
            raise ArgumentError("model has no observed variables. Give one its data, as observed=.")
        return [x.name for x in self.observed]

    def untransformed(self) -> "Source":
        """The same model as a function of a draw, which has each free variable under its name."""
        inputs = {x: x.type(name=x.name) for x in self.free}
        return replace(self, values=self.values | inputs, transforms={})

    def example_draw(self, draw: Values) -> Values:
        """Zeros for the free variables, in their own types and the shapes that `draw` has."""
        return {x.name: np.zeros(np.shape(draw[x.name]), x.dtype) for x in self.free}

    def without_checks(self) -> "Source":
        """For summing labels out. A check of all parameters would tie each term to every label."""
        return replace(self, check_bounds=False)

    def prior(self, init: Values) -> Callable[[Values], Values]:
        """From a position to the terms of each free variable."""
        terms = self._terms(self.values)
        return self._function({x.name: terms[x] for x in self.free}, init, {})

    def split(self, init: Values, names: Collection[str]) -> Callable[[Values], tuple[Any, Values]]:
        """From a position to the terms of these observed variables, and the sum of all others."""
        terms = self._terms(self.values)
        outputs = {x.name: terms.pop(x) for x in self.observed if x.name in names}
        function = self._function({PRIOR: _total(terms)} | outputs, init, {})

        def split(position: Values) -> tuple[Any, Values]:
            found = function(position)
            return found.pop(PRIOR), found

        return split

    def with_inputs(self, init: Values, shapes: dict[str, tuple[int, ...]]) -> tuple[Any, Any]:
        """The log-density and the recorded variables, as functions of a position and a data set.

        Both take one dict. The second is None if the data set has no effect on what is recorded.
        """
        from pymc.logprob.utils import replace_rvs_by_values
        from pytensor.graph import ancestors

        inputs = {
            self.replaceable[name]: _input(self.replaceable[name], x) for name, x in shapes.items()
        }
        example = init | {input_name(name): np.broadcast_to(0, x) for name, x in shapes.items()}
        values = self.values | {x: new for x, new in inputs.items() if x in self.values}
        logdensity = self._function({LOGDENSITY: _total(self._terms(values))}, example, inputs)
        variables = [*self.free, *self.deterministics]
        graphs = replace_rvs_by_values(
            variables, rvs_to_values=values, rvs_to_transforms=self.transforms
        )
        if set(ancestors(graphs)).isdisjoint([*inputs, *inputs.values()]):
            return logdensity, None
        recorded = {x.name: graph for x, graph in zip(variables, graphs, strict=True)}
        return logdensity, self._function(recorded, example, inputs)

    def bounding(self) -> list[str]:
        """The replaceable data that a discrete free variable reads, and may take its range from."""
        from pytensor.graph import ancestors

        discrete = [x for x in self.free if np.dtype(x.dtype).kind != "f"]
        parameters = [parameter for x in discrete for parameter in x.owner.inputs]
        upstream = set(ancestors(parameters, blockers=self.free))
        return [name for name, x in self.replaceable.items() if x in upstream]

    def constants(self) -> dict[Any, Any]:
        """A constant to stand for each shared array."""
        return {x: x.type.make_constant(value) for x, value in self.data.items()}

    def _terms(self, values: dict[Any, Any]) -> dict[Any, Any]:
        """The elementwise log-density of each variable and potential, given their `values`."""
        from pymc.logprob.basic import transformed_conditional_logp
        from pymc.logprob.utils import replace_rvs_by_values

        variables = [*self.free, *self.observed]
        maps: dict[str, Any] = {"rvs_to_values": values, "rvs_to_transforms": self.transforms}
        terms = transformed_conditional_logp(variables, **maps)
        terms += replace_rvs_by_values(self.potentials, **maps) if self.potentials else []
        return dict(zip([*variables, *self.potentials], terms, strict=True))

    def _function(self, outputs: Values, example: Values, inputs: dict[Any, Any]) -> Any:
        """`outputs` in JAX. `inputs` has a new variable for each that a data set replaces."""
        import pytensor
        from pytensor.graph import clone_replace

        shared = {x: x.type.filter_variable(new) for x, new in inputs.items() if x in self.data}
        graphs = clone_replace([*outputs.values()], self.constants() | shared, rebuild_strict=False)
        arguments = [*(self.values[x] for x in self.free), *inputs.values()]
        # This may run under a trace, which must not capture the function's constants.
        with pytensor.config.change_flags(cxx=""), jax.core.eval_context():
            named = dict(zip(outputs, graphs, strict=True))
            return jax_function(arguments, example, named, self.check_bounds)


def input_name(name: str) -> str:
    """The key of a data set's array among the values of a position."""
    return f"{name} in the data set"


def _input(variable: Any, shape: tuple[int, ...]) -> Any:
    """A variable that may take the place of `variable`, with a value of this shape."""
    fixed = variable.type.shape
    if len(shape) != len(fixed) or any(
        x not in (None, y) for x, y in zip(fixed, shape, strict=True)
    ):
        wanted = tuple("any" if x is None else x for x in fixed)
        raise ArgumentError(
            f"A data set has shape {shape} at {variable.name}, where the model needs {wanted}. "
            "Stack the data sets along a new first axis, or pass a list of them."
        )
    return variable.type(input_name(variable.name))


def _total(terms: dict[Any, Any]) -> Any:
    import pytensor.tensor as pt

    sums = [pt.as_tensor(x.sum(), allow_xtensor_conversion=True) for x in terms.values()]
    return pt.add(*sums) if len(sums) > 1 else sums[0]
