"""Steer the choice of strategies in the default kernel's warm-up."""

from mcjax.kernels.hmc import HMC
from mcjax.kernels.tuners import base


def allow_only(monkeypatch, *kinds):
    monkeypatch.setattr(HMC, "_challengers", lambda _, __, first: [x.beside(first) for x in kinds])


def compile_for_free(monkeypatch):
    """The models of tests are so small that a second program would seldom pay."""
    monkeypatch.setattr(base, "PROGRAM_WORK", 0)
