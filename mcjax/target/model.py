"""The user's model, checked once before any long work."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from mcjax.compiling.cost import Cost, estimate_cost, unused_inputs
from mcjax.compiling.data import Data
from mcjax.compiling.tracing import trace
from mcjax.compiling.user_code import require_point_function, scalar_function
from mcjax.errors import ArgumentError, DensityError
from mcjax.target.density import Density
from mcjax.target.layout import Layout


@dataclass(frozen=True)
class Model:
    """A log-density with its data and layout, and what a trace of it shows.

    Attributes:
        cost: of one evaluation.
        unused: the leaves of the position that the log-density never reads.
    """

    logdensity: Callable[..., Any]
    data: Data
    layout: Layout
    cost: Cost
    unused: tuple[str, ...]

    @classmethod
    def trace(cls, logdensity: Callable[..., Any], data: Data, layout: Layout) -> "Model":
        require_point_function("logdensity", logdensity, data.value)
        leaves = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in layout.leaves]

        def evaluate(leaves: list[Any], data: Data) -> Any:
            position = layout.tree.unflatten(leaves)
            return scalar_function("logdensity", data.bind(logdensity))(position)

        try:
            jaxpr = trace(evaluate, leaves, data)[0].jaxpr
        except DensityError:
            if not data.arrays:
                raise
            # Perhaps it is only the data that meets NumPy, a mask or a Python branch.
            return cls.trace(logdensity, data.as_constants(), layout)
        cost = estimate_cost(jaxpr, [True] * len(leaves) + [False] * len(data.arrays))
        flags = zip(layout.leaves, unused_inputs(jaxpr), strict=False)
        unused = tuple(leaf.name for leaf, flag in flags if flag and leaf.stop > leaf.start)
        return cls(logdensity, data, layout, cost, unused)

    def density(self, data: Data) -> Density:
        """The density, reading `data`: this model's own, or its stand-in under a trace."""
        return Density(data.bind(self.logdensity), self.layout, data.value)

    def require_differentiable(self) -> None:
        """Raise a `DensityError` if reverse mode fails. It costs a trace, so call it on doubt."""
        flat = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        try:
            jax.eval_shape(lambda x, data: jax.grad(self.density(data))(x), flat, self.data)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise DensityError(
                f"logdensity cannot be differentiated in reverse mode ({error}). Use lax.scan in "
                "place of lax.while_loop, give the function a jax.custom_vjp, or pass a "
                "gradient-free kernel such as kernel=mcjax.kernels.slice_sampler()."
            ) from error

    def require_continuous(self) -> None:
        """Refuse integer leaves, for a kernel that cannot move them."""
        for leaf in self.layout.leaves:
            if leaf.is_discrete:
                raise ArgumentError(
                    f"init has the integer parameter {leaf.name} ({leaf.dtype}), which this kernel "
                    "cannot move. Make it a float if it is continuous; if it is discrete, use "
                    "mcjax.kernels.gibbs or mcjax.kernels.metropolis_hastings."
                )

    def require_all_used(self) -> None:
        """Refuse a parameter that nothing holds in place: it has no distribution."""
        for leaf in self.layout.leaves:
            if leaf.name in self.unused and not (leaf.constraint or leaf.is_discrete):
                raise ignored_parameter(leaf.name)


def ignored_parameter(name: str) -> DensityError:
    return DensityError(
        f"logdensity ignores the parameter {name}, so it has no proper distribution. "
        "Give it a prior, or remove it from init."
    )
