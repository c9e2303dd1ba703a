import pytest

from ers_extended import sample
from extended.densities import standard


@pytest.fixture(scope="session")
def normal_run():
    return sample(standard, 20_000, key=0)
