"""Read a jaxpr, or run it one equation at a time with a say in how each is applied."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Given an equation and the values of its inputs, the values of its outputs.
Rule = Callable[..., Sequence[Any]]

# The primitives that combine several arrays element by element.
ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "clamp", "select_n"),
    *("and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge"),
}
# What is replayed is never differentiated again, so a custom derivative is just a call.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def replay(
    closed: Any, args: Sequence[Any], rule: Rule, enters: Callable[[list[Any]], bool] | None = None
) -> list[Any]:
    """The outputs of a closed jaxpr.

    `rule` sees the equations inside calls in place of the calls: of all, or of those whose inputs
    `enters` accepts.
    """
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        inputs, called = read(equation.invars), _CALLS.get(equation.primitive.name)
        if called and (enters is None or enters(inputs)):
            outputs: Any = replay(equation.params[called], inputs, rule)
        else:
            outputs = rule(equation, *inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def as_written(equation: Any, *inputs: Any) -> Sequence[Any]:
    """The rule that changes nothing."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def primitives(jaxpr: Any) -> set[str]:
    """The names of all that a jaxpr applies, at any depth."""
    inner = (primitives(x) for equation in jaxpr.eqns for x in inner_jaxprs(equation))
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*inner)


def inner_jaxprs(equation: Any) -> list[Any]:
    values = [x for v in equation.params.values() for x in (v if isinstance(v, tuple) else (v,))]
    found = [value for value in values if isinstance(value, Jaxpr | ClosedJaxpr)]
    return [value.jaxpr if isinstance(value, ClosedJaxpr) else value for value in found]
