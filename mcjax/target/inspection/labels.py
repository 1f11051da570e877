"""Refuse what labels would have decided, once a parameter has made a plain array of the data.

In xarray, `a * u * v` pairs the axes of `u` and `v` by name. If `a` is a parameter, `a * u` is an
array of JAX, which has no names. So the labels are followed through the operators of the trace.
"""

from typing import Any, NamedTuple

from jax.extend.core import Literal

from mcjax.jaxpr.equations import as_closed, called_jaxpr, inner_jaxprs
from mcjax.target import tables
from mcjax.target.inspection.call_site import call_site
from mcjax.target.inspection.doubts import doubt
from mcjax.target.inspection.traced import Traced
from mcjax.target.tables import LabelledAxis
from mcjax.target.user_code import Fault, function_name

_OPERATORS = {
    *("add", "sub", "mul", "div", "rem", "pow", "integer_pow", "square", "neg", "abs"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not"),
    *("convert_element_type", "select_n"),
}
_SCALINGS = {"mul", "div", "neg", "convert_element_type"}
_REDUCTIONS = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "argmax", "argmin"}
# Applied to each column and then to the results, these methods give what they do for all entries.
_REPEATABLE = ("mean", "sum", "prod", "max", "min")
_OTHER = "other"
# These libraries divide by n - 1 in `std` and `var`.
_UNBIASED = {"pandas", "polars", "narwhals"}


class AmbiguousSpread(Fault):
    """`std` or `var` was called with no `ddof` on an array that stands for a series."""

    def __init__(self, method: str, name: str, library: str) -> None:
        super().__init__(_divisors(method, name, library))


class _Labelled(NamedTuple):
    """What the library would know of a value.

    Attributes:
        axes: one for each of the value's own.
        is_frame: whether it would be a data frame.
        total: if it is one number for a whole frame, where the library has one for each column,
            the method that made it. It is `_OTHER` if no further call would make the two agree.
    """

    library: str
    axes: tuple[LabelledAxis, ...]
    is_frame: bool = False
    total: str | None = None


def check_labels(jaxpr: Any, marked: dict[str, Any]) -> None:
    """`marked` has the user's objects, by the names that `Watch.mark` gave them in the trace."""
    if marked:
        _follow(jaxpr, [None] * len(jaxpr.invars), marked, ())


def check_divisors(traced: Traced) -> None:
    """Refuse `.std()` and `.var()` of a series that a function of JAX has made an array of."""
    for found in traced.find({"jit"}):
        if (method := _spread_method(found.path)) and found.equation.invars:
            inputs = [traced.inputs[i] for i in found.sources(0)]
            series = [x.name for x in inputs if x.is_series]
            if series and all(x.value is not None for x in inputs):
                raise AmbiguousSpread(method, str(series[0]), "pandas")


def _follow(jaxpr: Any, inputs: list[Any], marked: dict[str, Any], outer: Any) -> list[Any]:
    known: dict[Any, Any] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[Any]:
        return [None if isinstance(v, Literal) else known.get(v) for v in variables]

    for equation in jaxpr.eqns:
        path, operands = (*outer, equation), read(equation.invars)
        first = operands[0] if operands else None
        if first and first.library in _UNBIASED and (method := _spread_method(path)):
            # It may be meant for the array that it is called on, as it is made from a parameter.
            text = _divisors(method, f"a value{_place(path)}", first.library)
            doubt("Read as arrays", f"{function_name.get()} {text}")
            continue
        if (called := called_jaxpr(equation)) is not None:
            results = _follow(as_closed(called).jaxpr, operands, marked, path)
            known.update(zip(equation.outvars, results, strict=True))
        elif equation.primitive.name == "name" and equation.params["name"] in marked:
            known[equation.outvars[0]] = _of_object(marked[equation.params["name"]], equation)
        elif any(operands) and equation.outvars:
            known[equation.outvars[0]] = _result(path, [x for x in operands if x])
        if called is None:
            for inner in inner_jaxprs(equation):
                _follow(inner, [None] * len(inner.invars), marked, path)
    return read(jaxpr.outvars)


def _of_object(own: Any, equation: Any) -> _Labelled:
    axes = tables.axes_of(own) or (LabelledAxis(),) * equation.outvars[0].aval.ndim
    return _Labelled(str(tables.library_of(own)), axes, tables.column_names(own) is not None)


def _result(path: tuple[Any, ...], operands: list[_Labelled]) -> _Labelled | None:
    equation, first = path[-1], operands[0]
    name, params, rank = equation.primitive.name, equation.params, equation.outvars[0].aval.ndim
    if name in _OPERATORS:
        return _paired(path, operands, rank)
    if name == "transpose":
        return first._replace(axes=tuple(first.axes[i] for i in params["permutation"]))
    if name == "broadcast_in_dim" and first.axes:
        places = dict(zip(params["broadcast_dimensions"], first.axes, strict=True))
        # Broadcasting adds axes in front. Any other is the user's own doing, as in `x[:, None]`.
        is_implicit = min(places) == rank - len(places)
        axes = tuple(places.get(i, LabelledAxis()) for i in range(rank))
        return first._replace(axes=axes) if is_implicit and _is_operator(path) else None
    is_reduced = name in _REDUCTIONS and not rank and (first.is_frame or first.total)
    if is_reduced and _is_method(path) and "axis" not in _keywords(path):
        # A log-density is one number, so a reduction is taken to be meant for all entries, until
        # its result is used as if it had columns.
        method = _reducing_method(path)
        if first.is_frame:
            return _Labelled(first.library, (), total=method)
        if method == _OTHER or method != first.total:
            raise _by_column(path)
    return None


def _paired(path: tuple[Any, ...], operands: list[_Labelled], rank: int) -> _Labelled | None:
    if totals := [x for x in operands if x.total]:
        if any(x.is_frame for x in operands):
            raise _by_column(path)
        name, (total, *others) = path[-1].primitive.name, totals
        if rank or name in ("add", "sub"):
            return None
        is_scaled = name in _SCALINGS and total.total in ("sum", "mean") and not others
        return total if is_scaled else total._replace(total=_OTHER)
    whole = [x for x in operands if len(x.axes) == rank]
    if not whole:
        return None
    axes = []
    for first, *others in zip(*(x.axes for x in whole), strict=True):
        for other in others:
            if None not in (first.name, other.name) and first.name != other.name:
                raise _by_position(path, f"the dim {first.name!r} with the dim {other.name!r}")
            if first.is_shuffle_of(other):
                raise _by_position(path, "values whose labels are in different orders")
        axes.append(next((x for x in (first, *others) if _is_known(x)), first))
    return _Labelled(whole[0].library, tuple(axes), any(x.is_frame for x in whole))


def _is_known(axis: LabelledAxis) -> bool:
    return axis.name is not None or axis.labels is not None


def _spread_method(path: tuple[Any, ...]) -> str | None:
    """The name of the method, if this is a call of `.std()` or `.var()` with no divisor."""
    method = str(path[-1].params.get("name")).lstrip("_")
    is_spread = path[-1].primitive.name == "jit" and method in ("std", "var") and _is_method(path)
    return method if is_spread and not _keywords(path) & {"ddof", "correction"} else None


def _reducing_method(path: tuple[Any, ...]) -> str:
    site = call_site(path)
    return next((x for x in _REPEATABLE if site and f"_{x}" in site.entered), _OTHER)


def _is_method(path: tuple[Any, ...]) -> bool:
    # JAX forwards a method of an array through a function of its own, named `meth`.
    site = call_site(path)
    return site is not None and any(name.endswith(".meth") for name in site.entered)


def _is_operator(path: tuple[Any, ...]) -> bool:
    site = call_site(path)
    return site is None or not any("getitem" in name for name in site.entered)


def _keywords(path: tuple[Any, ...]) -> set[str]:
    site = call_site(path)
    return site.keywords if site else set()


def _place(path: tuple[Any, ...]) -> str:
    site = call_site(path)
    return f" ({site.place})" if site else ""


def _divisors(method: str, name: str, library: str) -> str:
    return (
        f"calls .{method}() on {name}, which came from {library} and is now an array. There "
        f"it divides by n - 1, and here by n. Write .{method}(ddof=1) for the first, or "
        f".{method}(ddof=0) for the second."
    )


def _by_position(path: tuple[Any, ...], what: str) -> Fault:
    return Fault(
        f"pairs {what}{_place(path)}. Their library would pair them by label, but what is computed "
        "from a parameter is a plain array, which is paired by position. Combine the data with "
        "each other first, as in a * (u * v), or give them one order before the call. If the "
        "positions are what you mean, use .to_numpy() of each."
    )


def _by_column(path: tuple[Any, ...]) -> Fault:
    return Fault(
        f"reduces a data frame that was combined with a parameter{_place(path)}. That is a plain "
        "array, whose .mean(), .sum() and the like give one number, where a data frame's give one "
        "for each column. Write axis=0 for the columns, or axis=None for one number."
    )
