"""Trace a user's function, and run every check on the trace."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from mcjax.jaxpr.cost import unused_inputs
from mcjax.jaxpr.tracing import trace
from mcjax.target.inspection import randomness
from mcjax.target.inspection.doubts import stepping_aside
from mcjax.target.inspection.indices import check_indices
from mcjax.target.inspection.labels import check_divisors
from mcjax.target.inspection.overflow import check_narrowing, check_overflow
from mcjax.target.inspection.rounding import check_rounding
from mcjax.target.inspection.traced import Input, Traced, is_key


class Inspection:
    """One trace of `call(function, args, arrays)`, made at once. `check` then judges it.

    The arrays in `args` vary. `arrays` stand for the `known` ones of the user's data.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        call: Callable[[Callable[..., Any], Sequence[Any], list[Any]], Any],
        arrays: list[Any],
        known: list[Input],
    ) -> None:
        self._function, self._call, self._arrays = function, call, arrays
        self._leaves = jax.tree.leaves(args)
        self._tree: Any = jax.tree.structure(args)
        self._varying = [x for x in self._leaves if _varies(x)]
        before = randomness.global_state()
        self.closed = self._trace(function)
        self._drew_globally = randomness.global_state() != before
        self._inputs = [Input()] * len(self._varying) + known
        self.traced = Traced.of(self.closed, self._inputs)
        if any(x.is_series for x in known):
            with stepping_aside():
                check_divisors(self.traced)

    def check(self) -> None:
        own = self._check_randomness, self._check_narrowing
        for check in *own, check_overflow, check_rounding, check_indices:
            with stepping_aside():
                check(self.traced)

    def _check_narrowing(self, _: Traced) -> None:
        check_narrowing(self.closed, lambda: self._trace(self._function))

    def _check_randomness(self, traced: Traced) -> None:
        flags = zip(self._varying, unused_inputs(traced.jaxpr), strict=False)
        unused_keys = [is_unused for x, is_unused in flags if is_key(x)]
        ignores_key = bool(unused_keys) and all(unused_keys)
        if ignores_key:
            randomness.doubt_fixed_key(traced.jaxpr)
        function, first = self._function, self.closed
        if isinstance(function, jax.stages.Wrapped):
            # JAX remembers the trace of a jitted function, so the function inside is asked.
            function = getattr(function, "__wrapped__", function)
            first = self._trace(function)
        is_suspect = ignores_key or self._drew_globally
        randomness.check_repeatable(first, lambda: self._trace(function), self._inputs, is_suspect)

    def _trace(self, function: Callable[..., Any]) -> Any:
        def evaluate(varying: list[Any], arrays: list[Any]) -> list[Any]:
            rest = iter(varying)
            args = self._tree.unflatten([next(rest) if _varies(x) else x for x in self._leaves])
            outputs = jax.tree.leaves(self._call(function, args, arrays))
            return [x for x in outputs if _is_numbers(x)]

        return trace(evaluate, self._varying, self._arrays)[0]


def _varies(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray)


def _is_numbers(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biuf"
    return isinstance(leaf, jax.Array | float | int)
