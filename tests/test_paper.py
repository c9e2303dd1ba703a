"""Part I of ers.py, beyond the values that test_ers.py works by hand."""

import pickle
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import ers
from densities import box_of
from fit_tests import assert_count, assert_fits, assert_uniform
from studies import targets
from test_ers import cache_of, initialized, mixture_of

cases = pytest.mark.parametrize
slow = pytest.mark.slow


pytestmark = pytest.mark.usefixtures("float64")


# ---- The mixture ----


@cases("low, high", [(0, 1), (0, inf), (-inf, 1), (-inf, inf)])
def test_each_component_is_truncated_by_its_own_mass(low, high, rng):
    weights, means, scales = np.array([[0.2, 0.5, 0.3], [0.5, -1.2, 3], [0.05, 0.3, 2]])
    law = stats.truncnorm((low - means) / scales, (high - means) / scales, means, scales)
    g = mixture_of(weights, means, scales, low, high)
    x = g.draw(48_000, rng)
    np.testing.assert_allclose(g.log_prob(x), np.log(law.pdf(x) @ weights), atol=1e-9)
    assert_uniform(law.cdf(x) @ weights)


def test_axes_are_truncated_separately(rng):
    low, high = np.array([0, -inf, -1]), np.array([inf, inf, 2])
    means, scales = np.array([-1, 4, 2]), np.array([1, 2, 3])
    g = mixture_of([1], means, scales, low, high)
    law = stats.truncnorm((low - means) / scales, (high - means) / scales, means, scales)
    x = g.draw(32_000, rng)
    np.testing.assert_allclose(g.log_prob(x), law.logpdf(x).sum(1), atol=1e-9)
    assert_uniform(*law.cdf(x).T)
    assert g.log_prob(np.array([[-1.0, 0, 0]])) == -inf


@cases("seed", [0, 1, *(pytest.param(seed, marks=slow) for seed in range(2, 12))])
def test_any_mixture_held_near_its_box_stays_in_it_and_integrates_to_one(seed):
    rng = np.random.default_rng(seed)
    count, (low, high) = rng.integers(1, 9), np.sort(rng.normal(0, 3, 2)) + np.array([0, 1])
    means, scales = rng.standard_cauchy(count) * 30, np.exp(rng.uniform(-2, 12, count))
    g = ers.valid_mixture(*mixture_of(rng.dirichlet(np.ones(count)), means, scales, low, high))
    x, grid = g.draw(8000, rng)[:, 0], np.linspace(low, high, 100_001)
    area = integrate.cumulative_trapezoid(np.exp(g.log_prob(grid[:, None])), grid, initial=0)
    assert low <= x.min() and x.max() <= high
    assert area[-1] == pytest.approx(1, abs=1e-5)
    assert_uniform(np.interp(x, grid, area))


def test_the_inverse_cdf_is_right_far_into_a_tail():
    u = np.array([[1e-12], [1e-30], [0.3]])
    x = mixture_of([1], [0], [1]).invert_cdf(np.zeros(3, int), u)
    np.testing.assert_allclose(x, special.ndtri(u), rtol=1e-12)


@cases("mean", [-5, -40])
def test_a_component_outside_the_box_gives_finite_points_inside_it(mean):
    u = np.array([[0], [0.5], [1 - 2**-53]])
    x = mixture_of([1], [mean], [1], low=0).invert_cdf(np.zeros(3, int), u)
    assert np.isfinite(x).all() and x.min() >= 0


# ---- Algorithm 2 and EM ----


def test_a_mode_on_a_bound_gets_its_spread():
    means, scales, _ = initialized(lambda x: -2 * x[0], low=0)
    np.testing.assert_allclose(np.c_[means, scales], [[0, 2.5]], atol=1e-3)


def test_the_start_is_sought_where_f_is_positive():
    means, *_ = initialized(lambda x: jnp.where(x[0] > 1, -((x[0] - 5) ** 2), -inf))
    assert means.max() == pytest.approx(5, abs=1e-2)


def test_kmeans_plus_plus_seeds_each_weighted_cluster(rng):
    x = np.repeat([0, 100, 200, 300], 50)[:, None] + rng.normal(size=(200, 1))
    shares = ers.kmeans_plus_plus(x, np.repeat([1, 1, 1, 0], 50), 3, rng)
    labels = shares.argmax(0)[:150].reshape(3, 50)
    assert (shares.sum(0) == 1).all()
    assert sorted(labels[:, 0]) == [0, 1, 2]
    assert (labels == labels[:, :1]).all()


def test_em_recovers_a_mixture_from_weighted_uniform_points(rng):
    x = rng.uniform(-8, 12, (40_000, 1))
    log_f = np.log(stats.norm.pdf(x, [-4, 5], [0.5, 1.5]) @ [0.3, 0.7])
    g = ers.fit_mixture(cache_of(x, log_f), 2, box_of(-inf, inf), rng)
    rows = sorted(zip(g.means[:, 0], np.exp(g.log_scales[:, 0]), np.exp(g.log_weights)))
    np.testing.assert_allclose(rows, [(-4, 0.5, 0.3), (5, 1.5, 0.7)], rtol=0.08)


# ---- Whole runs ----


@slow
def test_a_whole_run_as_published():
    benchmark = targets.sine(1)  # On a box, the paper's Gaussians can bound the target.
    run = ers.sample_as_published(benchmark.log_density, 10_000, low=[0], high=[1])
    assert_fits(benchmark.fit_test(run.samples))
    assert run.samples.shape == (10_000, 1)
    assert run.acceptance_rate == 10_000 / run.n_evaluations > 0.6
    assert run.history[0].n_evaluations == 500
    assert np.diff([each.n_evaluations for each in run.history]).min() >= 500
    assert run.history[-1].log_bound < run.history[0].log_bound - 0.5


def test_a_run_as_published_is_stored_whole_in_float64():
    run = ers.sample_as_published(lambda x: -x[0], 2000, low=[0], high=[inf])
    with jax.enable_x64(False):
        stored = pickle.loads(pickle.dumps(run))
    np.testing.assert_equal(tuple(stored), tuple(run))
    arrays = jax.tree.leaves([each.proposal for each in stored.history])
    assert all(type(each) is np.ndarray and each.dtype == np.float64 for each in arrays)
    assert (len(stored), len(stored.history[0])) == (4, 4)
    assert stored.false_accepts() == run.false_accepts()


@slow
def test_the_false_accepts_are_as_many_as_the_rises_of_the_bound_imply(monkeypatch):
    # We keep g fixed. The ratio has a sharp peak, so Ĉ rises as candidates land nearer to it.
    monkeypatch.setattr(ers, "refine", lambda g, *arguments: ers.Envelope(g, inf))
    run = ers.sample_as_published(lambda x: -(abs(x[0]) ** 1.1), 20_000, low=[-4], high=[4])
    log_bounds = np.array([each.log_bound for each in run.history])
    draws = np.diff([0, *(each.n_accepted for each in run.history)])
    expected = draws @ (1 - np.exp(log_bounds - log_bounds[-1]))
    assert expected > 1
    assert_count(run.false_accepts(), 20_000, expected / 20_000)


@cases(
    "log_density, options, error, message",
    [
        (jnp.sum, {"low": 0, "high": 1}, ValueError, "low and high"),
        (jnp.sum, {"low": [1], "high": [1]}, ValueError, "low and high"),
        (jnp.sum, {"low": [], "high": []}, ValueError, "low and high"),
        (lambda x: stats.norm.logpdf(x[0]), {}, TypeError, "could not trace.*ers.sample"),
        (lambda x: -x[0] if x[0] > 0 else x[0], {}, TypeError, "could not trace.*jnp.where"),
        (jnp.sum, {"n": 0}, ValueError, "n must"),
        (lambda x: -x, {"low": [0, 0], "high": [1, 1]}, ValueError, "one number"),
        (lambda x: jnp.log(-1 - x[0] ** 2), {}, ers.SamplingError, "no positive density"),
        (lambda x: x[0] ** 2, {}, ers.SamplingError, "integral"),
    ],
)
def test_bad_input_as_published(log_density, options, error, message):
    with pytest.raises(error, match=message):
        ers.sample_as_published(log_density, **{"n": 1000, "low": [-inf], "high": [inf], **options})
