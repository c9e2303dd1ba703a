"""Part I of ers.py, beyond the values that test_ers.py works by hand."""

import shutil
import subprocess
import sys
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import integrate, special, stats

import ers
from fit_tests import assert_count, assert_fits, assert_uniform
from studies import targets
from test_ers import as_published, box_of, cache_of, initialized, mixture_of, target_of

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


def test_the_formula_of_the_mixture_works_under_jit_and_grad():
    g, x = mixture_of([1], [0], [1]), np.array([[2.0]])
    assert jax.jit(ers.log_sum_of_components)(g, x) == pytest.approx(stats.norm.logpdf(2))
    assert jax.grad(lambda x: ers.log_sum_of_components(g, x).sum())(x) == pytest.approx(-2)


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
    np.testing.assert_allclose(means, [[5]], atol=ers.EPSILON)


def lognormal(x):
    return -jnp.log(x) - jnp.log(x) ** 2 / 2


# The log-density of one axis, its lower bound, and its mode.
UNIMODAL = {
    "lognormal": (lognormal, 0, np.exp(-1)),
    "lognormal with no bound": (lognormal, -inf, np.exp(-1)),
    "gamma": (lambda x: jnp.log(x) - x, 0, 1),
    "narrow gamma": (lambda x: 2 * jnp.log(x) - 1000 * x, 0, 0.002),
    "wide gamma": (lambda x: 2 * jnp.log(x) - x / 1000, 0, 2000),
    "inverse gamma": (lambda x: -4 * jnp.log(x) - 1 / x, 0, 0.25),
    "infinite slope at the start": (lambda x: 3 * jnp.sqrt(x) - x, 0, 2.25),
    "exponential with no bound": (lambda x: jax_stats.expon.logpdf(x), -inf, 0),
    "wide exponential": (lambda x: -x / 1e6, 0, 0),
    "wide normal": (lambda x: jax_stats.norm.logpdf(x, 0, 1000), -inf, 0),
}


@cases("n_seeds", [2, pytest.param(20, marks=slow)])
@cases("name", UNIMODAL)
def test_all_the_climbs_reach_the_one_mode(name, n_seeds):
    log_density, low, mode = UNIMODAL[name]
    compiled = jax.jit(log_density)
    for key in range(n_seeds):
        g = ers.initialize(target_of(compiled, low), np.random.default_rng(key))
        assert g.means.shape == (1, 1)
        assert g.means[0, 0] == pytest.approx(mode, abs=min(ers.EPSILON, mode / 10 or inf))


def test_the_climbs_reach_the_mode_beside_three_bounds():
    means, *_ = initialized(lambda x: lognormal(x).sum(), low=0, dim=3)
    np.testing.assert_allclose(means, np.full((1, 3), np.exp(-1)), atol=ers.EPSILON)


@cases("low", [-inf, 0])
def test_a_wide_normal_gets_its_spread(low):
    _, scales, _ = initialized(lambda x: -(((x[0] - 4000) / 1000) ** 2) / 2, low)
    np.testing.assert_allclose(scales, 1000 * np.sqrt(10), rtol=1e-4)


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
    run = as_published(benchmark.log_density, 10_000, low=[0], high=[1])
    assert_fits(benchmark.fit_test(run.samples))
    assert run.samples.shape == (10_000, 1)
    assert run.acceptance_rate == 10_000 / run.n_evaluations > 0.6
    assert run.history[0].n_candidates == 500
    assert np.diff([each.n_evaluations for each in run.history]).min() >= 500
    assert run.history[-1].log_bound < run.history[0].log_bound - 0.5


@slow
@cases(
    "name, law",
    [
        ("lognormal", stats.lognorm(1)),
        ("wide gamma", stats.gamma(3, scale=1000)),
        ("inverse gamma", stats.invgamma(3)),
        ("wide normal", stats.norm(0, 1000)),
    ],
)
def test_a_textbook_density_is_drawn_as_published(name, law):
    log_density, low, _ = UNIMODAL[name]
    run = as_published(log_density, 10_000, low=low)
    assert_uniform(law.cdf(run.samples))
    assert run.acceptance_rate > 0.5


def test_the_file_samples_when_copied_alone(tmp_path):
    shutil.copy(ers.__file__, tmp_path)
    program = (
        "import sys; sys.modules['ers_extended'] = None; import numpy, ers;"
        "run = ers.sample(lambda x: x[0], 1500, key=0, low=[0], high=[2]);"
        "numpy.save('draws', run.samples)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert_uniform(np.expm1(np.load(tmp_path / "draws.npy")[:, 0]) / np.expm1(2))


def draws_of_a_short_run():
    return as_published(lambda x: -x - 20 * jnp.log1p(x), 1500, low=0).samples


@cases(
    "name, value",
    [
        ("LEARNING_RATE", 0.01),
        ("CHECKPOINTS", (3, 7)),
        pytest.param("BATCH_SIZE", 300, marks=slow),
        pytest.param("POINTS_PER_AXIS", 500, marks=slow),
        pytest.param("ACCEPTED_WEIGHT", 1, marks=slow),
        pytest.param("SPREAD_DROP", 3, marks=slow),
    ],
)
def test_a_constant_takes_effect_after_a_run_and_can_be_set_back(name, value, monkeypatch):
    usual = draws_of_a_short_run()
    with monkeypatch.context() as patch:
        patch.setattr(ers, name, value)
        assert not np.array_equal(draws_of_a_short_run(), usual)
    assert np.array_equal(draws_of_a_short_run(), usual)


def test_a_constant_that_is_a_numpy_number_takes_effect(monkeypatch):
    runs = []
    for rate in np.logspace(-2, -1, 2):
        monkeypatch.setattr(ers, "LEARNING_RATE", rate)
        runs.append(draws_of_a_short_run())
    assert not np.array_equal(*runs)


def test_the_checkpoints_are_the_mixtures_after_those_steps(monkeypatch):
    # AdaBelief's first steps have the size of the rate over 0.9, whatever the gradient.
    monkeypatch.setattr(ers, "LEARNING_RATE", 0.01)
    monkeypatch.setattr(ers, "CHECKPOINTS", (1, 3))
    x = np.linspace(-3, 3, 50)[:, None]
    minibatches = ers.take_rows(cache_of(x, -((x[:, 0] - 2) ** 2) / 2), np.arange(50)[None])
    first, third = ers.descend(mixture_of([1], [0], [1]), minibatches, safeguards=False)
    assert first.means[0, 0] == pytest.approx(0.01 / 0.9, rel=1e-3)
    assert third.means[0, 0] > 3 * first.means[0, 0]


@pytest.mark.parametrize("offset, unit", [(0, 1), (1e9, 1), (0, 1e-8), (0, 1e8)])
def test_the_fast_density_and_its_gradient_match_the_exact_ones(offset, unit):
    rng = np.random.default_rng(0)
    box = ers.Box(offset + unit * np.array([-1, -inf, 0]), offset + unit * np.array([2, inf, inf]))
    means, scales = offset + unit * rng.normal(size=(5, 3)), unit * rng.uniform(0.1, 2, (5, 3))
    g = ers.valid_mixture(np.zeros(5), means, np.log(scales), box)
    x, padded = g.draw(200, rng), ers.add_padding(g, 8)
    np.testing.assert_allclose(ers.fast_log_prob(padded, x), g.log_prob(x), atol=1e-4)

    def gradient(log_prob):
        return jax.grad(lambda parameters: log_prob(ers.valid_mixture(*parameters, box), x).mean())

    fast = gradient(ers.fast_log_prob)(padded[:3])
    exact = gradient(ers.log_sum_of_components)(padded[:3])
    for ours, theirs in zip(fast, exact):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * abs(theirs).max())


def test_the_accept_test_and_the_bound_stay_exact_where_the_fast_density_does_not():
    g, rng = mixture_of([0.5, 0.5], [0, 1e6], [1e-3, 1e-3]), np.random.default_rng(0)

    def log_f(x):
        return np.logaddexp.reduce(stats.norm.logpdf(x, [0, 1e6], 1e-3), axis=1)

    state, batch = ers.draw_and_accept(ers.State(g), log_f, 500, rng)
    assert abs(ers.fast_log_prob(g, batch.points) - g.log_prob(batch.points)).max() > 1
    assert batch.accepted.all()
    assert state.log_bound == pytest.approx(np.log(2), abs=1e-9)
    assert ers.refine(g, batch, state.log_bound, False, rng).log_bound == state.log_bound


@slow
def test_the_false_accepts_are_as_many_as_the_rises_of_the_bound_imply(monkeypatch):
    # We keep g fixed. The ratio has a sharp peak, so Ĉ rises as candidates land nearer to it.
    monkeypatch.setattr(ers, "refine", lambda g, *arguments: ers.Envelope(g, inf))
    run = as_published(lambda x: -(abs(x[0]) ** 1.1), 20_000, low=[-4], high=[4])
    log_bounds = np.array([each.log_bound for each in run.history])
    draws = np.diff([0, *(each.n_accepted for each in run.history)])
    expected = draws @ (1 - np.exp(log_bounds - log_bounds[-1]))
    assert expected > 1
    assert_count(run.false_accepts(), 20_000, expected / 20_000)


def test_the_search_for_a_positive_density_ends_even_if_every_point_rounds_onto_the_bound():
    with pytest.raises(ers.SamplingError, match="no positive density"):
        as_published(lambda x: -x, 10, low=1e20)
