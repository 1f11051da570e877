"""The discrete latent sites of a NumPyro model: their supports, and values to start from."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from mcjax.interop.numpyro_sites import (
    BoundModel,
    Site,
    Values,
    integer_bounds,
    is_data,
    is_discrete,
    is_placeholder,
)
from mcjax.interop.summed_likelihood import summed_log_likelihood
from mcjax.jaxpr.program import Program
from mcjax.jaxpr.terms import Terms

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

    values, tree = jax.tree.flatten(jax.device_get(Program(limits, position)(position)))
    flat, unravel = ravel_pytree(position)

    def flat_limits(flat: Array) -> Array:
        return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(limits(unravel(flat)))])

    sources = iter(Terms.elements(flat_limits, flat).sources)
    varies = [any([*islice(sources, np.size(x))]) for x in values]
    loosest = (-np.inf, np.inf, False) * (len(values) // 3)
    fixed = jax.tree.unflatten(tree, map(np.where, varies, loosest, values))
    return {
        name: (np.where(unused, 0, lower), np.where(unused, 0, upper))
        for name, (lower, upper, unused) in fixed.items()
    }


def log_likelihood(call: BoundModel, latent: Values, kernel: Any) -> Values:
    """Each observed site's terms at a draw, with labels and hidden states summed out."""

    def parts(values: Values) -> tuple[Array, Values]:
        sites, prior, terms = call.sites(0, data=values), jnp.zeros(()), {}
        for name, site in sites.items():
            if site["type"] != "sample":
                continue
            own, scale = site["fn"].log_prob(site["value"]), site["scale"]
            if is_data(site):
                terms[name] = own
                prior += 0 if scale is None else ((scale - 1) * own).sum()
            else:
                prior += (own if scale is None else scale * own).sum()
            if is_discrete(site):
                prior += log_support(name, sites)
        return prior, terms

    return summed_log_likelihood(parts, latent, kernel)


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
