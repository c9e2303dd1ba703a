"""The statistical checks can fail."""

import numpy as np
import pytest

from fit_tests import ALPHA, assert_fits, assert_uniform
from studies import targets

cases = pytest.mark.parametrize
slow = pytest.mark.slow


@cases(
    "spoil",
    [
        lambda u: u**1.05,
        lambda u: u[u < 0.998],
        lambda u: np.sort(u.reshape(-1, 2)).ravel(),
        lambda u: u[np.argsort(u + np.random.default_rng(1).normal(0, 4, len(u)))],
    ],
    ids=["body", "tail", "neighbours", "drift"],
)
def test_assert_uniform_rejects_a_slightly_wrong_sample(spoil, rng):
    u = rng.random(80_000)
    assert_uniform(u)
    with pytest.raises(AssertionError):
        assert_uniform(spoil(u))


def test_energy_test_rejects_a_slightly_wrong_sample(rng):
    x, y = rng.normal(size=(2, 64_000, 3))
    assert_fits(targets.energy_test(x, y))
    assert targets.energy_test(x, y + 0.07) < ALPHA
