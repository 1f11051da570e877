"""The discrete latent sites of a NumPyro model: their supports, and values to start from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.interop.numpyro_sites import (
    BoundModel,
    Site,
    Values,
    integer_bounds,
    is_discrete,
    is_placeholder,
)
from mcjax.jaxpr.cost import needed_variables
from mcjax.jaxpr.program import Program
from mcjax.jaxpr.tracing import trace

# The values that are tried as starts, each within a site's own bounds.
LEVELS = 0, *(2**power for power in range(24))


def log_support(name: str, sites: dict[str, Site]) -> Array:
    """Zero where a site's value is possible, and otherwise -inf. A placeholder must be zero.

    NumPyro itself checks the support only while its validation is on.
    """
    value, (lower, upper) = sites[name]["value"], integer_bounds(sites[name])
    inside = (lower <= value) & (value <= upper)
    return jnp.where(jnp.where(_placeholders(name, sites), value == 0, inside), 0.0, -np.inf).sum()


def read_supports(sites_at: Callable[[Values], dict[str, Site]], position: Values) -> Values:
    """The bounds of each discrete site. One that depends on another latent site is infinite."""

    def limits(position: Values) -> Values:
        sites = sites_at(position)
        return {
            name: (*map(jnp.asarray, integer_bounds(site)), _placeholders(name, sites))
            for name, site in sites.items()
            if is_discrete(site)
        }

    jaxpr = trace(limits, position)[0].jaxpr
    varies = [
        not needed_variables(jaxpr.replace(outvars=[x])).isdisjoint(jaxpr.invars)
        for x in jaxpr.outvars
    ]
    values, tree = jax.tree.flatten(jax.device_get(Program(limits, position)(position)))
    loosest = (-np.inf, np.inf, False) * (len(values) // 3)
    fixed = jax.tree.unflatten(tree, map(np.where, varies, loosest, values))
    return {
        name: (np.where(unused, 0, lower), np.where(unused, 0, upper))
        for name, (lower, upper, unused) in fixed.items()
    }


def possible_values(call: BoundModel, names: list[str]) -> Values:
    """Values of the discrete sites that the data allow, as a count above all that were observed.

    It takes the best level for all the sites, and then for each, until no term is infinite. NumPyro
    gives some impossible values a tiny probability, so the log-density breaks ties.
    """

    def attempt(levels: Any) -> tuple[Array, Values]:
        sites = call.survey(levels=dict(zip(names, levels, strict=True)))
        terms = [x["fn"].log_prob(x["value"]) for x in sites.values() if x["type"] == "sample"]
        values = {x: jnp.where(_placeholders(x, sites), 0, sites[x]["value"]) for x in names}
        flat = jnp.concatenate([jnp.ravel(x) for x in terms])
        finite = jnp.isfinite(flat)
        return jnp.stack([(~finite).sum(), -flat.sum(where=finite)]), values

    best = np.zeros(len(names), np.int32)
    program = Program(attempt, best)
    for changed in np.ones(len(names), bool), *np.eye(len(names), dtype=bool):
        candidates = [best, *(np.where(changed, np.int32(level), best) for level in LEVELS)]
        best = min(candidates, key=lambda levels: program(levels)[0].tolist())
        if not np.asarray(program(best)[0])[0]:
            break
    return jax.device_get(program(best)[1])


def _placeholders(name: str, sites: dict[str, Site]) -> Array:
    """`is_placeholder`, for each number of the site's value."""
    flags = is_placeholder(name, sites)
    return flags.reshape(flags.shape + (1,) * sites[name]["fn"].event_dim)
