"""Call a user's function under a trace, and explain the ways in which that fails."""

import inspect
import itertools
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mcjax._util.arguments import require_callable
from mcjax.errors import ArgumentError, CallbackError, DensityError, McjaxError

# The name that the innermost `explained` has for the user's function, for use in warnings.
function_name = ContextVar("function_name", default="The function")
_OR_BLACK_BOX = " A log-density can also stay as it is, wrapped in mcjax.black_box."
# An exception that nobody claims is forgotten after so many others.
MAX_WAITING = 32

_numbers = itertools.count()
_waiting: dict[int, BaseException] = {}


class Fault(Exception):
    """What is wrong with a user's function. `explained` puts the function's name before it."""


class NeedsOwnData(jax.errors.JAXTypeError):
    """Code outside JAX was given traced data. `Data` answers by offering the user's own objects."""


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn JAX's tracing errors into a `DensityError` about the argument called `name`."""
    token = function_name.set(name)
    try:
        yield
    except Fault as fault:
        raise DensityError(f"{name} {fault}") from None
    except NotImplementedError as error:
        if "vmap_method" not in str(error):
            raise
        raise DensityError(
            f"{name} calls jax.pure_callback with no vmap_method, so it cannot be mapped over "
            "many points. Pass vmap_method='sequential' to it, or 'broadcast_all' if the callback "
            "accepts leading axes."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise DensityError(
            f"{name} passes a traced value to NumPy or SciPy, or indexes a NumPy array with "
            "one, which JAX cannot compile. Use jax.numpy and jax.scipy in their place."
            + _OR_BLACK_BOX
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise DensityError(
            f"{name} branches in Python (if, while, and, or, max) on a traced value, which JAX "
            "cannot compile. Use jnp.where or jax.lax.cond, or declare bounds in constraints=."
            + _OR_BLACK_BOX
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise DensityError(
            f"{name} indexes with a traced boolean mask, whose result has no fixed shape. "
            "Use jnp.where(mask, values, 0), or select the rows before passing them."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise DensityError(
            f"{name} needs a traced value as a Python number (float(), int(), math, or a size). "
            "Use jax.numpy functions, and pass sizes in data as Python ints." + _OR_BLACK_BOX
        ) from error
    except (TypeError, AttributeError) as error:
        is_attribute = isinstance(getattr(error, "obj", None), jax.Array)
        if not (is_attribute or "string indexing" in str(error)):
            raise
        raise DensityError(
            f"{name} asks a plain array for something by name ({error}). A pandas series in init "
            "is read as an array, and so are data once they meet a parameter or a function of JAX. "
            "For init, pass series.to_dict(). For data, use their own methods first."
        ) from error
    finally:
        function_name.reset(token)


@contextmanager
def explained_callbacks() -> Iterator[None]:
    """Turn an exception in a callback of a running program into a short `CallbackError`.

    If the callback `relayed` the exception, it becomes the cause of that error.
    """
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if original := _claim(str(error)):
            if not isinstance(original, Exception):  # such as Ctrl-C, which no probe may catch
                raise original from None
            raise CallbackError(f"A black box raised {original!r}.") from original
        if "callback" not in str(error).partition("\n")[0].lower() or isinstance(error, McjaxError):
            raise
        # XLA passes on only the text of the traceback, whose last unindented lines say the most.
        lines = re.findall(r"^\w[\w.]*: .*", str(error), re.MULTILINE) or [str(error)]
        raise CallbackError(
            f"A callback in your function raised an error: {lines[-1]} A sampler tries extreme "
            "points, where the log-density should return -inf and not raise. With diffrax, "
            "optimistix or lineax, pass throw=False, and return -inf unless the solution's result "
            "is RESULTS.successful."
        ) from None


def scalar_function(name: str, function: Callable[..., Any]) -> Callable[..., Array]:
    """`function`, checked to return one real number. Shape `(1,)` counts as one."""

    def checked(*args: Any) -> Array:
        with explained(name):
            return as_scalar(name, function(*args))

    return checked


def as_scalar(name: str, value: Any) -> Array:
    """The one real number that the function called `name` returned."""
    if not (isinstance(value, int | float) or hasattr(value, "dtype")):
        raise DensityError(f"{name} returned a {type(value).__name__}. Make it return one number.")
    value = jnp.asarray(value)
    if value.size != 1:
        raise DensityError(
            f"{name} returned shape {value.shape}, not a scalar. Write it for one point, "
            "and sum its terms, as in jnp.sum(...)."
        )
    if jnp.iscomplexobj(value):
        raise DensityError(f"{name} returned a complex number. Return its real part.")
    return value.reshape(())


def real_function(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, checked to return a pytree of real arrays."""

    def as_array(leaf: Any) -> Any:
        if not (isinstance(leaf, int | float) or hasattr(leaf, "dtype")) or jnp.iscomplexobj(leaf):
            raise DensityError(
                f"{name} returned something other than real numbers. Return a real scalar, "
                "array or pytree; for a complex number, its two parts."
            )
        return jnp.asarray(leaf)

    def checked(*args: Any) -> Any:
        with explained(name):
            values = jax.tree.map(as_array, function(*args))
        if not sum(leaf.size for leaf in jax.tree.leaves(values)):
            raise DensityError(f"{name} returned no numbers. Does it lack a return statement?")
        return values

    return checked


def require_point_function(
    name: str, function: Any, data: Any, before: tuple[str, ...] = ()
) -> None:
    """Refuse what cannot be called with `before`, a position, and `data` if there is any."""
    require_callable(name, function)
    arguments = (*before, "position") if data is None else (*before, "position", "data")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ArgumentError(
            f"{name} takes {signature}, but is called as {name}({', '.join(arguments)}). Give it "
            "the whole position as one argument, and one more only when data= is passed."
        ) from None


class RelayedError(Exception):
    """Stands for a numbered exception on its way through XLA."""


@contextmanager
def relayed() -> Iterator[None]:
    """Keep an exception of a callback for `explained_callbacks` to find.

    XLA passes on only the text of an exception, so that text is given a number.
    """
    try:
        yield
    except BaseException as error:
        number = next(_numbers)
        _waiting[number] = error
        _waiting.pop(number - MAX_WAITING, None)
        # JAX would log a traceback, even for a probe whose failure is expected.
        logging.getLogger(jax.pure_callback.__module__).addFilter(_is_not_relayed)
        raise RelayedError(f"{error!r} (mcjax exception {number})") from error


def _claim(message: str) -> BaseException | None:
    """The exception behind an error of JAX's with this message, if it was relayed."""
    numbers = re.findall(r"\(mcjax exception (\d+)\)", message)
    return _waiting.pop(int(numbers[-1]), None) if numbers else None


def _is_not_relayed(record: logging.LogRecord) -> bool:
    return not (record.exc_info and record.exc_info[0] is RelayedError)
