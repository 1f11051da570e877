"""One trace of a user's function, and a walk through it that knows what the data decide.

The walk does not use `jaxpr.equations.replay`, which computes every value. It works backwards from
the few values that a check asks for, so that a check costs little however large the data are.
"""

import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from mcjax.jaxpr.cost import needed_variables
from mcjax.jaxpr.equations import as_closed, called_jaxpr, inner_jaxprs, primitives, scan_sizes
from mcjax.target.inspection.numpy_rules import RULES

# A walk visits at most this many steps of a scan, so that its length does not matter.
MAX_STEPS = 16


class Input(NamedTuple):
    """An input of a trace, or a constant that it captured.

    Attributes:
        value: None if it varies, as a position does.
        name: its place in `data`, or None if it is not from there.
        is_series: whether it came from pandas.
        is_stacked: whether its first axis is one of data sets, over which the function is mapped.
    """

    value: Any = None
    name: str | None = None
    is_series: bool = False
    is_stacked: bool = False


class Traced(NamedTuple):
    """A jaxpr, with one `Input` for each of its constants and then for each of its inputs."""

    jaxpr: Any
    inputs: list[Input]

    @classmethod
    def of(cls, closed: Any, inputs: list[Input]) -> "Traced":
        return cls(closed.jaxpr, [Input(concrete(x)) for x in closed.consts] + inputs)

    @property
    def variables(self) -> list[Any]:
        return [*self.jaxpr.constvars, *self.jaxpr.invars]

    @property
    def num_data_sets(self) -> int:
        """If there are several, every output has a first axis for them."""
        pairs = zip(self.inputs, self.variables, strict=True)
        return next((variable.aval.shape[0] for x, variable in pairs if x.is_stacked), 1)

    def unused_names(self) -> set[str]:
        """The arrays of `data` on which the result certainly does not depend."""
        needed, pairs = needed_variables(self.jaxpr), zip(self.inputs, self.variables, strict=True)
        return {x.name for x, variable in pairs if x.name and variable not in needed}

    def find(self, names: Collection[str]) -> Iterator["Found"]:
        """The equations that apply these primitives, at any depth that the walk understands."""
        slots = [_slot(x.value, frozenset([i])) for i, x in enumerate(self.inputs)]
        return _Scope(self.jaxpr, slots).find(frozenset(names), ())


class Found(NamedTuple):
    """An equation, at the end of the `path` of the calls and loops that hold it."""

    path: tuple[Any, ...]
    scope: "_Scope"

    @property
    def equation(self) -> Any:
        return self.path[-1]

    def value(self, number: int) -> np.ndarray | None:
        """The value of one of its inputs, or None unless data and constants decide it."""
        return self.scope.value(self.equation.invars[number])

    def known_term(self, number: int) -> np.ndarray | None:
        """As `value`, but without any single number that is added to it and is not known."""
        return self.scope.known_term(self.equation.invars[number])

    def sources(self, number: int) -> frozenset[int]:
        """The places in `Traced.inputs` of all that one of its inputs may depend on."""
        return self.scope.sources(self.equation.invars[number])


def concrete(value: Any) -> Any:
    """`value` if it is an array of plain numbers that is known now, and otherwise None."""
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array | int | float)
    if not is_array or isinstance(value, jax.core.Tracer):
        return None
    return None if is_key(value) else value


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_integer(variable: Any) -> bool:
    return jax.dtypes.issubdtype(variable.aval.dtype, np.integer)


class _Slot(NamedTuple):
    """What is known of an input of a scope. Both parts are worked out only on demand."""

    value: Callable[[], Any]
    sources: Callable[[], frozenset[int]]


def _slot(value: Any, sources: frozenset[int] = frozenset()) -> _Slot:
    return _Slot(lambda: value, lambda: sources)


class _Scope:
    """The variables of one jaxpr. Values are computed in NumPy, so nothing is compiled."""

    def __init__(self, jaxpr: Any, slots: list[_Slot]) -> None:
        self._jaxpr = jaxpr
        self._slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], slots, strict=True))
        self._makers = {v: equation for equation in jaxpr.eqns for v in equation.outvars}
        self._values: dict[Any, Any] = {}

    def find(self, names: frozenset[str], path: tuple[Any, ...]) -> Iterator[Found]:
        for equation in self._jaxpr.eqns:
            if equation.primitive.name in names:
                yield Found((*path, equation), self)
            if any(names & primitives(inner) for inner in inner_jaxprs(equation)):
                for scope in self._inner_scopes(equation):
                    yield from scope.find(names, (*path, equation))

    def value(self, variable: Any) -> Any:
        if isinstance(variable, Literal):
            return _typed(concrete(variable.val), variable)
        if variable not in self._values:
            slot = self._slots.get(variable)
            try:
                value = _typed(slot.value() if slot else self._compute(variable), variable)
            except Exception:
                # A chain of equations may be too deep, or a primitive of a later JAX may differ.
                value = None
            self._values[variable] = value
        return self._values[variable]

    def known_term(self, variable: Any) -> Any:
        if (value := self.value(variable)) is not None or variable not in self._makers:
            return value
        equation = self._makers[variable]
        if equation.primitive.name not in ("add", "sub"):
            return None
        terms = [x for x in equation.invars if x.aval.size > 1]
        return self.known_term(terms[0]) if len(terms) == 1 else None

    def sources(self, variable: Any) -> frozenset[int]:
        found, seen, pending = frozenset[int](), set(), [variable]
        while pending:
            variable = pending.pop()
            if isinstance(variable, Literal) or variable in seen:
                continue
            seen.add(variable)
            if variable in self._slots:
                found |= self._slots[variable].sources()
            else:
                pending += self._makers[variable].invars
        return found

    def _compute(self, variable: Any) -> Any:
        equation = self._makers[variable]
        name = equation.primitive.name
        if called_jaxpr(equation) is not None:
            (inner,) = self._inner_scopes(equation)
            return inner.value(inner._jaxpr.outvars[equation.outvars.index(variable)])
        if name not in RULES:
            return None
        inputs = []
        for source in equation.invars:
            inputs.append(self.value(source))
            if inputs[-1] is None:
                return None
        with np.errstate(all="ignore"):
            return RULES[name](equation, *inputs)

    def _inner_scopes(self, equation: Any) -> Iterator["_Scope"]:
        name, params = equation.primitive.name, equation.params
        slots = [
            _Slot(functools.partial(self.value, v), functools.partial(self.sources, v))
            for v in equation.invars
        ]
        unknown = _Slot(lambda: None, lambda: frozenset().union(*(x.sources() for x in slots)))
        if (called := called_jaxpr(equation)) is not None:
            yield _enter(called, slots)
        elif name == "cond":
            yield from (_enter(branch, slots[1:]) for branch in params["branches"])
        elif name == "while":
            start, count = params["cond_nconsts"], params["body_nconsts"]
            carried = [unknown] * len(equation.outvars)
            yield _enter(params["body_jaxpr"], slots[start : start + count] + carried)
        elif name == "scan" and params["length"]:
            yield from _scan_scopes(equation, slots, unknown)


def _enter(jaxpr: Any, slots: list[_Slot]) -> _Scope:
    closed = as_closed(jaxpr)
    if len(slots) != len(closed.jaxpr.invars):  # a way of calling that is not understood
        slots = [_slot(None)] * len(closed.jaxpr.invars)
    return _Scope(closed.jaxpr, [_slot(concrete(x)) for x in closed.consts] + slots)


def _typed(value: Any, variable: Any) -> Any:
    with np.errstate(all="ignore"):
        return None if value is None else np.asarray(value).astype(variable.aval.dtype, copy=False)


def _scan_scopes(equation: Any, slots: list[_Slot], unknown: _Slot) -> Iterator[_Scope]:
    """A scan's body at the steps where an index is most likely to be largest or smallest."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    num_constants, num_carried = scan_sizes(equation)
    first_stacked = num_constants + num_carried
    rows = {0, length - 1}
    for variable, slot in zip(equation.invars, slots, strict=True):
        is_labels = variable.aval.shape[:1] == (length,) and is_integer(variable)
        if is_labels and (labels := slot.value()) is not None and labels.size:
            for extreme in labels.argmin(), labels.argmax():
                rows.add(int(np.unravel_index(extreme, labels.shape)[0]))
    counters = zip(body.jaxpr.invars[num_constants:first_stacked], body.jaxpr.outvars, strict=False)
    strides = [_stride(body.jaxpr, before, after) for before, after in counters]

    def counted(slot: _Slot, offset: int) -> _Slot:
        return slot._replace(value=lambda: None if (x := slot.value()) is None else x + offset)

    def row_of(slot: _Slot, row: int) -> _Slot:
        return slot._replace(value=lambda: None if (x := slot.value()) is None else x[row])

    for row in sorted(rows)[-MAX_STEPS:]:
        step = length - 1 - row if equation.params["reverse"] else row
        carried = [
            unknown if stride is None else counted(slot, step * stride)
            for slot, stride in zip(slots[num_constants:first_stacked], strides, strict=True)
        ]
        stacked = [row_of(slot, row) for slot in slots[first_stacked:]]
        yield _enter(body, slots[:num_constants] + carried + stacked)


def _stride(body: Any, before: Any, after: Any) -> Any:
    """What each step adds to a carried value, if that is a fixed number."""
    if after is before:
        return 0
    for equation in body.eqns:
        sign = {"add": 1, "sub": -1}.get(equation.primitive.name)
        if sign and equation.outvars[0] is after:
            left, right = equation.invars
            if left is before and isinstance(right, Literal):
                return sign * np.asarray(right.val).item()
    return None
