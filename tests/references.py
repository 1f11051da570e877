"""The reference posteriors in the folder that MCJAX_POSTERIORS names."""

import functools
import importlib.util
import os
import sys
from pathlib import Path

import pytest

FOLDER = os.environ.get("MCJAX_POSTERIORS")
WELL_BEHAVED = (
    *("eight_schools", "kid_iq", "ar5", "garch", "diamonds", "mixture", "gp_poisson"),
    *("volatility", "item_response", "gaussian", "banana"),
)


def load(name):
    if not FOLDER:
        pytest.skip("MCJAX_POSTERIORS does not name a folder of reference posteriors")
    return _module().load(name)


def target_ess(name):
    """The ESS at which `is_right` applies."""
    return 2000 if name == "item_response" else 10_000


def is_right(posterior, result):
    """The references' own limits, on the worst error of a mean (in sds) and of an sd."""
    limits = {"item_response": (0.15, 0.15), "volatility": (0.1, 0.3)}.get(posterior.name)
    errors = posterior.errors(posterior.evaluate(result.draws))
    return all(error <= limit for error, limit in zip(errors, limits or (0.1, 0.1), strict=True))


@functools.cache
def _module():
    spec = importlib.util.spec_from_file_location("posteriors", Path(FOLDER) / "posteriors.py")
    module = sys.modules["posteriors"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
