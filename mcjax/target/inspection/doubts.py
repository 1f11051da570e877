"""What a check does when it is not sure, and when it fails itself.

A check raises an error only for what no right program would do. If the program may be right, the
check warns and the run goes on.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from typing import Any

from mcjax.errors import DiagnosisWarning, McjaxError
from mcjax.target.user_code import Fault

# The categories under which a filter may name a doubt.
_FILTERED_AS = DiagnosisWarning.__mro__


def doubt(topic: str, text: str) -> None:
    """Warn at the user's call of mcjax. The `topic` comes first, so that a filter can match it."""
    modules = [x.f_globals.get("__name__", "") for x, _ in walk_stack(inspect.currentframe())]
    outermost = max(i for i, name in enumerate(modules) if name.startswith("mcjax."))
    silence = f"If all is as you meant, call warnings.filterwarnings('ignore', {topic!r})."
    warnings.warn(f"{topic}: {text} {silence}", DiagnosisWarning, stacklevel=outermost + 2)


@contextmanager
def recorded_doubts() -> Iterator[list[str]]:
    """Collect the texts of a block's doubts, in place of warning of them.

    The user's own filters still hold, so a doubt that they ignore is left out.
    """
    texts: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Any, category: type[Warning], *where: Any) -> None:
            if category is DiagnosisWarning:
                texts.append(str(message))
            else:
                show(message, category, *where)

        ignored = [x for x in warnings.filters if x[0] == "ignore" and x[2] in _FILTERED_AS]
        warnings.simplefilter("always", DiagnosisWarning)
        warnings.filters[:0] = ignored  # type: ignore[index]
        warnings.showwarning = record  # type: ignore[assignment]
        yield texts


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
