"""Free coordinates for the draws of a prior, in which it has no edges and no heavy tails."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mcjax import constraints as sets
from mcjax._util.precision import spread
from mcjax.distributions.composite import Foreign, Product
from mcjax.distributions.univariate import Beta, Gamma, Uniform
from mcjax.errors import ArgumentError
from mcjax.independent.batches import take
from mcjax.independent.smc import flatten_draws
from mcjax.target.builtin import namespace
from mcjax.target.constraint import Constraint
from mcjax.target.layout import Layout

# Tails are heavy if a draw lies this many standard deviations out, as no Laplace draw does.
HEAVY_TAIL = 15.0
# NumPyro's supports that are not intervals, by the names of their classes.
_FOREIGN_SETS = {
    "Simplex": sets.simplex,
    "OrderedVector": sets.ordered,
    "PositiveOrderedVector": sets.positive_ordered,
    "CorrCholesky": sets.cholesky_correlation,
    "PositiveDefinite": sets.positive_definite,
}


@dataclass(frozen=True, eq=False)
class Probit(Constraint):
    """The map that makes a uniform law normal.

    The logistic map would draw a posterior that meets an end of the range out into a long tail.
    """

    lower: np.ndarray
    upper: np.ndarray

    def constrain(self, free: Any) -> Any:
        xp = namespace(free)
        # Measured from the nearer end, a value keeps its precision and cannot cross it.
        distance = (self.upper - self.lower) / 2 * _special(free).erfc(abs(free) / math.sqrt(2))
        return xp.where(free > 0, self.upper - distance, self.lower + distance)

    def unconstrain(self, value: Any) -> Any:
        xp, below, above = namespace(value), value - self.lower, self.upper - value
        tail = _special(value).ndtri(xp.minimum(below, above) / (self.upper - self.lower))
        return xp.where(below < above, tail, -tail)

    def log_jacobian(self, free: Any) -> Any:
        return np.log((self.upper - self.lower) / math.sqrt(2 * math.pi)) - free**2 / 2

    def contains(self, value: Any) -> Any:
        return (self.lower < value) & (value < self.upper)


@dataclass(frozen=True, eq=False)
class Sinh(Constraint):
    """`centre + scale * sinh(free)`, which turns the tails of a power law into exponential ones."""

    centre: np.ndarray
    scale: np.ndarray

    def constrain(self, free: Any) -> Any:
        return self.centre + self.scale * namespace(free).sinh(free)

    def unconstrain(self, value: Any) -> Any:
        return namespace(value).arcsinh((value - self.centre) / self.scale)

    def log_jacobian(self, free: Any) -> Any:
        return np.log(self.scale / 2) + namespace(free).logaddexp(free, -free)

    def contains(self, value: Any) -> Any:
        return namespace(value).isfinite(value)


def layout_for(prior: Any, draws: Any, constraints: Any) -> Layout:
    """The layout of the prior's `draws`. Where `constraints` has none, the prior's own serves."""
    given, _ = flatten_draws(draws, constraints)
    chosen = [
        leaf.constraint or (None if leaf.is_discrete else support or _for_tails(values))
        for leaf, support, values in zip(
            given.leaves, _supports(prior, draws), jax.tree.leaves(draws), strict=True
        )
    ]
    return Layout.of(take(draws, 0), chosen)


def to_free(layout: Layout, draws: Any, generator: np.random.Generator) -> np.ndarray:
    """Draws of the prior as rows of free coordinates. An integer is spread over its unit cell."""
    with np.errstate(all="ignore"):
        rows = layout.flatten(draws)
    for leaf in layout.leaves:
        if leaf.constraint:
            redrawn = leaf.constraint.redraw(leaf.free(rows), generator)
            rows[:, leaf.start : leaf.stop] = redrawn.reshape(len(rows), -1)
    rows[:, layout.discrete] += generator.random((len(rows), layout.discrete.sum())) - 0.5
    return rows


def to_position(layout: Layout, free: Any) -> Any:
    """The user's position at free coordinates, in NumPy or in JAX."""
    if layout.discrete.any():
        xp = namespace(free)
        free = xp.where(layout.discrete, xp.round(free), free)
    return layout.unflatten(free)


def require_density(layout: Layout, rows: np.ndarray) -> None:
    """Refuse a prior whose draws, in `rows`, have atoms or fill fewer dimensions than they have."""
    for name, column in zip(layout.names(), rows.T, strict=True):
        if len(np.unique(column)) < len(column) / 2:
            raise ArgumentError(
                f"The draws of prior repeat their values at {name}, so it has no density there. "
                "Pass a constant in data=, give counts an integer dtype, or, if "
                f"{layout.dtype} rounds the draws, shift them towards zero."
            )
    sizes, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(rows.T)))
    if sizes[0] < (100 * np.finfo(layout.dtype).eps) ** 2 + 1e-13:
        name = layout.names()[abs(directions[:, 0]).argmax()]
        raise ArgumentError(
            f"The draws of prior lie in a plane, as {name} follows from the rest. Declare that in "
            "constraints=, such as with mcjax.constraints.simplex."
        )


def _special(array: Any) -> Any:
    """The special functions that suit a NumPy or a JAX array."""
    import jax.scipy.special
    import scipy.special

    return scipy.special if namespace(array) is np else jax.scipy.special


def _supports(prior: Any, draws: Any) -> list[Constraint | None]:
    """For each leaf of the draws, the set that the prior is known to keep it in."""
    if isinstance(prior, Product):
        pairs = zip(prior._factors, prior._tree.flatten_up_to(draws), strict=True)
        return [support for factor, part in pairs for support in _supports(factor, part)]
    support: Constraint | None = None
    if isinstance(prior, Uniform):
        support = Probit(*(np.asarray(prior._named[x], draws.dtype) for x in ("low", "high")))
    elif isinstance(prior, Gamma | Beta):
        support = sets.positive if isinstance(prior, Gamma) else sets.unit_interval
    elif isinstance(prior, Foreign):
        support = _foreign_support(getattr(prior._inner, "support", None), draws)
    return [support] * len(jax.tree.leaves(draws))


def _foreign_support(support: Any, draws: Any) -> Constraint | None:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if getattr(support, "is_discrete", False):
        return None
    if hasattr(support, "lower_bound") or hasattr(support, "upper_bound"):
        lower = np.asarray(getattr(support, "lower_bound", -math.inf), draws.dtype)
        upper = np.asarray(getattr(support, "upper_bound", math.inf), draws.dtype)
        is_finite = np.isfinite(upper - lower).all()
        return Probit(lower, upper) if is_finite else sets.interval(lower, upper)
    return _FOREIGN_SETS.get(type(support).__name__.lstrip("_"))


def _for_tails(values: np.ndarray) -> Constraint | None:
    centre, scale = np.median(values, axis=0), spread(values)
    if not (scale > 0).all() or (abs(values - centre) < HEAVY_TAIL * scale).all():
        return None
    return Sinh(np.asarray(centre, values.dtype), np.asarray(scale, values.dtype))
