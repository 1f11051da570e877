"""What cross-validation and calibration need of a NumPyro model."""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._util.arguments import as_key
from mcjax.errors import ArgumentError
from mcjax.interop.numpyro_simulator import forget_value
from mcjax.interop.numpyro_sites import (
    BoundModel,
    Site,
    Values,
    bijection,
    is_data,
    is_discrete,
    is_imputed,
    is_latent,
    is_placeholder,
)
from mcjax.jaxpr.program import Program

NO_DATA = "model has no observed sites. Pass its data to from_numpyro."


def without_likelihood(call: BoundModel, names: list[str], terms: Values) -> BoundModel:
    """The model, but the terms of these observed sites go to `terms` and not to its density."""
    from numpyro.primitives import Messenger

    class Divert(Messenger):
        def process_message(self, msg: Site) -> None:
            if is_data(msg) and msg["name"] in names:
                term = msg["fn"].log_prob(jnp.asarray(msg["value"]))
                terms[msg["name"]] = term if msg["scale"] is None else msg["scale"] * term
                msg["fn"] = msg["fn"].mask(False)

    return call._replace(model=Divert(call.model))


def with_observations(call: BoundModel, observations: Values) -> BoundModel:
    """The model, with these values at its observed sites."""
    from numpyro import handlers

    return call._replace(model=handlers.condition(call.model, data=observations))


def observed_names(call: BoundModel) -> list[str]:
    names: list[str] = []
    jax.eval_shape(lambda: names.extend(k for k, x in call.survey().items() if is_data(x)))
    if not names:
        raise ArgumentError(NO_DATA)
    return names


def simulate(call: BoundModel, seed: np.ndarray, count: int) -> tuple[Values, Values]:
    """Unconstrained positions from the prior, and the values of the observed sites given each."""
    import numpyro

    observed = observed_names(call)

    def redraw(site: Site) -> None:
        # As a substitution this also runs within a scan, so each step follows a simulated one.
        if is_data(site):
            forget_value(site)
            site["kwargs"]["rng_key"] = numpyro.prng_key()

    def one(key: jax.Array) -> tuple[Values, Values]:
        key, spare = jax.random.split(key)
        sites = call.sites(key, substitute_fn=redraw)
        latent = [name for name, x in sites.items() if is_latent(x) and name not in observed]
        position = {
            x: _free_value(x, sites, jax.random.fold_in(spare, i)) for i, x in enumerate(latent)
        }
        return position, {name: sites[name]["value"] for name in observed}

    def every(key: jax.Array) -> tuple[Values, Values]:
        return jax.vmap(one)(jax.random.split(key, count))

    key = as_key(seed)
    try:
        return jax.device_get(Program(every, key)(key))
    except NotImplementedError as error:
        raise ArgumentError(
            "model has a site that cannot be drawn from, so no data can be simulated. Give every "
            "latent site a proper prior, and every distribution of your own a method sample."
        ) from error


def _free_value(name: str, sites: dict[str, Site], key: jax.Array) -> jax.Array:
    """A latent site's part of the position. Placeholders are drawn as the density has them."""
    site = sites[name]
    value = site["value"] if is_discrete(site) else bijection(site).inv(site["value"])
    if not is_imputed(name, sites):
        return value
    is_unused = is_placeholder(name, sites)
    is_unused = is_unused.reshape(is_unused.shape + (1,) * (value.ndim - is_unused.ndim))
    return jnp.where(
        is_unused, 0 if is_discrete(site) else jax.random.normal(key, value.shape), value
    )
