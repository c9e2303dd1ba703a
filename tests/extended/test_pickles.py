"""Results that a release stored open whole, and resume. See pickles/make_pickles.py."""

import io
import pickle
from collections import Counter, namedtuple
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import ers
from ers_extended import Config, Result, load, sample
from extended.densities import standard
from extended.pickles.make_pickles import CASES, VERSION
from fit_tests import assert_uniform

cases = pytest.mark.parametrize
slow = pytest.mark.slow

DATA = Path(__file__).parent / "pickles"
RESULTS = sorted(path.stem for path in DATA.glob("version_*.npz"))
OLD_FILES = sorted(path.stem for path in DATA.glob("version_[123]_*.pickle"))
PUBLISHED = "published_version_1"
OF_ERS = sorted(path.stem for path in DATA.glob("ers_version_*.npz"))


def ridge_law(x):
    return special.ndtr([x[:, 0] - 3, 20 * (x[:, 1] + 2 * x[:, 0])])


LAWS = {
    "bounded": lambda x: [stats.beta.cdf(x[:, 0], 0.5, 2), stats.expon.cdf(x[:, 1])],
    "heavy_tailed": lambda x: [stats.cauchy.cdf(x)],
    "sheared": ridge_law,
    "sheared_in_a_box": ridge_law,
    "resumed": ridge_law,
    "paper_config": lambda x: [stats.beta.cdf(x, 2, 2)],
    "slanted": lambda x: special.ndtr([x[:, 0], 3 * (x[:, 1] - x[:, 0] ** 2)]),
}


def path_of(name):
    return DATA / f"{name}.pickle"


def stored_again(value):
    return pickle.loads(pickle.dumps(value))


def assert_whole(result, name):
    """The result has all that its release read from it."""
    then = dict(np.load(DATA / f"{name}.npz"))
    points = then.pop("points")
    np.testing.assert_array_equal([each[1:] for each in result.history], then.pop("history"))
    log_g = [each.proposal.log_prob(points) for each in result.history]
    np.testing.assert_allclose(log_g, then.pop("log_g"), rtol=1e-9, atol=1e-9)
    if name == PUBLISHED:
        assert result.false_accepts() == then.pop("false_accepts") > 0
        assert len(result) == 4
    else:
        last_log_g = result.proposal.log_prob(points)
        np.testing.assert_allclose(last_log_g, then.pop("last_log_g"), rtol=1e-9, atol=1e-9)
        if name in OF_ERS:
            assert isinstance(result, ers.Result) and result.false_accepts() == 0
        else:
            assert isinstance(result, Result) and isinstance(result.calls, str)
    assert "samples" in then and "n_evaluations" in repr(result)
    for figure, value in then.items():
        np.testing.assert_array_equal(getattr(result, figure), value)


@cases("name", [*RESULTS, PUBLISHED, *OF_ERS])
def test_a_result_opens_whole_and_can_be_stored_again(name):
    result = load(path_of(name))
    assert_whole(result, name)
    assert_whole(stored_again(result), name)


def test_an_old_result_keeps_its_revoked_draws_and_a_run_that_resumes_it_has_no_such_count():
    old = load(str(path_of("version_2_slanted")))
    assert old.n_revoked == replace(old, calls="").n_revoked == 825
    assert not hasattr(
        sample(CASES["slanted"][0], 1, key=0, start=old, vectorized=True), "n_revoked"
    )


@cases("name", ["version_1_bounded", "version_2_sheared_in_a_box"])
def test_an_old_proposal_still_draws_from_its_density(name):
    result = load(path_of(name))
    log_density, _ = CASES[name.split("_", 2)[2]]
    x = result.proposal.sample(20_000, key=0)
    with np.errstate(all="ignore"):
        log_ratio = log_density(x) - result.proposal.log_prob(x)
    accepted = np.log(np.random.default_rng(0).random(len(x))) < log_ratio - result.log_bound
    assert_uniform(*LAWS[name.split("_", 2)[2]](x[accepted]))


@cases("version", [3, 4])
def test_a_config_opens_and_rules_a_run(version):
    config = load(path_of(f"version_{version}_config"))
    assert config == Config(scouts=7)
    runs = [sample(standard, 10, key=0, config=each) for each in (config, Config(scouts=7))]
    np.testing.assert_array_equal(runs[0].samples, runs[1].samples)


@cases("version", [3, 4])
def test_results_and_configs_open_inside_other_objects(version):
    collection = load(path_of(f"version_{version}_collection"))
    result, published = collection["runs"]
    assert_whole(result, "version_1_heavy_tailed")
    assert_whole(published, PUBLISHED)
    assert collection["best"].run is result
    config, paper = collection["settings"]
    assert (config.scouts, config.refit_growth) == (7, 9)
    assert paper == Config(500, learning_rate=(0.1, 0.1), sharpness=(1, 1), steps=(8, 100, 1024))
    assert type(collection["counts"]) is Counter and collection["counts"]["a"] == 2


def test_a_published_result_prints_short_and_keeps_its_check_when_a_field_is_replaced():
    result = load(path_of(PUBLISHED))
    assert len(repr(result)) < 100
    assert result._replace(samples=-result.samples).false_accepts() == result.false_accepts() > 0


def test_an_old_result_stored_beside_one_of_ers_sample_opens(tmp_path):
    names = ["version_3_bounded", PUBLISHED, OF_ERS[0]]
    (tmp_path / "runs").write_bytes(pickle.dumps([load(path_of(name)) for name in names]))
    for result, name in zip(load(tmp_path / "runs"), names):
        assert_whole(result, name)


@cases("name", [PUBLISHED, "version_1_sheared", "version_2_slanted", "version_3_slanted"])
def test_a_result_opens_though_ers_py_reuses_the_names_of_its_classes(name, monkeypatch):
    for reused in ["Result", "PublishedResult", "Proposal", "Round", "Warp", "Cache", "Mixture"]:
        monkeypatch.setattr(ers, reused, namedtuple(reused, "something"), raising=False)
    assert_whole(load(path_of(name)), name)


def test_a_result_opens_that_came_from_a_copy_of_ers_py_inside_a_package(tmp_path):
    # A pickle can name a class by two lines of text, as the oldest protocol does.
    (tmp_path / "config").write_bytes(b"cproject.ers\nConfig\n)\x81}Vscouts\nI7\nsb.")
    assert load(tmp_path / "config") == Config(scouts=7)


# ---- pickle.load, without our help ----


@cases("name", [*OLD_FILES, PUBLISHED])
def test_a_plain_load_of_an_old_file_raises(name):
    with pytest.raises((AttributeError, TypeError), match=r"module 'ers'|Proposal"):
        pickle.loads(path_of(name).read_bytes())


@cases("name", ["version_4_bounded", "version_4_slanted", "version_4_resumed", *OF_ERS])
def test_a_plain_load_of_todays_format_is_whole(name):
    assert_whole(pickle.loads(path_of(name).read_bytes()), name)


# ---- A change of layout needs a new version, and fixtures of its own ----


def layout_of(data):
    """The classes that a pickled result names, NumPy's apart, and its attributes."""
    classes = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if not module.startswith("numpy"):
                classes.add((module, name))
            return super().find_class(module, name)

    result = Recorder(io.BytesIO(data)).load()
    return classes, set(vars(result))


def test_a_new_result_has_the_layout_of_the_fixtures(normal_run):
    fixture = path_of(f"version_{VERSION}_bounded").read_bytes()
    assert layout_of(pickle.dumps(normal_run)) == layout_of(fixture)


def test_a_new_result_of_ers_sample_has_the_layout_of_its_fixtures():
    result = ers.sample(lambda x: -x, 10, key=0, low=0, high=1)
    fixture = path_of("ers_version_1_poles").read_bytes()
    assert layout_of(pickle.dumps(result)) == layout_of(fixture)
    assert ers.Warp._fields == ("poles", "centre", "axes")
    assert ers.TruncatedMixture._fields == ("log_weights", "means", "log_scales", "box")


# ---- Resuming ----


@slow
@cases("name", RESULTS)
def test_a_result_resumes(name):
    case = name.split("_", 2)[2]
    log_density, domain = CASES[case]
    result = sample(
        log_density, 40_000, key=1, start=load(path_of(name)), vectorized=True, **domain
    )
    assert_uniform(*LAWS[case](result.samples))
    assert result.acceptance_rate > 0.5


@slow
def test_a_resumed_old_pickle_can_be_stored_and_resumed_again():
    log_density, domain = CASES["sheared_in_a_box"]
    result = load(path_of("version_1_sheared_in_a_box"))
    for n in (100, 8000):
        result = stored_again(
            sample(log_density, n, key=0, start=result, vectorized=True, **domain)
        )
    assert_uniform(*ridge_law(result.samples))
