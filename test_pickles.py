"""Results that a release stored open whole, and resume. See testdata/make_version_1.py."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import ers
from fit_tests import assert_uniform

DATA = Path(__file__).parent / "testdata"
MAKER = runpy.run_path(DATA / "make_version_1.py")


def ridge_law(x):
    return special.ndtr([x[:, 0] - 3, 20 * (x[:, 1] + 2 * x[:, 0])])


LAWS = {
    "bounded": lambda x: [stats.beta.cdf(x[:, 0], 0.5, 2), stats.expon.cdf(x[:, 1])],
    "heavy_tailed": lambda x: [stats.cauchy.cdf(x)],
    "sheared": ridge_law,
    "sheared_in_a_box": ridge_law,
    "paper_config": lambda x: [stats.beta.cdf(x, 2, 2)],
}
each_case = pytest.mark.parametrize("name", MAKER["CASES"])


def stored(name):
    return pickle.loads((DATA / f"version_1_{name}.pickle").read_bytes())


@each_case
@pytest.mark.parametrize("stored_again", [False, True])
def test_version_1_opens_whole(name, stored_again):
    result, then = stored(name), np.load(DATA / f"version_1_{name}.npz")
    if stored_again:
        result = pickle.loads(pickle.dumps(result))
    for figure in MAKER["FIGURES"]:
        np.testing.assert_array_equal(getattr(result, figure), then[figure])
    np.testing.assert_array_equal([each[1:] for each in result.history], then["history"])
    log_g = [each.proposal.log_prob(then["points"]) for each in result.history]
    np.testing.assert_allclose(log_g, then["log_g"], rtol=1e-9, atol=1e-9)
    last_log_g = result.proposal.log_prob(then["points"])
    np.testing.assert_allclose(last_log_g, then["last_log_g"], rtol=1e-9, atol=1e-9)
    assert "n_evaluations" in repr(result)


@each_case
def test_version_1_resumes(name):
    log_density, domain = MAKER["CASES"][name]
    result = ers.sample(log_density, 40_000, key=1, start=stored(name), vectorized=True, **domain)
    assert_uniform(*LAWS[name](result.samples))
    assert result.acceptance_rate > 0.5
