"""Read the options that the models of other libraries share."""

from collections.abc import Callable, Sequence
from typing import Any

from mcjax._util.arguments import require_callable
from mcjax.errors import ArgumentError


def recording(own: Callable[[Any], Any], track: Any) -> Callable[[Any], Any]:
    """What a run records of a position. The user's `track` gets what the model's `own` gives."""
    if track is None:
        return own
    require_callable("track", track)
    return lambda position: track(own(position))


def read_var_names(var_names: str | Sequence[str] | None, observed: list[str]) -> list[str]:
    """The observed variables that `var_names` picks; by default, all."""
    if var_names is None:
        return observed
    names = list(var_names) if isinstance(var_names, list | tuple | set) else [var_names]
    if not names or any(name not in observed for name in names):
        raise ArgumentError(
            f"var_names is {var_names!r}. Pass some of the observed variables: {observed}."
        )
    return [name for name in observed if name in names]
