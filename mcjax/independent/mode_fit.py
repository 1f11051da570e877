"""A proposal fitted at the mode: Laplace's approximation, or a Student-t version of it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util import precision
from mcjax._util.arguments import as_count, require_callable
from mcjax._util.jax_settings import entry_point
from mcjax._util.memory import require_dimension
from mcjax.distributions.base import Distribution
from mcjax.distributions.multivariate import Elliptical
from mcjax.distributions.uniforms import Uniforms
from mcjax.errors import DensityError
from mcjax.jaxpr.program import Program
from mcjax.target.data import Data
from mcjax.target.layout import Layout
from mcjax.target.model import Model
from mcjax.target.position import read_init

MAX_ITERATIONS = 500
# The search has arrived if Newton's next step is shorter than this many standard deviations.
ARRIVED = 0.1


class Fitted(Distribution):
    """A law of the flat, unconstrained vector, seen in the user's own space."""

    def __init__(self, flat: Elliptical, layout: Layout) -> None:
        self._flat, self._layout, self._num_uniforms = flat, layout, flat._num_uniforms

    def log_prob(self, point: Any) -> Array:
        flat = self._layout.flatten(jax.tree.map(jnp.asarray, point))
        log_jacobian = jnp.vectorize(self._layout.log_jacobian, signature="(n)->()")(flat)
        # A draw far in the tail can round onto a constraint's edge. It then gets no weight.
        log_prob = jnp.where(
            jnp.isinf(flat).any(-1), jnp.inf, self._flat.log_prob(flat) - log_jacobian
        )
        return jnp.where(jnp.isnan(log_prob), -jnp.inf, log_prob)

    def is_unconstrained(self) -> np.ndarray:
        """For each scalar of a draw, whether the user declared no constraint on it."""
        leaves = self._layout.leaves
        return np.repeat(
            [x.constraint is None for x in leaves], [math.prod(x.shape) for x in leaves]
        )

    def _from_uniforms(self, uniforms: Uniforms) -> Any:
        return self._layout.unflatten(self._flat._from_uniforms(uniforms))


@entry_point
def fit_proposal(
    logdensity: Callable[..., Any],
    init: Any,
    *,
    df: int | None = 4,
    constraints: Any = None,
    data: Any = None,
) -> Distribution:
    """A proposal at the mode that is uphill from `init`, with the curvature found there.

    It knows of one mode only, and no diagnosis of the weights can see one that it misses.

    Args:
        logdensity: as in `mcjax.sample`; so are `init`, `constraints` and `data`. The fit is
            made in the unconstrained space, and the proposal draws in the constrained one.
        df: the degrees of freedom of the Student-t law, whose tails keep weights bounded.
            None gives the normal law of Laplace's approximation.
    """
    require_callable("logdensity", logdensity)
    df = None if df is None else as_count("df", df)
    layout, start = read_init(init, constraints, lambda position: position)
    require_dimension("The curvature", (layout.size, layout.size))
    model = Model.trace(logdensity, Data.read(data), layout)
    model.require_continuous()
    model.require_all_used()
    model.require_differentiable()
    mode, height, gradient, curvature = _find_mode(model, start)
    try:
        # Reversing the axes makes the inverse root lower triangular, with no second inversion.
        factor = np.linalg.inv(np.linalg.cholesky(curvature[::-1, ::-1])).T[::-1, ::-1]
    except np.linalg.LinAlgError:
        factor = np.full_like(curvature, np.nan)
    if not np.linalg.norm(gradient @ factor) < ARRIVED:
        # Rounding stalls a search that has a peak to find, which positive curvature shows.
        if np.isfinite(factor).all():
            for problem in precision.size_problems("logdensity", layout.dtype.type(height)):
                raise DensityError(problem)
        raise DensityError(
            f"logdensity has no smooth peak uphill from init; the search ended at "
            f"{layout.unflatten(mode)}. Declare any bounds in constraints=, try another init, or "
            "use mcjax.smc."
        )
    return Fitted(Elliptical(mode, factor, df), layout)


def _find_mode(model: Model, start: np.ndarray) -> list[np.ndarray]:
    """The mode, and the value, gradient and Hessian of the negated log-density there.

    The proposal needs the Hessian anyway, so this is Newton's method and not a gradient ascent.
    """
    from scipy.optimize import minimize

    def expansion(flat: Array, data: Data) -> tuple[Array, Array, Array]:
        def slope(flat: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(model.density(data))(flat)
            return -gradient, (-value, -gradient)

        hessian, (value, gradient) = jax.jacrev(slope, has_aux=True)(flat)
        return value, gradient, hessian

    program = Program(expansion, start, model.data)

    def expand(flat: np.ndarray) -> list[np.ndarray]:
        parts = [np.array(x, float) for x in program(flat.astype(start.dtype), model.data)]
        if all(np.isfinite(part).all() for part in parts):
            return parts
        return [np.array(np.inf), np.zeros(len(flat)), np.eye(len(flat))]

    if expand(start)[0] == np.inf:
        raise DensityError(
            "logdensity or one of its first two derivatives is not finite at init. "
            "Start from a point well inside the support."
        )
    options = {"maxiter": MAX_ITERATIONS, "gtol": 1e-30, "max_trust_radius": 1e30}
    with np.errstate(all="ignore"):
        mode = minimize(
            lambda flat: tuple(expand(flat)[:2]),
            start.astype(float),
            method="trust-ncg",
            jac=True,
            hess=lambda flat: expand(flat)[2],
            options=options,
        ).x
    return [mode, *expand(mode)]
