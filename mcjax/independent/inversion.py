"""Inverse transform sampling, from whichever description of the law is at hand."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util import precision
from mcjax._util.arguments import as_count, as_probability
from mcjax._util.jax_settings import entry_point
from mcjax._util.progress import Progress
from mcjax.diagnosis import Diagnosis, Problem, warn_unless_ok
from mcjax.diagnostics.independent import mark_independent
from mcjax.distributions.uniforms import draw_uniforms
from mcjax.errors import ArgumentError, DensityError
from mcjax.independent import batches
from mcjax.independent.batches import Stream, fit_program, in_order
from mcjax.independent.bisection import Bracket
from mcjax.independent.box import as_interval
from mcjax.independent.quantile_table import Table, tabulate
from mcjax.independent.resolution import Resolution, scalar_problems
from mcjax.independent.weights import NAN_REMEDY, as_weights, invert_table
from mcjax.target.data import Data
from mcjax.target.user_code import real_function, require_point_function, scalar_function

DEFAULT_TOLERANCE = {"float64": 1e-10, "float32": 1e-5}
_EVALUATION_SIZE = 2**13
_OPTIONS = {
    "quantile": {"data"},
    "cdf": {"lower", "upper", "data"},
    "logdensity": {"lower", "upper", "tolerance", "data"},
    "probabilities": {"values"},
}


@dataclass(frozen=True, eq=False)
class InversionResult:
    """Independent draws.

    Attributes:
        draws: a NumPy array `(draw, ...)`, or a pytree of them.
        error: the estimated largest error of their distribution function. It is zero where they
            are exact, up to rounding that is too fine to matter.
        diagnosis: whether the draws can be trusted.
    """

    draws: Any
    error: float = 0.0
    diagnosis: Diagnosis = field(default_factory=Diagnosis)


@entry_point
def inverse_cdf_sample(
    *,
    key: Any,
    num_samples: int,
    quantile: Callable[..., Any] | None = None,
    cdf: Callable[..., Any] | None = None,
    logdensity: Callable[..., Any] | None = None,
    probabilities: Any = None,
    values: Any = None,
    lower: float | None = None,
    upper: float | None = None,
    tolerance: float | None = None,
    data: Any = None,
    progress: bool | None = None,
) -> InversionResult:
    """Draw min{x: F(x) >= u} for uniform u. Describe the law in exactly one of four ways.

    >>> inverse_cdf_sample(key=0, num_samples=5, logdensity=lambda x: -x, lower=0).draws.shape
    (5,)

    Args:
        key: an int or a JAX key.
        num_samples: how many to draw.
        quantile: the inverse of F, for one u strictly between 0 and 1.
        cdf: F itself, which may jump. A draw costs one call for each bit of a float.
        logdensity: of one number, not normalised. A draw costs one look-up in a table.
        probabilities: of a discrete law, or any weights in proportion to them.
        values: what those probabilities are of; by default 0, 1, 2, ...
        lower: the start of the support of `cdf` or `logdensity`, or where to truncate it.
        upper: its end.
        tolerance: the largest error in F, for `logdensity`; 1e-10, or 1e-5 in float32.
        data: passed to the function as a second argument.
        progress: whether to show a bar; by default, in a terminal or notebook.
    """
    laws = {
        "quantile": quantile,
        "cdf": cdf,
        "logdensity": logdensity,
        "probabilities": probabilities,
    }
    options = {
        "values": values,
        "lower": lower,
        "upper": upper,
        "tolerance": tolerance,
        "data": data,
    }
    name, law = _one_law(laws, options)
    inverter = _Inverter(Stream(key), as_count("num_samples", num_samples), progress)
    if name == "probabilities":
        return InversionResult(_from_table(inverter, law, values))
    require_point_function(name, law, data)
    batches.require_room("num_samples", inverter.count, np.empty(1, jnp.result_type(float)))
    inputs, support = Data.read(data), as_interval(lower, upper)
    if name == "quantile":
        draws = inverter.invert(
            name, lambda u, data: real_function(name, data.bind(law))(u), inputs
        )
        return _judged(draws, Resolution.of(draws).problems)

    def function(x: Array, data: Data) -> Array:
        value = scalar_function(name, data.bind(law))(x)
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)

    evaluate = batches.on_host(function, np.zeros(_EVALUATION_SIZE, jnp.result_type(float)), inputs)
    if name == "logdensity":
        return _from_logdensity(inverter, evaluate, support, tolerance)

    def bisect(uniform: Array, bracket: Bracket, data: Data) -> Array:
        return bracket.quantile(lambda x: function(x, data), uniform)

    bracket = Bracket.find(evaluate, *support)
    draws = inverter.invert(name, bisect, bracket, inputs)
    if problems := bracket.problems(inverter.count):
        return _judged(draws, problems, float(bracket.step))
    return _judged(draws, Resolution.of(draws).problems)


@dataclass(frozen=True)
class _Inverter:
    stream: Stream
    count: int
    progress: bool | None

    def invert(self, name: str, quantile: Callable[..., Any], *inputs: Any) -> Any:
        def batch(size: int, words: Array, *inputs: Any) -> Any:
            uniforms = draw_uniforms(batches.wrap_key(words), (size,)).below
            return jax.vmap(lambda uniform: quantile(uniform, *inputs))(uniforms)

        def checked(index: int) -> Any:
            draws = batches.to_host(program(self.stream.words(index), *inputs))
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(draws)):
                raise DensityError(f"{name} gave NaN or infinity. Check it over its whole range.")
            return draws

        inputs, size = jax.device_put(inputs), batches.batch_size_for(self.count)
        program, size = fit_program(batch, size, self.stream.words(0), *inputs)
        return self.fill(checked, size, program.output_shapes)

    def fill(self, batch: Callable[[int], Any], size: int, example: Any) -> Any:
        batches.require_room("num_samples", self.count, example)
        draws = jax.tree.map(lambda x: np.empty((self.count, *x.shape[1:]), x.dtype), example)

        def store(index: int) -> int:
            for whole, part in zip(*map(jax.tree.leaves, (draws, batch(index))), strict=True):
                whole[index * size :][:size] = part[: self.count - index * size]
            return (index + 1) * size

        with Progress(self.progress) as bar:
            for done in in_order(store, range(batches.num_batches(self.count, size))):
                bar.show("inversion", done / self.count)
        return mark_independent(draws)


def _judged(draws: Any, problems: tuple[Problem, ...], error: float = 0.0) -> InversionResult:
    result = InversionResult(draws, error, Diagnosis(problems))
    warn_unless_ok(result.diagnosis)
    return result


def _from_logdensity(
    inverter: _Inverter, evaluate: Callable[..., Any], support: tuple[float, float], tolerance: Any
) -> InversionResult:
    dtype = jnp.result_type(float)
    wanted = DEFAULT_TOLERANCE[dtype.name] if tolerance is None else tolerance
    wanted = as_probability("tolerance", wanted)
    table, error, cut = tabulate(
        lambda x: evaluate(x.ravel()).reshape(x.shape).astype(float), *support, wanted
    )
    error, problems = max(error, float(np.finfo(dtype).eps)), []
    if error > wanted:
        cause = f"{dtype} resolves this density only to {error:.1g}, not to {wanted:.1g}."
        remedy = precision.remedy(
            dtype, "raise it if that will do, or shift a pole or peak to zero"
        )
        problems.append(Problem("tolerance_not_reached", "tolerance", cause, remedy))
    if cut is not None:
        cause = f"It turns NaN near {cut:.6g}, where it is not small, and was taken as -inf."
        problems.append(Problem("nan", "logdensity", cause, f"Pass limits. {NAN_REMEDY}"))
    low, high = np.array(support, dtype)
    inside = np.nextafter(low, high), np.nextafter(high, low)

    def look_up(uniform: Array, table: Table, inside: Any) -> Array:
        return table.quantile(uniform).clip(*inside)

    draws = inverter.invert("logdensity", look_up, table, inside)
    return _judged(draws, (*scalar_problems(evaluate, draws), *problems), error)


def _from_table(inverter: _Inverter, probabilities: Any, values: Any) -> np.ndarray:
    # On the host, where the sums are float64 and so keep a rare value's probability.
    cumulative = np.cumsum(as_weights("probabilities", probabilities))
    values = np.arange(len(cumulative)) if values is None else np.asarray(values)
    if values.shape[:1] != cumulative.shape:
        raise ArgumentError(
            f"values has shape {values.shape}. Pass one for each of the {len(cumulative)} "
            "probabilities."
        )
    size = batches.batch_size_for(inverter.count)

    def batch(index: int) -> np.ndarray:
        return values[invert_table(cumulative, 1 - inverter.stream.generator(index).random(size))]

    return inverter.fill(batch, size, values)


def _one_law(laws: dict[str, Any], options: dict[str, Any]) -> tuple[str, Any]:
    given = [name for name, law in laws.items() if law is not None]
    if len(given) != 1:
        raise ArgumentError(f"Pass exactly one of {', '.join(laws)}; got {given or 'none'}.")
    for option, value in options.items():
        if value is not None and option not in _OPTIONS[given[0]]:
            raise ArgumentError(f"{option} has no meaning with {given[0]}. Leave it out.")
    return given[0], laws[given[0]]
