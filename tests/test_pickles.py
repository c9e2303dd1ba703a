"""Results that a release stored open whole, and resume. See pickles/make_pickles.py."""

import io
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import ers
from fit_tests import assert_uniform

DATA = Path(__file__).parent / "pickles"
MAKER = runpy.run_path(DATA / "make_pickles.py")


def ridge_law(x):
    return special.ndtr([x[:, 0] - 3, 20 * (x[:, 1] + 2 * x[:, 0])])


LAWS = {
    "bounded": lambda x: [stats.beta.cdf(x[:, 0], 0.5, 2), stats.expon.cdf(x[:, 1])],
    "heavy_tailed": lambda x: [stats.cauchy.cdf(x)],
    "sheared": ridge_law,
    "sheared_in_a_box": ridge_law,
    "paper_config": lambda x: [stats.beta.cdf(x, 2, 2)],
    "slanted": lambda x: special.ndtr([x[:, 0], 3 * (x[:, 1] - x[:, 0] ** 2)]),
}
STORED = [(version, name) for version, names in MAKER["STORED"].items() for name in names]
each_case = pytest.mark.parametrize(("version", "name"), STORED)


def stored(version, name):
    return pickle.loads((DATA / f"version_{version}_{name}.pickle").read_bytes())


def classes_in(data):
    """The classes of ers and of `collections` that a pickle names."""
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module in ("ers", "collections"):
                names.add(name)
            return super().find_class(module, name)

    Recorder(io.BytesIO(data)).load()
    return names


def test_a_new_result_is_stored_in_format_3(normal_run):
    format_3 = (DATA / "version_3_bounded.pickle").read_bytes()
    assert classes_in(pickle.dumps(normal_run)) == classes_in(format_3)
    assert vars(normal_run).keys() == vars(pickle.loads(format_3)).keys()


@pytest.mark.filterwarnings("error::DeprecationWarning:ers")
@each_case
@pytest.mark.parametrize("stored_again", [False, True])
def test_a_pickle_opens_whole(version, name, stored_again):
    result, then = stored(version, name), np.load(DATA / f"version_{version}_{name}.npz")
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


@pytest.mark.parametrize("stored_again", [False, True])
def test_a_published_result_opens_whole(stored_again, float64):
    result = pickle.loads((DATA / "published_version_1.pickle").read_bytes())
    then = np.load(DATA / "published_version_1.npz")
    if stored_again:
        result = pickle.loads(pickle.dumps(result))
    assert type(result) is ers.PublishedResult and len(result) == 4
    for figure in MAKER["PUBLISHED_FIGURES"]:
        np.testing.assert_array_equal(getattr(result, figure), then[figure])
    np.testing.assert_array_equal([each[1:] for each in result.history], then["history"])
    log_g = [each.proposal.log_prob(then["points"]) for each in result.history]
    np.testing.assert_allclose(log_g, then["log_g"], rtol=1e-9, atol=1e-9)
    assert result.false_accepts() == then["false_accepts"] > 0


def test_a_new_published_result_is_stored_in_format_1():
    format_1 = (DATA / "published_version_1.pickle").read_bytes()
    result = ers.sample_as_published(lambda x: -x, 10, low=0, high=1)
    assert classes_in(pickle.dumps(result)) == classes_in(format_1)
    assert vars(result).keys() == vars(pickle.loads(format_1)).keys()


@pytest.mark.slow
@each_case
def test_a_pickle_resumes(version, name):
    log_density, domain = MAKER["CASES"][name]
    result = ers.sample(
        log_density, 40_000, key=1, start=stored(version, name), vectorized=True, **domain
    )
    assert_uniform(*LAWS[name](result.samples))
    assert result.acceptance_rate > 0.5


@pytest.mark.slow
def test_a_resumed_old_pickle_can_be_stored_and_resumed_again():
    log_density, domain = MAKER["CASES"]["sheared_in_a_box"]
    result = stored(1, "sheared_in_a_box")
    for n in (100, 8000):
        result = ers.sample(log_density, n, key=0, start=result, vectorized=True, **domain)
        result = pickle.loads(pickle.dumps(result))
    assert_uniform(*ridge_law(result.samples))
