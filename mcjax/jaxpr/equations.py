"""Read a jaxpr, or run it one equation at a time with a say in how each is applied."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Given an equation and the values of its inputs, the values of its outputs.
Rule = Callable[..., Sequence[Any]]

# The primitives that combine several arrays element by element.
ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "clamp", "select_n"),
    *("and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge"),
}
# These and those above are arithmetic that XLA compiles itself, with no library, sort or scatter.
PLAIN = ELEMENTWISE | {
    *("abs", "neg", "sign", "not", "floor", "is_finite", "square", "integer_pow", "sqrt", "rsqrt"),
    *("one_minus_square", "exp2", "tan", "atan", "atan2", "polynomial", "bitcast_convert_type"),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "sinh", "cosh", "sin", "cos"),
    *("erf", "erfc", "lgamma", "digamma", "convert_element_type", "stop_gradient", "copy"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "iota", "pad", "split"),
    *("slice", "dynamic_slice", "concatenate", "stack", "unstack", "dot_general"),
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
    *("scan", "jit", "closed_call", "custom_jvp_call"),
}
# Each element of their output depends only on the same element of each input.
POINTWISE = ELEMENTWISE | {
    *("abs", "neg", "sign", "not", "floor", "ceil", "round", "is_finite", "square", "integer_pow"),
    *("sqrt", "rsqrt", "cbrt", "one_minus_square", "exp", "exp2", "expm1", "log", "log1p"),
    *("logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma"),
    *("igamma", "igammac", "regularized_incomplete_beta", "bessel_i0e", "bessel_i1e", "polynomial"),
    *("sinpi", "cospi", "tanpi", "log2", "zeta", "reduce_precision", "bitcast_convert_type"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic", "fma", "fmuladd", "stage"),
    *("nextafter", "convert_element_type", "stop_gradient", "copy", "device_put"),
}
# All that the rewrites understand: pure functions of arrays, which `vmap` applies to each slice.
_UNDERSTOOD = {
    *PLAIN,
    *POINTWISE,
    *("igamma_grad_a", "real", "imag", "complex", "conj", "tile"),
    *("reduce_prod", "argmax", "argmin", "cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"),
    *("gather", "scatter", "scatter-add", "dynamic_update_slice", "sort", "top_k"),
    *("cholesky", "triangular_solve", "lu", "lu_pivots_to_permutation", "custom_linear_solve"),
    *("eigh", "qr", "svd", "fft", "conv_general_dilated", "empty", "empty2"),
    *("random_seed", "random_wrap", "random_unwrap", "random_split", "random_fold_in"),
    *("random_bits", "optimization_barrier"),
    *("cond", "while", "remat2", "custom_vjp_call"),
}
# What is replayed is never differentiated again, so a custom derivative is just a call.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def is_understood(jaxpr: Any) -> bool:
    """Whether `jaxpr` has no effects, and only primitives that the rewrites know.

    Another primitive may have a rule of its own under `vmap`, as those of equinox and of sparse
    matrices do.
    """
    return not jaxpr.effects and primitives(jaxpr) <= _UNDERSTOOD


def if_understood(jaxpr: Any, rewrite: Callable[[], Any], plain: Callable[[], Any]) -> Any:
    """`rewrite()`, or `plain()` if `jaxpr` is not understood or the rewrite fails.

    A failed rewrite leaves only unused equations behind, which JAX removes.
    """
    if is_understood(jaxpr):
        with suppress(Exception):
            return rewrite()
    return plain()


def replay(
    closed: Any, args: Sequence[Any], rule: Rule, enters: Callable[..., bool] | None = None
) -> list[Any]:
    """The outputs of a closed jaxpr.

    `rule` sees the equations inside calls in place of the calls: of all, or of those that `enters`
    accepts, given the call's equation and its inputs.
    """
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        inputs, called = read(equation.invars), _CALLS.get(equation.primitive.name)
        if called and (enters is None or enters(equation, *inputs)):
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
    return {equation.primitive.name for equation in all_equations(jaxpr)}


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner)


def inner_jaxprs(equation: Any) -> list[Any]:
    values = [x for v in equation.params.values() for x in (v if isinstance(v, tuple) else (v,))]
    found = [value for value in values if isinstance(value, Jaxpr | ClosedJaxpr)]
    return [value.jaxpr if isinstance(value, ClosedJaxpr) else value for value in found]
