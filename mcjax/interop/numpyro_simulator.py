"""Simulate a NumPyro model's observations from a draw, at its own arguments or at new ones."""

import inspect
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.errors import ArgumentError
from mcjax.interop.numpyro_sites import (
    BoundModel,
    Site,
    Values,
    batch_shape,
    drawn_shape,
    is_data,
    is_latent,
    is_scanned,
)
from mcjax.jaxpr.program import Program
from mcjax.target.data import is_number_list
from mcjax.target.inspection.doubts import doubt, stepping_aside

# Priors are compared at this unconstrained value. At zero, a slope would hide its covariate.
PROBE_VALUE = 0.5


class _Misfit(NamedTuple):
    """Why the draws of a latent site may not suit new arguments, and whether that is certain."""

    reason: str
    is_certain: bool


def make_simulator(
    fitted: BoundModel, latent: list[str], args: tuple[Any, ...], kwargs: Values
) -> Callable[[jax.Array, Values], Values]:
    """See `NumPyroModel.simulator`."""
    call, outdated = _completed(fitted, args, kwargs), {}
    with stepping_aside():
        outdated = _tied_to_old_rows(fitted, call, latent)

    def simulate(key: jax.Array, draw: Values) -> Values:
        given = {name: x for name, x in latent_values(draw, latent).items() if x is not None}
        resized: dict[str, str] = {}
        try:
            sites = _redrawn(call, key, given, resized)
        except (TypeError, ValueError) as error:
            if not resized:
                raise
            raise ArgumentError(_cannot_reuse(*resized.popitem())) from error
        misfits = {name: x for name, x in outdated.items() if name in given}
        if resized:
            spills = _spills(call, sites, given, resized, latent)
            misfits |= {name: _Misfit(reason, spills) for name, reason in resized.items()}
        for name, misfit in sorted(misfits.items(), key=lambda item: not item[1].is_certain):
            if misfit.is_certain:
                raise ArgumentError(_cannot_reuse(name, misfit.reason))
            doubt("Reused latent site", _cannot_reuse(name, misfit.reason))
        return {name: site["value"] for name, site in sites.items()}

    return simulate


def latent_values(draw: Values, latent: Collection[str]) -> Values:
    if not isinstance(draw, dict) or set(latent) - draw.keys():
        raise ArgumentError(
            f"The draws must hold every latent site: {[*latent]}. Sample without track=."
        )
    return {name: draw[name] for name in latent}


def _redrawn(call: BoundModel, key: Any, given: Values, resized: dict[str, str]) -> dict[str, Site]:
    """The sites that a simulation returns: the deterministic ones, and all that are not `given`.

    Each given site that has another shape in this call is described in `resized`.
    """
    from numpyro.primitives import Messenger

    conditions: list[Any] = []

    class Redraw(Messenger):
        def process_message(self, msg: Site) -> None:
            if msg["type"] == "control_flow":
                stack = msg["kwargs"].get("substitute_stack", [])
                conditions[:] = [values for kind, values in stack if kind == "condition"]
            elif is_data(msg) and _runs_past_its_data(msg, conditions):
                # The scan has already drawn the future, each step from the one before it.
                msg["is_observed"] = False
            elif is_data(msg):
                forget_value(msg)
            elif is_latent(msg) and msg["name"] in given and not is_scanned(msg):
                old, new = jnp.shape(given[msg["name"]]), drawn_shape(msg)
                if old != new:
                    reason = f"had shape {old} in the fit, and has shape {new} with these arguments"
                    resized[msg["name"]] = reason

    sites = call._replace(model=Redraw(call.model)).sites(key, data=given)
    return {
        name: site
        for name, site in sites.items()
        if site["type"] == "deterministic" or (is_latent(site) and name not in given)
    }


def _spills(
    call: BoundModel,
    sites: dict[str, Site],
    given: Values,
    resized: Collection[str],
    latent: list[str],
) -> bool:
    """Whether the old shapes of `resized` sites reach an observation.

    They do not if the model selects from those sites by an index, as for some of the old groups.
    """
    kept = {name: x for name, x in given.items() if name not in resized}
    observed = [name for name, site in sites.items() if is_latent(site) and name not in latent]

    def draw_anew() -> list[Any]:
        fresh = _redrawn(call, 0, kept, {})
        return [fresh[name]["value"] for name in observed]

    with stepping_aside():
        shapes = [x.shape for x in jax.eval_shape(draw_anew)]
        return shapes != [jnp.shape(sites[name]["value"]) for name in observed]
    return False


def _runs_past_its_data(site: Site, conditions: list[Any]) -> bool:
    """Whether a scan had more steps than `handlers.condition` had values for this site."""
    if not is_scanned(site):
        return False
    series = [x(site) if callable(x) else x.get(site["name"]) for x in conditions]
    return any(
        np.ndim(x) > site["fn"].event_dim and len(x) < len(site["value"])
        for x in series
        if x is not None
    )


def forget_value(site: Site) -> None:
    """Make an observed site draw anew, in the shape that its data had."""
    law = site["fn"]
    batch = jnp.broadcast_shapes(
        site["kwargs"]["sample_shape"] + law.batch_shape, batch_shape(site)
    )
    options = site["kwargs"] | {"sample_shape": ()}
    site.update(fn=law.expand(batch), kwargs=options, value=None, is_observed=False)


def _cannot_reuse(name: str, reason: str) -> str:
    return (
        f"The latent site {name!r} {reason}, so its draws may not apply. For new groups or rows, "
        "draw it anew from its prior: with simulate = model.simulator(...), give predict the "
        f"function lambda key, draw: simulate(key, draw | {{{name!r}: None}}). For those of the "
        "fit, keep their number and covariates as they were, and select among them by an index."
    )


def _completed(fitted: BoundModel, args: tuple[Any, ...], kwargs: Values) -> BoundModel:
    """The call with these arguments, and with the original ones where they do not suffice."""
    if not args and not kwargs:
        return fitted
    try:
        signature = inspect.signature(fitted.model)
        original = signature.bind(*fitted.args, **fitted.kwargs)
    except (TypeError, ValueError):
        return BoundModel(fitted.model, args, kwargs)
    try:
        new = signature.bind_partial(*args, **kwargs).arguments
    except TypeError as error:
        raise ArgumentError(
            f"The arguments of simulator do not fit the model, which takes {signature}: {error}."
        ) from None
    parameters = signature.parameters.values()
    gathering = {x.name for x in parameters if x.kind in (x.VAR_POSITIONAL, x.VAR_KEYWORD)}
    required = {x.name for x in parameters if x.default is x.empty} - gathering
    if required <= new.keys() and any(x is not None for x in (*args, *kwargs.values())):
        return BoundModel(fitted.model, args, kwargs)
    return BoundModel.merged(fitted.model, original, new)


def _tied_to_old_rows(
    fitted: BoundModel, call: BoundModel, latent: list[str]
) -> dict[str, _Misfit]:
    """The latent sites with one value for each row of an argument that changed.

    Such a site has an axis of that length. Either an observed site has one too, or its prior
    changes with the arguments. The user may be asking what the same rows would do with other
    covariates, unless those act only through the prior, and so would be ignored.
    """
    old, new = _arrays(fitted), _arrays(call)
    changed = {k: old[k] for k, x in new.items() if k in old and _has_other_rows(old[k], x)}
    if not changed:
        return {}
    shapes: dict[str, tuple[int, ...]] = {}
    observed_sizes: set[int] = set()

    def survey() -> None:
        for name, site in fitted.survey().items():
            if name in latent:
                shapes[name] = jnp.shape(site["value"])
            elif is_data(site):
                observed_sizes.update(jnp.shape(site["value"]))
                # New observations only lend their shape to a simulation.
                for argument in [k for k, x in changed.items() if x is site["value"]]:
                    del changed[argument]

    jax.eval_shape(survey)
    tied = {name: k for name in latent for k, x in changed.items() if len(x) in shapes[name]}
    if not tied:
        return {}
    same_priors, is_ignored = _compare(fitted, call, latent)
    return {
        name: _Misfit(
            f"has a value for each row of {argument}, which is new",
            is_ignored and name not in same_priors,
        )
        for name, argument in tied.items()
        if name not in same_priors or len(changed[argument]) in observed_sizes
    }


def _arrays(call: BoundModel) -> dict[str, Any]:
    """The arguments that have rows, by name."""
    try:
        named = dict(inspect.signature(call.model).bind(*call.args, **call.kwargs).arguments)
    except (TypeError, ValueError):
        named = {f"argument {i}": x for i, x in enumerate(call.args)} | call.kwargs
    return {
        name + jax.tree_util.keystr(path): leaf
        for name, value in named.items()
        for path, leaf in jax.tree.flatten_with_path(value, is_leaf=is_number_list)[0]
        if np.ndim(leaf) and not isinstance(leaf, jax.core.Tracer)
    }


def _has_other_rows(old: Any, new: Any) -> bool:
    """Whether there are as many rows as before, with other values that are not mere labels."""
    old, new = np.asarray(old), np.asarray(new)
    if old.shape[:1] != new.shape[:1] or new.shape[:1] < (2,):
        return False
    if new.dtype.kind in "iu" and np.array_equal(np.sort(old), np.arange(len(old))):
        return not np.isin(new, old).all()
    if old.shape == new.shape and old.dtype.kind == new.dtype.kind == "f":
        # The same numbers may have passed through float32 on one side.
        return not np.allclose(old, new, np.finfo(np.float32).eps, 0, equal_nan=True)
    return not np.array_equal(old, new)


def _compare(fitted: BoundModel, call: BoundModel, latent: list[str]) -> tuple[list[str], bool]:
    """The latent sites that have one prior in both calls, and whether the two simulate alike."""

    def probe(call: BoundModel) -> tuple[Values, Values]:
        values = {k: x["value"] for k, x in fitted.survey(PROBE_VALUE).items() if k in latent}
        sites, results = call.sites(0, data=values), _redrawn(call, 0, values, {})
        priors = {x: _log_prob(sites[x]) for x in latent if x in sites}
        return priors, {k: _log_prob(x) if is_latent(x) else x["value"] for k, x in results.items()}

    with jax.core.eval_context():
        program = Program(lambda: (probe(fitted), probe(call)))
        (old_priors, old), (priors, new) = jax.device_get(program())
    same = [x for x in latent if x not in priors or _equal(old_priors[x], priors[x])]
    return same, old.keys() == new.keys() and all(_equal(old[x], new[x]) for x in old)


def _log_prob(site: Site) -> jax.Array:
    return site["fn"].log_prob(site["value"])


def _equal(old: Any, new: Any) -> bool:
    return np.array_equal(old, new, equal_nan=True)
