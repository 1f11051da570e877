import pytest

from mcjax._util import memory

resource = pytest.importorskip("resource")


def test_a_cap_on_the_address_space_limits_memory(monkeypatch):
    monkeypatch.delenv("MCJAX_MEMORY", raising=False)
    caps = {resource.RLIMIT_AS: (2**20, resource.RLIM_INFINITY)}
    monkeypatch.setattr(resource, "getrlimit", caps.get)
    assert memory.limit() == 2**20
    caps[resource.RLIMIT_AS] = resource.RLIM_INFINITY, resource.RLIM_INFINITY
    assert 2**20 < memory.limit() < float("inf")
