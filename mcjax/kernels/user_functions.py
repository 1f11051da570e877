"""Call the user's proposals and conditionals, and move a flat state to the values they give."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.errors import ArgumentError, DensityError
from mcjax.kernels.accept import accept
from mcjax.state import Info, State
from mcjax.target.data import Data, check_alone, is_number_list
from mcjax.target.density import Density
from mcjax.target.layout import Layout, Leaf
from mcjax.target.user_code import explained


def call(name: str, function: Callable[..., Any], *args: Any, data: Any) -> Any:
    """`function(*args)`, or `function(*args, data)` if there is data and it asks for it."""
    takes_data = _takes_data(name, function, len(args), data is not None)
    with explained(name):
        # A kernel that is stepped from Python traces nothing, and so freezes nothing.
        is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(args))
        if is_traced and (lender := Data.lender_of(data)):
            return lender.bind(function, takes_data)(*args)
        if is_traced and not takes_data:
            check_alone(function, *args)
        return function(*args, data) if takes_data else function(*args)


def read_value(name: str, value: Any, layout: Layout) -> list[Array]:
    """The leaves of `value`, which the function called `name` gave for a position of `layout`."""
    try:
        leaves = [jnp.asarray(x) for x in layout.tree.flatten_up_to(value)]
    except (TypeError, ValueError):
        expected = layout.tree.unflatten([leaf.name for leaf in layout.leaves])
        raise DensityError(
            f"{name} returned {jax.tree.structure(value)}. Make it return only the new value "
            f"of what it updates, laid out as {expected}."
        ) from None
    for leaf, x in zip(layout.leaves, leaves, strict=True):
        if x.shape != leaf.shape and not x.size == np.prod(leaf.shape) == 1:
            raise DensityError(
                f"{name} returned shape {x.shape} for {leaf.name}, which has shape {leaf.shape}. "
                "Make it return that shape, for one chain."
            )
        if leaf.is_discrete and jnp.issubdtype(x.dtype, jnp.inexact):
            raise DensityError(
                f"{name} returned floats for {leaf.name}, which holds integers. Convert them "
                f"with .astype(int) if they are whole, or else start {leaf.name} from a float."
            )
    return [x.reshape(leaf.shape) for leaf, x in zip(layout.leaves, leaves, strict=True)]


def state_at(density: Density, leaves: list[Array], fallback: Array) -> State:
    """The state at a value in the user's space, given as leaves.

    Its log-density is -inf outside a constraint, and NaN if the flat vector cannot hold the
    value. In both cases its position is `fallback`.
    """
    layout = density.layout
    held, inside = jnp.bool_(True), jnp.bool_(True)
    for leaf, x in zip(layout.leaves, leaves, strict=True):
        stored = x.astype(layout.dtype)
        if leaf.is_discrete:
            held &= (stored.astype(leaf.dtype).astype(x.dtype) == x).all()
        else:
            held &= jnp.isfinite(stored).all()
        if leaf.constraint:
            _require_one_to_one(leaf)
            inside &= jnp.all(leaf.constraint.contains(stored))
    flat = layout.flatten(layout.tree.unflatten(leaves))
    inside &= jnp.isfinite(flat).all()
    flat = jnp.where(held & inside, flat, fallback)
    return State(flat, jnp.where(held, jnp.where(inside, density(flat), -jnp.inf), jnp.nan))


def accept_value(
    uniform: Array, density: Density, state: State, leaves: list[Array], log_correction: Array
) -> tuple[State, Info]:
    """The Metropolis-Hastings step for a proposal, and its correction, in the user's space."""
    proposed = state_at(density, leaves, state.position)
    log_jacobian = density.layout.log_jacobian
    # Proposal densities are in the user's space, so the Jacobian in the target's must cancel.
    log_correction += log_jacobian(state.position) - log_jacobian(proposed.position)
    return accept(uniform, state, proposed, log_correction.astype(state.position.dtype))


def take(state: State, drawn: State) -> tuple[State, Info]:
    """Move to an exact draw, unless the target has no density there."""
    half = jnp.asarray(0.5, state.position.dtype)
    return accept(half, state, drawn, state.logdensity - drawn.logdensity)


def drawn_types(draw: Callable[[Array, Any], Any], position: Any) -> Any:
    """The types of `draw(key, position)` with Python ints left as integers, or else None."""
    if not any(map(is_python_ints, jax.tree.leaves(position, is_leaf=is_number_list))):
        return None
    position = jax.tree.map(as_array, position, is_leaf=is_number_list)
    try:
        return jax.eval_shape(lambda position: draw(jax.random.key(0), position), position)
    except Exception:
        # It needs floats, then; or else it is faulty, which the real trace will report.
        return None


def keep_integers(value: Any, examples: Any) -> Any:
    """`value`, with Python ints made NumPy integers wherever `examples` has integer arrays."""
    leaves, tree = jax.tree.flatten(value, is_leaf=is_number_list)
    kinds = jax.tree.leaves(examples, is_leaf=is_number_list)
    if len(kinds) != len(leaves):
        return value
    discrete = [hasattr(x, "dtype") and not jnp.issubdtype(x.dtype, jnp.inexact) for x in kinds]
    pairs = zip(leaves, discrete, strict=True)
    kept = [np.asarray(x) if keep and is_python_ints(x) else x for x, keep in pairs]
    return jax.tree.unflatten(tree, kept)


def is_python_ints(leaf: Any) -> bool:
    """Whether `leaf` is a Python int or a list of them, which may stand for floats."""
    return isinstance(leaf, int | list) and np.asarray(leaf).dtype.kind == "i"


def as_array(leaf: Any) -> Any:
    """A leaf of `init` as an array. One that is traced stays so."""
    return leaf if isinstance(leaf, Array) else np.asarray(leaf)


def _require_one_to_one(leaf: Leaf) -> None:
    """A value says nothing of a constraint's auxiliary numbers, so they would never move."""
    if leaf.constraint and not leaf.constraint.is_one_to_one:
        raise ArgumentError(
            f"kernel takes new values of {leaf.name} from your own function or proposal, which "
            f"does not work under {leaf.constraint}. Move it with a kernel such as hmc or "
            "slice_sampler. Or drop the constraint, keep your values in the set, and pass starts=."
        )


def _takes_data(name: str, function: Callable[..., Any], count: int, has_data: bool) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return has_data

    def binds(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    if not binds(count):
        if has_data and binds(count + 1):
            return True
        raise ArgumentError(
            f"{name} has the signature {signature}, but is called with {count} arguments, and "
            "with data as one more only when sample is given data=. Change the signature."
        )
    if not (has_data and binds(count + 1)):
        return False
    # An optional argument of another name is a bound value, as in `lambda key, x, i=i: ...`.
    receiver = signature.parameters[list(signature.bind(*range(count + 1)).arguments)[-1]]
    return receiver.name == "data" or receiver.kind is receiver.VAR_POSITIONAL
