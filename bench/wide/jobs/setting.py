"""What every job does before its clock starts."""

import importlib

from bench.wide.catalogue import CASES
from bench.wide.forms import Form, PyMCForm, build

JAX_BACKEND = ("pymc.sampling.jax", "pytensor.link.jax.dispatch")


def built(name: str, *for_pymc: str) -> Form:
    """The model. For one in PyMC, this also imports what the sampler would import on first use."""
    form = build(CASES[name])
    for module in for_pymc if isinstance(form, PyMCForm) else ():
        importlib.import_module(module)
    return form
