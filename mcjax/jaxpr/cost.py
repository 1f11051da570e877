"""Estimate what a function costs from its trace, so that no plan has to read a clock."""

import math
from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple

from jax.extend.core import Literal
from jax.ref import AbstractRef

from mcjax.jaxpr.equations import all_equations, inner_jaxprs

# Rough costs for each element, against an addition's.
_TRANSCENDENTAL = {"exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "pow"}
_SPECIAL = {"lgamma", "digamma", "erf", "erfc", "erf_inv", "igamma", "igammac"}
_COSTLY = _TRANSCENDENTAL | _SPECIAL
_FACTORISATIONS = {"cholesky", "triangular_solve", "lu", "qr", "eigh", "svd"}
_UNKNOWN_TRIP_COUNT = 20
# The name of the `jit` around a black box. A trace cannot show its work, which is taken to be a few
# tenths of a millisecond's, so that a run has few chains and returns often to the driver.
BLACK_BOX, _BLACK_BOX_WORK = "mcjax_black_box", 1e6
# A `jit` around other foreign code may state its work, as a whole number after this prefix.
STATED_WORK = "mcjax_work_"


class Cost(NamedTuple):
    """What one evaluation takes.

    Attributes:
        work: in additions, of which a core does a few in a nanosecond.
        largest: the size of the largest array that it makes.
        shared: the size of the largest matrix that it multiplies by.
        has_loop: whether it has a `scan` or a `while_loop`.
        length: the operations in its trace.
        gathered: the size of the largest array that it looks up by index.
    """

    work: float
    largest: int
    shared: int
    has_loop: bool
    length: int
    gathered: int


def estimate_cost(jaxpr: Any, varying: list[bool]) -> Cost:
    """The cost of the part of `jaxpr` that depends on the inputs marked `varying`."""
    live = {variable for variable, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    work, largest, shared, has_loop, length, gathered = 0.0, 1, 0, False, 0, 0
    for equation in jaxpr.eqns:
        if live.isdisjoint(_variables(equation.invars)):
            continue
        live.update(equation.outvars)
        live.update(v for v in _variables(equation.invars) if isinstance(v.aval, AbstractRef))
        name = equation.primitive.name
        size = max(map(_size, equation.outvars), default=0)
        largest = max(largest, size)
        repeats = _UNKNOWN_TRIP_COUNT if name == "while" else equation.params.get("length", 1)
        inner = [estimate_cost(x, [True] * len(x.invars)) for x in inner_jaxprs(equation)]
        length += sum(cost.length for cost in inner) or 1
        gathered = max(gathered, size * (name == "gather"), *(cost.gathered for cost in inner))
        if equation.params.get("name") == BLACK_BOX:
            work += _BLACK_BOX_WORK
        elif str(equation.params.get("name")).startswith(STATED_WORK):
            work += int(equation.params["name"].removeprefix(STATED_WORK))
        elif inner:
            has_loop |= name in ("scan", "while") or any(cost.has_loop for cost in inner)
            work += repeats * sum(cost.work for cost in inner)
            largest = max(largest, *(cost.largest for cost in inner))
            shared = max(shared, *(cost.shared for cost in inner))
        elif name == "dot_general":
            (contracted, _), _ = equation.params["dimension_numbers"]
            work += size * math.prod(equation.invars[0].aval.shape[i] for i in contracted) / 4
            shared = max(shared, *map(_size, equation.invars))
        elif name in _FACTORISATIONS:
            work += size**1.5
        else:
            work += size * (30 if name in _SPECIAL else 8 if name in _TRANSCENDENTAL else 1)
    return Cost(work, largest, shared, has_loop, length, gathered)


def count_costly(jaxpr: Any) -> int:
    """The values that all costly functions in `jaxpr` give, at any depth."""
    return sum(_size(x.outvars[0]) for x in all_equations(jaxpr) if x.primitive.name in _COSTLY)


def costly_values(jaxpr: Any) -> Iterator[tuple[Any, int]]:
    """The equations that apply a costly function to what the inputs give, each with its size."""
    varying = varying_variables(jaxpr)
    for equation in jaxpr.eqns:
        if equation.primitive.name in _COSTLY and equation.outvars[0] in varying:
            yield equation, _size(equation.outvars[0])


def varying_variables(jaxpr: Any, flags: list[bool] | None = None) -> set[Any]:
    """The variables of `jaxpr` that may depend on its inputs, or on those that are flagged."""
    varying = set(jaxpr.invars if flags is None else compress(jaxpr.invars, flags))
    for equation in jaxpr.eqns:
        if not varying.isdisjoint(_variables(equation.invars)):
            varying.update(equation.outvars)
    return varying


def unused_inputs(jaxpr: Any) -> list[bool]:
    """Which inputs of `jaxpr` its outputs certainly do not depend on."""
    needed = needed_variables(jaxpr)
    return [variable not in needed for variable in jaxpr.invars]


def needed_variables(jaxpr: Any, outputs: list[Any] | None = None) -> set[Any]:
    """The variables of `jaxpr` that its outputs, or only some `outputs`, may depend on."""
    needed = set(_variables(jaxpr.outvars if outputs is None else outputs))
    for equation in reversed(jaxpr.eqns):
        # A write to a mutable array reaches the result through no output of its own.
        if equation.effects or needed.intersection(equation.outvars):
            needed.update(_variables(equation.invars))
    return needed


def needed_equations(jaxpr: Any, outputs: list[Any] | None = None) -> list[Any]:
    needed = needed_variables(jaxpr, outputs)
    return [x for x in jaxpr.eqns if x.effects or needed.intersection(x.outvars)]


def without_dead_code(jaxpr: Any, outputs: list[Any] | None = None) -> Any:
    """`jaxpr` with only the equations that its outputs need, or some of them: what XLA will run."""
    outvars = jaxpr.outvars if outputs is None else outputs
    return jaxpr.replace(eqns=needed_equations(jaxpr, outputs), outvars=outvars)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))
