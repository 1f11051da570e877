"""The exceptions and the warning that mcjax raises."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any


class McjaxError(Exception):
    """The base of every error that mcjax raises on purpose."""


class ArgumentError(McjaxError, ValueError):
    """An argument is malformed, or contradicts another."""


class DensityError(McjaxError, ValueError):
    """A function of the user's cannot be traced, differentiated or sampled."""


class StartError(DensityError):
    """No chain could start near `init`, so another `init` may help.

    Attributes:
        position: one at which a start failed.
    """

    def __init__(self, message: str, position: Any = None) -> None:
        super().__init__(message)
        self.position = position


class GradientError(StartError):
    """No chain could start, as the gradient is not finite where the log-density is.

    Attributes:
        names: the scalars whose derivatives are not finite.
    """

    def __init__(self, message: str, position: Any = None, names: Sequence[str] = ()) -> None:
        super().__init__(message, position)
        self.names = names


class CallbackError(DensityError):
    """Python code that a compiled function called back into has raised an exception.

    Code that probes extreme points catches this. `own_exceptions` unwraps what is not caught.
    """


class StorageError(McjaxError, OSError):
    """A saved result or a checkpoint cannot be read or written."""


class BusyError(StorageError):
    """Another run holds a checkpoint's folder, or has changed it."""


class DiagnosisWarning(UserWarning):
    """A result failed its diagnosis, so its numbers should not be trusted."""


@contextmanager
def own_exceptions() -> Iterator[None]:
    """Raise the user's own exception in place of a `CallbackError` that has it as its cause."""
    try:
        yield
    except CallbackError as error:
        if error.__cause__ is None:
            raise
        original = error.__cause__
    else:
        return
    raise original
