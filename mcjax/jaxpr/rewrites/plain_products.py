"""Ask a CPU for no precision in products, as it has full precision anyway.

mcjax traces products with the highest precision, which an accelerator needs. XLA takes that as a
reason to add up a matrix times a vector term by term, which is about ten times slower.
"""

from typing import Any

from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr

_HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST


def with_plain_products(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` with the default precision in place of the highest, at any depth."""
    # A jaxpr that is called in several places must stay one object, or it is lowered for each.
    done: dict[int, Any] = {}

    def rewritten(value: Any) -> Any:
        if type(value) is tuple:
            parts = tuple(map(rewritten, value))
            return value if _are_same(parts, value) else parts
        if isinstance(value, Jaxpr | ClosedJaxpr) and id(value) not in done:
            done[id(value)] = with_new_equations(value)
        return done.get(id(value), value)

    def with_new_equations(owner: Any) -> Any:
        inner = owner.jaxpr if isinstance(owner, ClosedJaxpr) else owner
        equations = [*map(with_new_parameters, inner.eqns)]
        if _are_same(equations, inner.eqns):
            return owner
        new = inner.replace(eqns=equations)
        return new if inner is owner else ClosedJaxpr(new, owner.consts)

    def with_new_parameters(equation: Any) -> Any:
        params = {name: rewritten(value) for name, value in equation.params.items()}
        if equation.primitive.name == "dot_general" and params["precision"] == _HIGHEST:
            params["precision"] = None
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    return rewritten(jaxpr)


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
