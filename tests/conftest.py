import numpy as np
import pytest

import ers
import fit_tests


@pytest.fixture(scope="session", autouse=True)
def the_false_alarm_budget_holds():
    yield
    assert len(fit_tests.p_values) <= fit_tests.MOST_CHECKS


@pytest.fixture
def float64():
    """The settings under which the samplers call their parts."""
    with ers.float64():
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
