"""Import optional packages, or say how to install them."""

import importlib
import re
from types import ModuleType

from mcjax.errors import McjaxError


class MissingPackageError(McjaxError, ImportError):
    """An optional package is needed and not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which mcjax's optional dependencies list under `extra`."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise  # The package is there, and something that it needs is not.
        raise MissingPackageError(
            f"This needs {package}, which is not installed. Run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of mcjax.',
            name=package,
        ) from error


def is_older(package: str, major: int, minor: int) -> bool:
    """Whether the installed `package` comes before this version."""
    numbers = re.findall(r"\d+", importlib.import_module(package).__version__)
    return [*map(int, numbers[:2])] < [major, minor]
