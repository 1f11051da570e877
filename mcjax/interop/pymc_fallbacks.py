"""Sample a PyMC model with the best gradient that it has: JAX's, PyTensor's, or none."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from mcjax.diagnosis import Diagnosis, listed
from mcjax.errors import ArgumentError, DensityError, GradientError, StartError, StorageError
from mcjax.interop.pymc_graph import GraphFunction, Values, jax_function
from mcjax.kernels.base import Kernel
from mcjax.kernels.default import default_without_gradient
from mcjax.result import Result

SLOWER = "Each step calls back to Python, which is much slower than a compiled model."
NO_GRADIENT = "The chains used a kernel that needs no gradient, which is slow in many dimensions"
NO_FINITE_GRADIENT = f"{NO_GRADIENT}, as neither JAX nor PyTensor gives this model a finite one."
PYTENSORS_GRADIENT = f"PyTensor gave the gradient, as JAX's is not finite. {SLOWER}"
# Before many fits, JAX's gradient is tried at up to so many points around the initial one.
NUM_TRIED = 8

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Fallbacks:
    """What to try when a model's compiled gradient is missing or not finite.

    Attributes:
        model: the PyMC model, from which an error gets the names of variables.
        function: its log-density, as the only output.
        without_gradient: the kernel for it that needs no gradient.
    """

    model: Any
    function: GraphFunction
    without_gradient: Kernel

    @classmethod
    def of(cls, model: Any, function: GraphFunction, supports: Values) -> "Fallbacks":
        return cls(model, function, default_without_gradient(supports))

    def sample(
        self, run: Callable[..., Result], logdensity: Any, kernel: Kernel | None, options: Values
    ) -> Result:
        """`run(logdensity, **options)`, with `kernel` unless `options` has one, or a fallback."""
        try:
            result, notes = self._try_each(run, logdensity, kernel, options)
        except GradientError as error:
            raise GradientError(
                f"The gradient of the model for {listed(self._user_names(error.names))} is not "
                "finite, in JAX or in PyTensor. Leave out kernel=, and sample will choose a kernel "
                "that needs no gradient.",
                error.position,
                error.names,
            ) from None
        except StartError as error:
            raise self._explained(error, options.get("starts") is not None) from None
        # What the run holds, an extension of it will have too.
        result._run.notes = tuple(dict.fromkeys((*notes, *result._run.notes)))
        return with_notes(result, notes)

    def as_noted(
        self, notes: Sequence[str], logdensity: Any, kernel: Kernel | None
    ) -> tuple[Any, Kernel | None]:
        """The log-density and the default kernel that `sample` took, if it left these notes."""
        if PYTENSORS_GRADIENT in notes:
            return _only_output(self.function.all_on_host()), kernel
        return logdensity, self.without_gradient if NO_FINITE_GRADIENT in notes else kernel

    def for_many_fits(
        self, given: Any, kernel: Kernel | None, init: Values, needs_terms: bool
    ) -> tuple[Any, list[str]]:
        """The kernel for many fits, and notes on them. It is chosen first, as no fit is made twice.

        PyTensor gives the gradient of a sum, and so none to a caller that `needs_terms`.
        """
        host = self.function.host
        if given is not None and not getattr(given, "uses_gradient", False):
            return given, self._host_notes
        if host and (needs_terms or not host.has_gradient):
            reason = f"these fits have none for {listed(self.function.lacking)}"
        elif self._has_broken_gradient(init):
            reason = "that of this model is not finite"
        else:
            return given or kernel, self._host_notes
        if given is not None:
            raise DensityError(
                f"kernel needs a gradient, and {reason}. Leave out kernel=, and mcjax will choose "
                "a kernel that needs none."
            )
        return self.without_gradient, [*self._host_notes, f"{NO_GRADIENT}, as {reason}."]

    @property
    def _host_notes(self) -> list[str]:
        lacking = listed(self.function.lacking)
        note = f"PyTensor evaluated the terms that use {lacking}, as JAX cannot. {SLOWER}"
        return [note] if self.function.host else []

    def _has_broken_gradient(self, init: Values) -> bool:
        """Whether points near `init` have a density, and none of those has a finite gradient."""
        floats = {name: x for name, x in init.items() if x.dtype.kind == "f"}
        logdensity, rng = _only_output(self.function), np.random.default_rng(0)
        evaluate = jax.jit(jax.value_and_grad(lambda x: logdensity(init | x)))
        has_density = False
        for radius in 0.5 ** np.arange(NUM_TRIED):
            point = {
                name: np.asarray(x + rng.uniform(-radius, radius, x.shape), x.dtype)
                for name, x in floats.items()
            }
            value, gradient = jax.device_get(evaluate(point))
            has_density |= bool(np.isfinite(value))
            if np.isfinite(value) and all(np.isfinite(x).all() for x in gradient.values()):
                return False
        return has_density

    def _try_each(
        self, run: Callable[..., Result], logdensity: Any, kernel: Kernel | None, options: Values
    ) -> tuple[Result, list[str]]:
        """The result, and notes on how it was had."""
        given: Any = options.get("kernel")
        host, lacking = self.function.host, listed(self.function.lacking)
        notes = self._host_notes

        def run_with(logdensity: Any, default: Kernel | None) -> Result:
            return run(logdensity, **options | {"kernel": given or default})

        def run_without_gradient() -> tuple[Result, list[str]]:
            return run_with(logdensity, self.without_gradient), [*notes, NO_FINITE_GRADIENT]

        if host and not host.has_gradient and given is None:
            return run_without_gradient()
        if host and not host.has_gradient and getattr(given, "uses_gradient", False):
            raise DensityError(
                f"kernel needs a gradient, and PyTensor has none for {lacking}. Leave out kernel=, "
                "and sample will choose a kernel that needs none."
            )
        try:
            return run_with(logdensity, kernel), notes
        except GradientError as error:
            whole = self.function.all_on_host()
            if whole.has_finite_gradient(error.position):
                return run_with(_only_output(whole), kernel), [PYTENSORS_GRADIENT]
            if given is not None:
                raise
        except (ArgumentError, StorageError) as error:
            # A checkpoint or a warm start may come from a call that fell back on the other kernel.
            had_fallen_back = f"was {type(self.without_gradient).__name__}," in str(error)
            if given is not None or not had_fallen_back:
                raise
        return run_without_gradient()

    def _explained(self, error: StartError, is_given: bool) -> StartError:
        """The same fault, with the variables whose terms of the log-density are not finite."""
        import pytensor

        model = self.model
        variables = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        with pytensor.config.change_flags(cxx=""):
            terms = dict(zip([x.name for x in variables], model.logp(sum=False), strict=True))
            function = jax_function(model.value_vars, error.position, terms, model.check_bounds)
        heights = jax.device_get(jax.jit(function)(error.position))
        failed = [x for x in variables if not np.isfinite(heights[x.name]).all()]
        if not failed:
            return error
        where = "at one of starts" if is_given else "at the initial point or anywhere around it"
        remedy = "Check the parameters of each, and the data for missing or infinite values."
        if any(x in model.observed_RVs for x in failed):
            remedy = f"Check that the distribution can give every observed value. {remedy}"
        if not is_given:
            remedy += " If they are right, give the free variables an initval= that suits them."
        found = listed(_described(x.name, heights[x.name]) for x in failed)
        return StartError(f"The model has no density {where}: {found}. {remedy}", error.position)

    def _user_names(self, scalars: Sequence[str]) -> list[str]:
        """The free variables that these scalars of a position, such as `s_log__[0]`, belong to."""
        values = self.model.rvs_to_values
        return [
            x.name
            for x in self.model.free_RVs
            if any(f"{scalar}[".startswith(f"{values[x].name}[") for scalar in scalars)
        ]


def with_notes(outcome: T, notes: Sequence[str]) -> T:
    """Put `notes` first in the diagnosis of an outcome that nobody else holds yet."""
    old = vars(outcome)["diagnosis"]
    vars(outcome)["diagnosis"] = Diagnosis(old.problems, (*dict.fromkeys((*notes, *old.notes)),))
    return outcome


def _only_output(function: Callable[[Values], Values]) -> Callable[[Values], Any]:
    return lambda position: function(position).popitem()[1]


def _described(name: str, heights: np.ndarray) -> str:
    bad = np.argwhere(~np.isfinite(heights))
    first = tuple(bad[0].tolist())
    where = f" at {len(bad)} of its {heights.size} values, the first being {[*first]}"
    return f"the log-density of {name} is {heights[first]}{where * (len(bad) < heights.size)}"
