"""A PyTensor graph as a JAX function."""

import functools
import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._util.threads import under_global_settings
from mcjax.errors import DensityError
from mcjax.interop.pymc_operations import translate

Values = dict[str, Any]


def jax_function(
    inputs: Sequence[Any], example: Values, outputs: Mapping[str, Any], check_bounds: bool
) -> Callable[[Values], Values]:
    """`outputs` as a function of `inputs`, both by name. Shared data keep their present values.

    Args:
        inputs: PyTensor variables.
        example: a value for each input, which fixes its shape.
        outputs: PyTensor variables.
        check_bounds: whether an invalid parameter makes a log-density -inf, as in PyMC.
    """
    backend = _import_backend()
    from pytensor.compile.mode import JAX
    from pytensor.link.utils import fgraph_to_python

    graph = _frozen(inputs, example, [_as_tensor(x) for x in outputs.values()])
    # PyMC's formulas rely on PyTensor's rewrites for their stability, as in log(sigmoid(x)).
    checks = "check_parameter_to_ninf_switch" if check_bounds else "remove_check_parameter"
    JAX.including(f"local_{checks}").optimizer.rewrite(graph)
    _require_no_randomness(graph, list(outputs))
    while len(graph.inputs) > len(inputs):
        graph.remove_input(len(graph.inputs) - 1)
    function = fgraph_to_python(graph, translate, type_conversion_fn=backend.jax_typify)
    names = [x.name for x in inputs]

    def evaluate(values: Values) -> Values:
        results = function(*(jnp.asarray(values[name]) for name in names))
        return dict(zip(outputs, results, strict=True))

    return evaluate


def with_constant_data(outputs: list[Any]) -> list[Any]:
    """A copy of the graph of `outputs`, with each shared array replaced by its value."""
    from pytensor.compile import SharedVariable
    from pytensor.graph import clone_replace, graph_inputs

    # With a constant generator, PyTensor would put one draw in the place of a random variable.
    fixed = set(graph_inputs(outputs)) - set(_generators(outputs))
    shared = [x for x in fixed if isinstance(x, SharedVariable)]
    return clone_replace(outputs, [(x, x.type.make_constant(x.get_value())) for x in shared])


@functools.cache
def _import_backend() -> Any:
    """Import PyTensor's JAX backend, and undo its change to JAX's global precision."""
    before = under_global_settings(lambda: jax.config.jax_enable_x64)
    try:
        return importlib.import_module("pytensor.link.jax.dispatch")
    finally:
        jax.config.update("jax_enable_x64", before)


def _as_tensor(variable: Any) -> Any:
    """A variable without the named dimensions that `pymc.dims` gives it."""
    return variable.values if hasattr(variable.type, "dims") else variable


def _frozen(inputs: Sequence[Any], example: Values, outputs: list[Any]) -> Any:
    """A copy of the graph in which all data and shapes are constants, as JAX needs of shapes."""
    import pytensor.tensor as pt
    from pytensor.graph import FunctionGraph, clone_replace

    shaped = [pt.TensorType(x.dtype, np.shape(example[x.name]))(x.name) for x in inputs]
    replacements = {x: x.type.filter_variable(new) for x, new in zip(inputs, shaped, strict=True)}
    outputs = clone_replace(with_constant_data(outputs), replacements, rebuild_strict=False)
    return FunctionGraph([*shaped, *_generators(outputs)], outputs, clone=True)


def _require_no_randomness(graph: Any, names: list[str]) -> None:
    """Rewriting has removed the draws of which only the shape was used, so any other is a fault."""
    for name, output in zip(names, graph.outputs, strict=True):
        if _generators([output]):
            raise DensityError(
                f"In this model, {name} is random even when all free variables are given. Give "
                "each .dist() in it a name in the model, and do without Minibatch and Simulator."
            )


def _generators(outputs: list[Any]) -> list[Any]:
    from pytensor.graph import graph_inputs
    from pytensor.tensor.random.type import RandomType

    return [x for x in graph_inputs(outputs) if isinstance(x.type, RandomType)]
