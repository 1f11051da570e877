"""What every job does before its clock starts."""

import importlib

from bench.wide.catalogue import CASES
from bench.wide.forms import BambiForm, Form, PyMCForm, build

JAX_BACKEND = ("pymc.sampling.jax", "pytensor.link.jax.dispatch")


def built(name: str, *for_pymc: str, is_peer: bool = True) -> Form:
    """The model. For one in PyMC, this also imports what the sampler would import on first use."""
    form = build(CASES[name])
    for module in for_pymc if isinstance(form, PyMCForm) else ():
        importlib.import_module(module)
    # Bambi's `fit` hands a peer the PyMC model inside.
    return PyMCForm(form.source) if is_peer and isinstance(form, BambiForm) else form
