"""Limit the strategies that the default kernel's warm-up may try."""

from mcjax.kernels.hmc import HMC


def allow_only(monkeypatch, *kinds):
    monkeypatch.setattr(HMC, "_challengers", lambda _, __, first: [x.beside(first) for x in kinds])
