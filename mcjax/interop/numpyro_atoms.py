"""Refuse a latent float of a NumPyro model that takes some value with positive probability."""

from collections.abc import Iterator
from typing import Any

from mcjax.errors import ArgumentError
from mcjax.interop.numpyro_sites import Site, is_discrete, is_latent

# The classes that give a point a probability of its own. Earlier versions of NumPyro lack some.
_WITH_ATOMS = {"Delta", "HurdleProbs"}


def require_no_atom(site: Site) -> None:
    """A chain would move such a site as a continuous one, and so never reach that value."""
    if not is_latent(site) or is_discrete(site):
        return
    if any(kind.__name__ in _WITH_ATOMS for x in _parts(site["fn"]) for kind in type(x).__mro__):
        raise ArgumentError(
            f"The latent site {site['name']!r} takes some values with positive probability, but is "
            "not discrete, so the chains would miss them. Make it a numpyro.deterministic of sites "
            "that have no such values, such as a Bernoulli site times a continuous one. If it "
            "stands for missing observations, leave those rows out."
        )


def _parts(law: Any) -> Iterator[Any]:
    """A distribution, and all those that it wraps or mixes."""
    from numpyro.distributions import Distribution

    yield law
    for value in vars(law).values():
        for part in value if isinstance(value, list | tuple) else [value]:
            if isinstance(part, Distribution):
                yield from _parts(part)
