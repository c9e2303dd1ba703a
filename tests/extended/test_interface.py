"""The result, the keys, the Config, resuming and the progress bar."""

import dataclasses
import functools
import io
import multiprocessing
import pickle
import re
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from math import inf
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import ers
import ers_extended
from ers_extended import Config, SamplingError, sample
from extended.densities import standard
from fit_tests import assert_near, assert_uniform

cases = pytest.mark.parametrize
slow = pytest.mark.slow


@cases(
    "n, options, shape",
    [(0, {}, (0,)), (1e1, {"dim": 1}, (10, 1)), (3, {"low": [0, -inf], "hints": []}, (3, 2))],
)
def test_shapes(n, options, shape):
    result = sample(lambda x: standard(x)[None], n, key=0, **options)
    assert (result.samples.shape, result.log_densities.shape) == (shape, shape[:1])


@cases(
    "options, shape",
    [
        ({}, ()),
        ({"low": -3, "high": 4}, ()),
        ({"dim": 1}, (1,)),
        ({"dim": 2, "low": 0}, (2,)),
        ({"low": [0, -inf], "high": 5}, (2,)),
    ],
)
def test_one_call_works_for_both_samplers(options, shape):
    def log_density(x):
        assert x.shape == shape
        return -(x**2).sum() / 2

    for sampler in (ers.sample, sample):
        draws = sampler(log_density, 20, key=jax.random.key(3), **options).samples
        assert draws.shape == (20, *shape)
        assert np.all((draws >= options.get("low", -inf)) & (draws <= options.get("high", inf)))


def test_the_result(normal_run):
    result = normal_run
    assert result.samples.dtype == np.float64 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(result.log_densities, -(result.samples**2) / 2)
    log_ratio = result.log_densities - result.proposal.log_prob(result.samples)
    assert log_ratio.max() == pytest.approx(result.log_bound, abs=1e-3)
    assert result.history[-1][:2] == (result.proposal, result.log_bound)
    assert result.acceptance_rate == 20_000 / result.history[-1].n_evaluations
    assert len(repr(result)) < 280
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.samples = None
    with pytest.raises(ValueError, match="read-only"):
        result.samples[0] = 0


def test_the_proposal_is_a_density_within_the_bounds():
    g = sample(lambda x: -x, 20_000, key=0, low=0, high=2, vectorized=True).history[0].proposal
    grid = np.linspace(0, 2, 200_001)[1:-1]
    area = integrate.cumulative_trapezoid(np.exp(g.log_prob(grid)), grid, initial=0)
    x = g.sample(16_000, key=0)
    assert 0 < x.min() < x.max() < 2
    assert area[-1] == pytest.approx(1, abs=0.2)  # The share in the box is counted on 200 points.
    assert_uniform(np.interp(x[abs(x - 1) < 1 - 1e-5], grid, area / area[-1]))


def test_the_proposal_checks_its_points():
    g = sample(standard, 10, key=0, low=[0, -inf]).proposal
    assert g.sample(5, key=0).shape == (5, 2)
    assert g.log_prob([[1, inf], [inf, 0], [1, -inf], [-1, 0]]).tolist() == [-inf] * 4
    assert np.isfinite(g.log_prob([1, 0])).tolist() == [True]
    for shape in [(4,), (2, 3), (4, 1), ()]:
        with pytest.raises(ValueError, match="points with 2 axes"):
            g.log_prob(np.ones(shape))


@slow
@cases(
    "field",
    [
        {"batch_size": 3000},
        {"min_draws": 30_000},
        {"min_gain": 0.5},
        {"wide_weight": 0.1},
        {"probes": 2},
        {"grow": False},
        {"slots": (2, 2)},
        {"scouts": 80},
        {"waves": 0},
        {"learning_rate": (0.01, 0.01)},
        {"sharpness": (1, 1)},
        {"steps": (2, 50, 1024)},
    ],
    ids=lambda field: next(iter(field)),
)
def test_each_field_of_the_config_has_an_effect(skewed_run, field):
    assert skewed_run(Config(**field)) != skewed_run(Config())


def test_a_second_positional_value_of_a_config_is_refused():
    assert Config(300) == Config(batch_size=300)
    with pytest.raises(TypeError, match="positional"):
        Config(300, 4.0)


@pytest.fixture(scope="module")
def skewed_run():
    def log_density(x):
        return stats.gumbel_r.logpdf(x @ [[1, 1], [0, 3]]).sum(1)

    @functools.cache
    def run(config):
        result = sample(log_density, 20_000, key=0, dim=2, vectorized=True, config=config)
        return result.n_evaluations, result.log_bound

    return run


def test_keys(normal_run):
    def draw(key):
        return sample(standard, 5, key=key, start=normal_run).samples.tolist()

    assert draw(0) == draw(jax.random.key(0))
    assert draw(3) == draw(jax.random.key(3)) == draw(jax.random.PRNGKey(3)) != draw(4)
    assert draw(-3) == draw(-3) != draw(3)
    assert draw(None) != draw(None)
    first, second = np.random.SeedSequence(3).spawn(2)
    assert draw(first) == draw(first) != draw(second)
    assert draw(np.random.SeedSequence(3)) == draw(3)


def test_a_fresh_run_sees_data_that_has_changed():
    centre = [0.0]

    def log_density(x):
        return standard(x - centre[0])

    sample(log_density, 1, key=0)
    centre[0] = 50.0
    assert_uniform(special.ndtr(sample(log_density, 6400, key=0).samples - 50))


@contextmanager
def compilations(caplog):
    """Collect the names of the functions that JAX compiles."""
    names = []
    with jax.log_compiles():
        yield names
    names.extend(re.findall(r"Finished XLA compilation of (\S+)", caplog.text))


def test_a_second_run_compiles_only_its_density(caplog):
    sample(lambda x: 2 * jnp.log(x) - x, 100_000, key=0, low=0)
    with compilations(caplog) as names:
        sample(lambda x: 2 * jnp.log(x) - x, 100_000, key=0, low=0)
    assert len(set(names)) == 1  # It is one function, at a few sizes of batch.


def test_start_goes_on_without_search_or_refit(normal_run):
    more = sample(standard, 1600, key=1, start=normal_run)
    assert more.n_evaluations < 1800
    x = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(
        more.history[0].proposal.log_prob(x), normal_run.proposal.log_prob(x), atol=0.01
    )
    assert_uniform(special.ndtr(more.samples))


def test_a_run_that_was_stopped_early_is_refined_when_it_resumes():
    with pytest.raises(SamplingError) as caught:
        sample(lambda x: -jnp.log1p(x**2), 10**4, key=0, max_evaluations=600)
    more = sample(lambda x: -jnp.log1p(x**2), 32_000, key=0, start=caught.value.result)
    assert more.acceptance_rate > 0.6
    assert_uniform(stats.cauchy.cdf(more.samples))


@cases("offset", [0, 1e6, -1e12])
def test_start_is_refused_when_the_data_have_changed(offset):
    mean = [0.0]

    def log_density(x):
        return offset - (x - mean[0]) ** 2 / 2

    first = sample(log_density, 100, key=0)
    assert len(sample(log_density, 100, key=0, start=first).samples) == 100
    mean[0] = 3.0
    with pytest.raises(ValueError, match="start"):
        sample(log_density, 100, key=0, start=first)


@cases("shift", [1e-3, 2])
def test_start_is_refused_for_other_data_when_the_log_likelihood_is_huge(shift):
    def of_data_with_mean(mean):  # Ten million normal data, through their sufficient statistics.
        return lambda x: -1e7 * (1.42 + (x - mean) ** 2 / 2)

    first = sample(of_data_with_mean(0), 100, key=0)
    with pytest.raises(ValueError, match="same data"):
        sample(of_data_with_mean(shift), 100, key=0, start=first)


def test_a_chain_of_runs_with_one_key_repeats_no_draw(normal_run):
    chain = [normal_run]
    for _ in range(3):
        chain.append(sample(standard, 20_000, key=0, start=chain[-1]))
    assert len(np.unique([result.samples for result in chain])) == 80_000
    again = sample(standard, 20_000, key=0, start=pickle.loads(pickle.dumps(chain[1])))
    np.testing.assert_array_equal(again.samples, chain[2].samples)


def test_the_config_of_the_call_rules_a_resumed_run(normal_run):
    result = sample(standard, 10, key=0, start=normal_run, config=Config(min_draws=30_000))
    assert 9000 < result.n_evaluations < 12_000


@slow
def test_a_long_chain_of_small_runs_stays_cheap(normal_run, monkeypatch):
    monkeypatch.setattr("ers_extended.sampler.KEPT_PROPOSALS", 3)
    result, draws = normal_run, []
    for key in range(30):
        result = sample(lambda x: -(x**2) / 2, 200, key=key, start=result, vectorized=True)
        draws.append(result.samples)
        assert len(result.history[0].proposal._stack.keys() - {result._start.wide}) <= 3
        assert result.n_evaluations < 2000
    assert_uniform(special.ndtr(np.concatenate(draws)))


def test_a_resumed_run_keeps_the_wide_components_however_light(normal_run, monkeypatch):
    monkeypatch.setattr("ers_extended.sampler.KEPT_PROPOSALS", 1)
    first_layer = sample(standard, 10, key=0, start=normal_run).history[0].proposal
    # Only they reach this far. Their share rises, as the other proposals are dropped.
    assert first_layer.log_prob(1e30) > normal_run.proposal.log_prob(1e30) > -100


@cases("other", [{"log_density": lambda x: -abs(x)}, {"low": 0}, {"dim": 2}, {"hints": [1]}])
def test_start_must_be_of_the_same_problem(normal_run, other):
    with pytest.raises(ValueError, match="start"):
        sample(**{"log_density": standard, "n": 10, "start": normal_run, **other})


def worker(start, key):
    return sample(standard, 8000, key=key, start=start)


@slow
def test_two_processes_share_one_fit(normal_run):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(worker, [normal_run] * 2, [1, 2]))
    pooled = np.concatenate([result.samples for result in results])
    assert len(np.unique(pooled)) == 16_000
    assert all(result.n_evaluations < 9000 for result in results)
    assert_uniform(special.ndtr(pooled))


@cases("progress, shown", [(True, True), (None, False), (False, False)])
def test_the_progress_bar(normal_run, monkeypatch, progress, shown):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    sample(standard, 1000, key=1, start=normal_run, progress=progress)
    assert bool(re.search(r"1000/1000.*acceptance \d+\.\d%", stream.getvalue())) == shown


@cases("progress", [None, True])
def test_no_stderr_is_no_crash(normal_run, monkeypatch, progress):
    monkeypatch.setattr(sys, "stderr", None)
    assert len(sample(standard, 10, start=normal_run, progress=progress).samples) == 10


def test_a_copy_of_the_package_works_beside_ers_py_and_without_tqdm(tmp_path):
    shutil.copy(ers.__file__, tmp_path)
    shutil.copytree(Path(ers_extended.__file__).parent, tmp_path / "ers_extended")
    program = (
        "import sys; sys.modules['tqdm'] = None; import ers_extended;"
        "result = ers_extended.sample(lambda x: -x, 16_000, key=0, low=0, progress=True);"
        "print(ers_extended.__file__, result.samples.mean())"
    )
    options = {"cwd": tmp_path, "text": True, "capture_output": True, "check": True}
    process = subprocess.run([sys.executable, "-c", program], **options)
    output = process.stdout
    assert "pip install tqdm" in process.stderr
    assert Path(output.split()[0]).parents[1] == tmp_path
    assert_near(float(output.split()[1]), 1, 16_000**-0.5)
