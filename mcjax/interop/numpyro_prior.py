"""The terms of a NumPyro model's prior, for the group `log_prior` of a tree."""

import dataclasses
from collections.abc import Collection

from mcjax.interop.numpyro_sites import BoundModel, Values, is_latent
from mcjax.result import Result


def with_prior(result: Result, call: BoundModel, latent: Collection[str]) -> Result:
    """`result`, whose draws hold the `latent` sites, knowing the log-density of each."""

    def terms(draw: Values) -> Values:
        sites = call.sites(0, data={name: draw[name] for name in latent})
        return {
            name: site["fn"].log_prob(site["value"]) * (1 if scale is None else scale)
            for name, site in sites.items()
            if is_latent(site)
            for scale in [site.get("scale")]
        }

    return dataclasses.replace(result, _prior=lambda: terms)
