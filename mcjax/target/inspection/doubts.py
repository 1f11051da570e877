"""What a check does when it is not sure, and when it fails itself.

A check raises an error only for what no right program would do. If the program may be right, the
check warns and the run goes on.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack

from mcjax.errors import DiagnosisWarning, McjaxError
from mcjax.target.user_code import Fault


def doubt(topic: str, text: str) -> None:
    """Warn at the user's call of mcjax. The `topic` comes first, so that a filter can match it."""
    modules = [x.f_globals.get("__name__", "") for x, _ in walk_stack(inspect.currentframe())]
    outermost = max(i for i, name in enumerate(modules) if name.startswith("mcjax."))
    silence = f"If all is as you meant, call warnings.filterwarnings('ignore', {topic!r})."
    warnings.warn(f"{topic}: {text} {silence}", DiagnosisWarning, stacklevel=outermost + 2)


@contextmanager
def stepping_aside() -> Iterator[None]:
    """Let a check's findings through, and abandon the check on any other exception."""
    try:
        yield
    except (Fault, McjaxError, DiagnosisWarning):
        raise
    except Exception:
        # A program or a version of JAX that the check does not understand must still run.
        return
