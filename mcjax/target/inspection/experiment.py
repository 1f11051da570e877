"""Find out whether a doubtful value matters: change it, and see whether the result changes.

Padding and missing values can be masked in endless ways, so no rule could recognise them all.
An experiment costs a compilation, and is made only once something doubtful has been found.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from mcjax.jaxpr.equations import as_written, called_jaxpr, replay, scan_sizes
from mcjax.jaxpr.program import Program
from mcjax.target.inspection.traced import Found, Traced

# Given a variant's number, an equation and its inputs, its outputs. Variant 0 changes nothing.
Change = Callable[..., Sequence[Any]]
# The varying inputs are drawn from each of these ranges in turn, as a support is not known here.
RANGES = (0.1, 0.9), (0.01, 0.2), (1, 3), (-1, 1), (-3, -1), (10, 100), (100, 10_000)


class Experiment:
    """Evaluates a trace at a few points, with `change` in place of the `doubtful` equations."""

    def __init__(
        self, traced: Traced, doubtful: Sequence[Found] = (), change: Change = as_written
    ) -> None:
        self._traced, self._change = traced, change
        paths = [tuple(map(id, found.path)) for found in doubtful]
        self._doubtful = set(paths)
        self._holders = {path[:length] for path in paths for length in range(1, len(path))}
        self._program: Program | None = None

    def results(self, variant: int, known: Callable[[Any], Any] = lambda x: x) -> np.ndarray | None:
        """The outputs as `(point, data set, number)`, or None if the trace cannot be run here.

        `known` is applied to the data and the constants first.
        """
        rows, count = [], self._traced.num_data_sets
        try:
            # This runs while the caller's own program is being traced, and must stay out of it.
            with jax.core.eval_context():
                for number in range(len(RANGES)):
                    arguments = np.int32(variant), self._inputs(number, known)
                    self._program = self._program or Program(self._evaluate, *arguments)
                    outputs = [
                        np.asarray(x, float).reshape(count, -1) for x in self._program(*arguments)
                    ]
                    rows.append(np.hstack([np.zeros((count, 0)), *outputs], dtype=float))
        except Exception:
            # The function may refuse these made-up points, or use a primitive that cannot be
            # replayed. Neither is a fault of the user's.
            return None
        return np.array(rows)

    def _inputs(self, number: int, known: Callable[[Any], Any]) -> list[Any]:
        rng = np.random.default_rng(number)
        with np.errstate(over="ignore"):
            return [
                _made_up(variable.aval, number, rng)
                if x.value is None
                else known(np.asarray(x.value).astype(variable.aval.dtype, copy=False))
                for x, variable in zip(self._traced.inputs, self._traced.variables, strict=True)
            ]

    def _evaluate(self, variant: Array, inputs: list[Any]) -> list[Any]:
        jaxpr = self._traced.jaxpr
        count = len(jaxpr.constvars)
        return self._replay(variant, (), ClosedJaxpr(jaxpr, inputs[:count]), inputs[count:])

    def _replay(self, variant: Array, outer: tuple[int, ...], jaxpr: Any, args: Any) -> list[Any]:
        def rule(equation: Any, *inputs: Any) -> Sequence[Any]:
            path = (*outer, id(equation))
            if path in self._doubtful:
                return self._change(variant, equation, *inputs)
            if path in self._holders:
                return _rebuilt(equation, inputs, lambda *x: self._replay(variant, path, *x))
            return as_written(equation, *inputs)

        return replay(jaxpr, args, rule, enters=lambda *_: False)


def differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Which of two sets of results are both finite, and yet not the same."""
    return np.isfinite(first) & np.isfinite(second) & (first != second)


def never_finite(results: np.ndarray) -> np.ndarray:
    """For each data set, whether it has no finite result at any point."""
    return ~np.isfinite(results).any((0, 2))


def matters(traced: Traced, doubtful: Sequence[Found], change: Change, num_variants: int) -> bool:
    """Whether any variant of `change`, in place of the `doubtful` equations, alters the result."""
    experiment = Experiment(traced, doubtful, change)
    written = experiment.results(0)
    if written is None:
        return False
    for variant in range(1, num_variants + 1):
        changed = experiment.results(variant)
        if changed is None:
            return False
        if differ(written, changed).any() or (np.isnan(written) & np.isfinite(changed)).any():
            return True
    # With no finite result to compare, nothing has shown that the equations are harmless.
    return bool(written.size and never_finite(written).any())


def _rebuilt(equation: Any, inputs: Sequence[Any], run: Callable[[Any, Any], Any]) -> Any:
    """A call, branch or loop, with `run(jaxpr, inputs)` in place of each jaxpr that it holds."""
    name, params = equation.primitive.name, equation.params
    if (called := called_jaxpr(equation)) is not None:
        return run(called, inputs)
    if name == "cond":
        branches = [lambda x, branch=branch: run(branch, x) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, inputs[1:])
    if name == "while":
        start, stop = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carried: run(params["cond_jaxpr"], [*inputs[:start], *carried])[0],
            lambda carried: run(params["body_jaxpr"], [*inputs[start:stop], *carried]),
            list(inputs[stop:]),
        )
    start, count = scan_sizes(equation)

    def step(carried: list[Any], row: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(params["jaxpr"], [*inputs[:start], *carried, *row])
        return outputs[:count], outputs[count:]

    first, rows = list(inputs[start : start + count]), inputs[start + count :]
    last, stacked = lax.scan(step, first, rows, params["length"], params["reverse"])
    return [*last, *stacked]


def _made_up(aval: Any, number: int, rng: np.random.Generator) -> Any:
    """A value for a varying input. Every other one suits an ordered vector or a covariance."""
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return jax.random.split(jax.random.key(number), aval.shape)
    if not jax.dtypes.issubdtype(aval.dtype, np.inexact):
        return np.asarray(rng.integers(2, size=aval.shape), aval.dtype)
    low, high = RANGES[number]
    values = rng.uniform(low, high, aval.shape)
    if number % 2 == 0 and aval.shape:
        is_square = aval.shape[-2:-1] == aval.shape[-1:]
        values = values * np.eye(aval.shape[-1]) if is_square else np.sort(values)
    return np.asarray(values, aval.dtype)
