"""Check the functions that users write for one point."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.arguments import require_callable
from mcjax.compiling.user_code import explained
from mcjax.errors import ArgumentError, DensityError


def require_point_function(
    name: str, function: Any, data: Any, before: tuple[str, ...] = ()
) -> None:
    """Refuse what cannot be called with `before`, a point, and `data` if there is any."""
    require_callable(name, function)
    arguments = (*before, "point") if data is None else (*before, "point", "data")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ArgumentError(
            f"{name} takes {signature}, but is called as {name}({', '.join(arguments)}). Give it "
            "the whole point as one argument, and one more only where data= is passed."
        ) from None


def real_function(name: str, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, checked to return a pytree of real arrays."""

    def as_array(leaf: Any) -> Any:
        if not (isinstance(leaf, int | float) or hasattr(leaf, "dtype")) or jnp.iscomplexobj(leaf):
            raise DensityError(
                f"{name} returned something other than real numbers. Return a real scalar, "
                "array or pytree; for a complex number, its two parts."
            )
        return jnp.asarray(leaf)

    def checked(point: Any) -> Any:
        with explained(name):
            values = jax.tree.map(as_array, function(point))
        if not sum(leaf.size for leaf in jax.tree.leaves(values)):
            raise DensityError(f"{name} returned no numbers. Does it lack a return statement?")
        return values

    return checked
