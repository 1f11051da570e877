import pytest

import mcjax
from tests.engine.many.models import NORMAL, normal, normal_data


@pytest.fixture(scope="session")
def y():
    return normal_data(40, decades=6)


@pytest.fixture(scope="session")
def results(y):
    return mcjax.sample_many(normal, key=0, data=y, **NORMAL)
