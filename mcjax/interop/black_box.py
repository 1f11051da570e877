"""`mcjax.black_box`: a JAX function that hands its position to NumPy code."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax._util.arguments import require_callable
from mcjax.errors import ArgumentError
from mcjax.interop.black_box_host import HostFunction
from mcjax.jaxpr.cost import BLACK_BOX
from mcjax.target.stand_ins import own_objects
from mcjax.target.user_code import NeedsOwnData, relayed, require_point_function


def black_box(
    f: Callable[..., Any],
    gradient: Callable[..., Any] | bool | None = None,
    *,
    batched: bool = False,
) -> Callable[..., Any]:
    """Make a log-density for `mcjax.sample` from a function that JAX cannot trace.

    >>> import mcjax, scipy.stats
    >>> logdensity = mcjax.black_box(scipy.stats.norm(1.0, 2.0).logpdf)
    >>> round(float(logdensity(1.0)), 3)
    -1.612

    The sampler stays compiled, and calls `f` once for each proposal, never from two threads at
    once. With no gradient, `sample` picks a kernel that needs none. An exception in `f` ends the
    run and is raised as itself, so `f` should return `-inf` outside the support.

    Args:
        f: `f(position)`, or `f(position, data)`, which returns one number. The position is laid
            out like `init`, in NumPy and float64. The data are the user's own objects.
        gradient: a function of the same arguments, whose result is laid out like the position;
            or True if `f` returns the value and the gradient together.
        batched: whether `f` and `gradient` take many positions at once, with a leading axis on
            every array of the position, and return results with that axis.

    Returns:
        A function of the same arguments as `f`, which may also be a term of a JAX log-density.
    """
    require_callable("f", f)
    if not (gradient is None or isinstance(gradient, bool)):
        require_callable("gradient", gradient)
    if not isinstance(batched, bool):
        raise ArgumentError(f"batched is {batched!r}. Pass True or False.")

    def logdensity(position: Any, data: Any = None) -> Any:
        require_point_function("f", f, data)
        if callable(gradient):
            require_point_function("gradient", gradient, data)
        data = own_objects(data)
        if _is_traced(data):
            raise NeedsOwnData(
                "The data of a black box must be fixed NumPy values. Put whatever is computed in "
                "JAX into its first argument, which may be any pytree."
            )
        leaves, tree = jax.tree.flatten(position)
        extra = () if data is None else (data,)
        host = HostFunction(f, gradient or None, batched, tree, extra)
        if not _is_traced(leaves):
            return host.values([np.asarray(x)[None] for x in leaves])[0]
        return _staged(host, [jnp.asarray(x) for x in leaves])

    return logdensity


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _staged(host: HostFunction, leaves: list[Array]) -> Array:
    """The value at one traced position, with a derivative if `host` has a gradient."""
    floats = [i for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.floating)]
    dtype = jnp.result_type(*(leaves[i] for i in floats), float)
    value = jax.ShapeDtypeStruct((), dtype)

    @jax.custom_jvp
    def evaluate(leaves: list[Array]) -> Array:
        return _call_back(lambda x: [host.values(x)], [value], leaves)[0]

    @evaluate.defjvp
    def differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
        if host.gradient is None:
            raise ValueError("a black box has no gradient unless it is given one")
        shapes = [value, *(jax.ShapeDtypeStruct(x.shape, dtype) for x in leaves)]
        height, *slopes = _call_back(host.values_and_gradients, shapes, primals[0])
        return height, sum(
            (jnp.sum(slopes[i] * tangents[0][i]) for i in floats), jnp.zeros((), dtype)
        )

    def named(leaves: list[Array]) -> Array:
        return evaluate(leaves)

    named.__name__ = BLACK_BOX
    return jax.jit(named)(leaves)


def _call_back(function: Callable[..., Any], results: list[Any], leaves: list[Array]) -> Any:
    """Call `function` once for all the points of any `vmap`s, which it gets along one axis.

    Numbers cross as bytes. JAX would round float64 on the thread of the callback, if only the
    caller's thread had enabled it.
    """
    forms = [(x.shape, x.dtype) for x in leaves]
    packed = jnp.concatenate([_as_bytes(x) for x in leaves])

    def on_host(packed: Any) -> np.ndarray:
        with relayed():
            rows = np.asarray(packed).reshape(-1, packed.shape[-1])
            pieces = np.split(
                rows, np.cumsum([_num_bytes(*form) for form in forms[:-1]], dtype=int), axis=1
            )
            pairs = zip(pieces, forms, strict=True)
            made = function(
                [x.copy().view(t).reshape(len(rows), *shape) for x, (shape, t) in pairs]
            )
            with np.errstate(over="ignore"):
                flat = np.hstack([x.reshape(len(rows), -1) for x in made]).astype(dtype, order="C")
            return flat.view(np.uint8).reshape(*packed.shape[:-1], -1, dtype.itemsize)

    on_host.is_single_use = True  # type: ignore[attr-defined]
    dtype, sizes = results[0].dtype, [x.size for x in results]
    shape = jax.ShapeDtypeStruct((sum(sizes), dtype.itemsize), np.uint8)
    flat = jax.pure_callback(on_host, shape, packed, vmap_method="expand_dims")
    pieces = jnp.split(lax.bitcast_convert_type(flat, dtype), np.cumsum(sizes[:-1], dtype=int))
    return [x.reshape(result.shape) for x, result in zip(pieces, results, strict=True)]


def _as_bytes(leaf: Array) -> Array:
    if leaf.dtype == bool:
        return leaf.astype(np.uint8).ravel()
    return lax.bitcast_convert_type(leaf, np.uint8).ravel()


def _num_bytes(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) * dtype.itemsize
