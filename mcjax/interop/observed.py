"""Choose among the observed variables of another library's model."""

from collections.abc import Sequence

from mcjax.errors import ArgumentError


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
