"""Run a NumPyro model, and tell its sites apart."""

import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.errors import ArgumentError

Site = dict[str, Any]
Values = dict[str, Any]

# NumPyro keeps one stack of handlers for all threads, so only one thread may run a model at a
# time. Models run only while they are traced, so compiled sampling still goes on in parallel.
HANDLER_LOCK = threading.RLock()
# `obs_mask` splits a site in two, and gives these endings to their names.
OBSERVED, IMPUTED = "_observed", "_unobserved"


class BoundModel(NamedTuple):
    """A model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Values

    def replacing(self, arguments: Any) -> "BoundModel":
        """With some other arguments: a dict of them by name, a tuple of the first, or the first."""
        model = self.model
        while hasattr(model, "fn"):  # a handler passes its arguments on to the function within
            model = model.fn
        signature = inspect.signature(model)
        bound = signature.bind(*self.args, **self.kwargs)
        try:
            if isinstance(arguments, dict):
                new = signature.bind_partial(**arguments)
            else:
                first = arguments if isinstance(arguments, tuple) else (arguments,)
                new = signature.bind_partial(*first)
        except TypeError as error:
            raise ArgumentError(
                f"A data set does not fit the model, which takes {signature}: {error}. Make data a "
                "dict of the arguments that differ between data sets."
            ) from None
        return BoundModel.merged(self.model, bound, new.arguments)

    @classmethod
    def merged(cls, model: Any, bound: inspect.BoundArguments, new: Values) -> "BoundModel":
        """The call with the `bound` arguments, but for those that are `new`."""
        for name, value in new.items():
            is_keywords = bound.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
            bound.arguments[name] = bound.arguments.get(name, {}) | value if is_keywords else value
        return cls(model, bound.args, bound.kwargs)

    def sites(self, key: Any, **substitution: Any) -> dict[str, Site]:
        """The sites of one run. The keywords are those of `numpyro.handlers.substitute`."""
        from numpyro import handlers

        substitute = in_trace_order if "data" in substitution else handlers.substitute
        given = handlers.seed(substitute(self.model, **substitution), key)
        with HANDLER_LOCK, observations_in_jax():
            return handlers.trace(given).get_trace(*self.args, **self.kwargs)

    def survey(self, free_value: float = 0.0, levels: Values | None = None) -> dict[str, Site]:
        """The sites where each unconstrained number is `free_value`.

        A discrete site is as near as its support allows to its entry in `levels`, or else to zero.
        Nothing is drawn from a prior, as an improper one would not allow it.
        """

        def value_of(site: Site) -> jax.Array | None:
            if not is_latent(site):
                return None
            if is_discrete(site):
                level = jnp.full(drawn_shape(site), (levels or {}).get(site["name"], 0))
                return jnp.clip(level, *integer_bounds(site)).astype(int)
            onto = bijection(site)
            return onto(jnp.full(onto.inverse_shape(drawn_shape(site)), free_value))

        return self.sites(0, substitute_fn=value_of)

    def prior_medians(self) -> Values:
        """Unconstrained values of the continuous sites, each near its median given those before."""
        from numpyro import handlers, infer

        seeded = self._replace(model=handlers.seed(self.model, 0))  # the medians are of draws
        return {
            name: bijection(site).inv(site["value"])
            for name, site in seeded.sites(0, substitute_fn=infer.init_to_median).items()
            if is_latent(site) and not is_discrete(site)
        }


# Pickled models of earlier releases ask for it by this name.
Call = BoundModel


def in_trace_order(model: Callable[..., Any], data: Values) -> Any:
    """`handlers.substitute`, for values that are laid out as a trace of the model holds them.

    NumPyro gives the first of a site's values to a scan's first step. In a reversed scan that step
    is the last of the trace.
    """
    from numpyro import handlers

    def backwards(site: Site) -> Any:
        value = data[site["name"]]
        return jnp.flip(value, 0) if jnp.ndim(value) > len(drawn_shape(site)) else value

    class Substitute(handlers.substitute):
        def process_message(self, msg: Site) -> None:
            if msg["type"] == "control_flow" and _is_reversed(msg):
                stack = msg["kwargs"]["substitute_stack"]
                stack.append(("substitute", lambda x: backwards(x) if x["name"] in data else None))
            else:
                super().process_message(msg)

    return Substitute(model, data=data)


def _is_reversed(control_flow: Site) -> bool:
    arguments = inspect.signature(control_flow["fn"]).bind_partial(*control_flow["args"]).arguments
    return bool(arguments.get("reverse"))


def observations_in_jax() -> Any:
    """A handler for observations whose bounds are latent, as a binomial's total may be.

    NumPyro would check those that are not JAX arrays with NumPy, which cannot read a traced bound.
    """
    from numpyro.primitives import Messenger

    class Convert(Messenger):
        def postprocess_message(self, msg: Site) -> None:
            if is_data(msg) and not isinstance(msg["value"], jax.Array):
                bounds = jax.tree.leaves(getattr(msg["fn"], "support", None))
                if any(isinstance(x, jax.core.Tracer) for x in bounds):
                    msg["value"] = jnp.asarray(msg["value"])

    return Convert()


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_discrete(site: Site) -> bool:
    """Latent, and with integers for values."""
    return is_latent(site) and site["fn"].support.is_discrete


def is_placeholder(name: str, sites: dict[str, Site]) -> jax.Array:
    """Which entries of a latent site are discarded, as `obs_mask` has observations for them."""
    from numpyro.distributions import ExpandedDistribution, MaskedDistribution

    is_used = jnp.ones(batch_shape(sites[name]), bool)
    if is_imputed(name, sites):
        for law in layers(sites[name]["fn"], (ExpandedDistribution, MaskedDistribution)):
            # A mask of plain False is the user's way to ask for a flat prior.
            if isinstance(law, MaskedDistribution) and law._mask is not False:
                is_used &= law._mask
    return ~is_used


def is_imputed(name: str, sites: dict[str, Site]) -> bool:
    return name.endswith(IMPUTED) and name.removesuffix(IMPUTED) + OBSERVED in sites


def is_data(site: Site) -> bool:
    """Observed, and not a `numpyro.factor`."""
    is_observed = site["type"] == "sample" and site["is_observed"]
    return is_observed and not site["infer"].get("is_auxiliary")


def is_scanned(site: Site) -> bool:
    """Whether the site stacks the steps of a `scan` that has already run."""
    return bool(site.get("_control_flow_done"))


def drawn_shape(site: Site) -> tuple[int, ...]:
    return tuple(site["fn"].shape(site["kwargs"]["sample_shape"]))


def batch_shape(site: Site) -> tuple[int, ...]:
    """The shape of the site's value, without the axes of one event."""
    shape = jnp.shape(site["value"])
    return shape[: len(shape) - site["fn"].event_dim]


def layers(law: Any, wrappers: Any) -> Iterator[Any]:
    """A distribution and each one inside it, down to the first that is none of the `wrappers`."""
    yield law
    while isinstance(law, wrappers):
        law = law.base_dist
        yield law


def base_support(site: Site) -> Any:
    """The support, without the wrappers that only group numbers into events."""
    from numpyro.distributions import constraints

    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def integer_bounds(site: Site) -> tuple[Any, Any]:
    """The least and the greatest value of a discrete site."""
    from numpyro.distributions import constraints

    support = base_support(site)
    if isinstance(support, type(constraints.boolean)):
        return 0, 1
    if isinstance(support, constraints.integer_interval | constraints.integer_greater_than):
        return support.lower_bound, getattr(support, "upper_bound", jnp.inf)
    raise ArgumentError(
        f"The discrete latent site {site['name']!r} has the support {support}, in which no number "
        "can change by itself. If it is data, pass its value. If not, write it as categorical "
        "sites, or as a sequence of binomial ones."
    )


def bijection(site: Site) -> Any:
    from numpyro.distributions import biject_to

    name, support = site["name"], site["fn"].support
    try:
        return biject_to(support)
    except NotImplementedError as error:
        raise ArgumentError(
            f"The site {name!r} has the support {support}, which NumPyro cannot map to free "
            "numbers. Reparameterise it with numpyro.handlers.reparam."
        ) from error


def require_no_subsampling(site: Site) -> None:
    if site["type"] == "plate" and len(site["value"]) < site["args"][0]:
        raise ArgumentError(
            f"The plate {site['name']!r} subsamples its data, so the density would not be the "
            "posterior's. Remove subsample_size."
        )
