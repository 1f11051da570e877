"""Find random numbers that were drawn once, while tracing, and would be reused for ever."""

import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, Literal

from mcjax.jaxpr.cost import needed_equations
from mcjax.jaxpr.equations import inner_jaxprs, primitives
from mcjax.target.inspection.doubts import doubt, stepping_aside
from mcjax.target.inspection.experiment import Experiment
from mcjax.target.inspection.traced import Input, Traced, concrete
from mcjax.target.user_code import Fault, function_name

# Two tosses of a coin agree half the time, so a function under suspicion is traced this often.
NUM_RETRACES = 10
# Results that agree to this share of their size may differ only by a solver's random start.
AGREEMENT = 1e-5


def global_state() -> Any:
    """A value that changes whenever NumPy's or Python's global generator is used."""
    with stepping_aside():
        state = np.random.get_bit_generator().state["state"]
        return random.getstate(), [np.asarray(x).tobytes() for x in state.values()]
    return None


def check_repeatable(
    first: Any, retrace: Callable[[], Any], inputs: list[Input], is_suspect: bool
) -> None:
    """Refuse a function whose traces hold different numbers, or doubt it if their results agree."""
    second = retrace()
    numbers = _numbers(second)
    if not is_suspect and _same(_numbers(first), numbers):
        return
    # The first trace alone may differ for an innocent reason, such as a cache that it filled.
    later = (retrace() for _ in range(NUM_RETRACES))
    other = next((x for x in later if not _same(numbers, _numbers(x))), None)
    if other is None:
        return
    text = (
        "computes with other numbers each time Python runs it, as it does if it calls "
        "numpy.random, random or SciPy's rvs. JAX runs it once and compiles what it saw, so "
        "one draw would be reused for ever. Draw with jax.random from the function's key "
        "argument; if it has none, draw the numbers beforehand and pass them in."
    )
    if not _agree(Traced.of(second, inputs), Traced.of(other, inputs)):
        raise Fault(text)
    doubt("Fixed random numbers", f"{function_name.get()} {text}")


def doubt_fixed_key(jaxpr: Any) -> None:
    """Warn if a function that ignores its own key draws from another, as random features do."""
    if "random_bits" in primitives(jaxpr):
        doubt(
            "Fixed random numbers",
            f"{function_name.get()} ignores its key argument and draws from a fixed key, so it "
            "gives the same draw every time. Pass its own key to jax.random, or draw numbers that "
            "are to stay fixed outside the function.",
        )


def _agree(first: Traced, second: Traced) -> bool:
    a, b = Experiment(first).results(0), Experiment(second).results(0)
    if a is None or b is None or a.shape != b.shape:
        return False
    return bool(np.isfinite(a).any()) and np.allclose(a, b, AGREEMENT, 0, equal_nan=True)


def _numbers(closed: Any) -> list[Any]:
    constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    return list(_numbers_in(closed.jaxpr, constants))


def _numbers_in(jaxpr: Any, constants: dict[Any, Any]) -> Iterator[Any]:
    """All that the result depends on and that a random number could have decided."""

    def values(variables: Any) -> Iterator[Any]:
        return (concrete(v.val if isinstance(v, Literal) else constants.get(v)) for v in variables)

    yield from values(jaxpr.outvars)
    for equation in needed_equations(jaxpr):
        yield equation.primitive.name, equation.params.get("start_indices")
        yield from values(equation.invars)
        yield from inner_jaxprs(equation)


def _same(first: list[Any], second: list[Any]) -> bool:
    def equal(a: Any, b: Any) -> bool:
        if isinstance(a, tuple | None) or isinstance(b, tuple | None):
            return type(a) is type(b) and a == b
        if a is b:  # as the cached trace of a jitted function is
            return True
        if isinstance(a, Jaxpr) or isinstance(b, Jaxpr):
            return type(a) is type(b) and _same([*_numbers_in(a, {})], [*_numbers_in(b, {})])
        return np.asarray(a).tobytes() == np.asarray(b).tobytes()

    return len(first) == len(second) and all(map(equal, first, second))
