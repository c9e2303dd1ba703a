"""Tests of the sampler. Every key is fixed, and every fit test uses the level ALPHA."""

import dataclasses
import io
import math
import multiprocessing
import pickle
import re
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import benchmarks
import ers

ALPHA = 1e-5  # the chance that one check fails a right sampler
ROOT = Path(__file__).parent
INF = math.inf
cases = pytest.mark.parametrize


def assert_uniform(*columns):
    """Each column is independent and uniform: in the body, in both tails and in order."""
    for u in columns:
        assert stats.kstest(u, "uniform").pvalue > ALPHA
        assert stats.binomtest(int((u < 0.003).sum()), len(u), 0.003).pvalue > ALPHA
        assert stats.binomtest(int((u > 0.997).sum()), len(u), 0.003).pvalue > ALPHA
        assert stats.pearsonr(u[:-1], u[1:]).pvalue > ALPHA
        assert stats.pearsonr(u, np.arange(len(u))).pvalue > ALPHA


def standard(x):
    return -(x**2).sum() / 2


@pytest.fixture(scope="module")
def normal_run():
    return ers.sample(standard, 20_000, key=0)


@pytest.fixture
def float64():
    """The settings under which ers.sample calls its parts."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


# ---- The fit tests can fail ----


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
    u = rng.random(50_000)
    assert_uniform(u)
    with pytest.raises(AssertionError):
        assert_uniform(spoil(u))


def test_energy_test_rejects_a_slightly_wrong_sample(rng):
    x, y = rng.normal(size=(2, 40_000, 3))
    assert benchmarks.energy_test(x, y) > ALPHA
    assert benchmarks.energy_test(x, y + 0.07) < ALPHA


# ---- The mixture ----


def mixture_of(weights, means, scales, low, high, view=0, config=ers.PAPER):
    means, scales = (np.reshape(a, (len(weights), -1)).astype(float) for a in (means, scales))
    dim = means.shape[1]
    box = np.array([np.broadcast_to(low, dim), np.broadcast_to(high, dim)], float)
    centre = np.clip(0, box[0] + 0.25, box[1] - 0.25)
    empty = ers.Proposal(box, (dim,), np.zeros((dim, dim)), centre, np.ones(dim), config)
    views = np.broadcast_to(view, len(weights))
    with np.errstate(all="ignore"):
        return empty.filled([*zip(np.log(weights), means, np.log(scales), views)])


@cases("low, high", [(0, 1), (0, INF), (-INF, 1), (-INF, INF)])
def test_each_component_is_truncated_by_its_own_mass(low, high):
    weights, means, scales = np.array([[0.2, 0.5, 0.3], [0.5, -1.2, 3], [0.05, 0.3, 2]])
    law = stats.truncnorm((low - means) / scales, (high - means) / scales, means, scales)
    g = mixture_of(weights, means, scales, low, high)
    x = g.sample(30_000, key=0)
    np.testing.assert_allclose(g.log_prob(x), np.log(law.pdf(x) @ weights), atol=1e-9)
    assert_uniform(law.cdf(x) @ weights)


def test_axes_are_truncated_separately():
    low, high = np.array([0, -INF, -1]), np.array([INF, INF, 2])
    g = mixture_of([1], [-1, 4, 2], [1, 2, 3], low, high)
    means, scales = np.array([-1, 4, 2]), np.array([1, 2, 3])
    law = stats.truncnorm((low - means) / scales, (high - means) / scales, means, scales)
    x = g.sample(20_000, key=0)
    np.testing.assert_allclose(g.log_prob(x), law.logpdf(x).sum(1), atol=1e-9)
    assert_uniform(*law.cdf(x).T)
    assert g.log_prob([-1, 0, 0]) == -INF


@cases(
    "low, high, law",
    [
        (-INF, INF, stats.johnsonsu(-0.5 / 2, 1 / 2)),
        (0, INF, stats.lognorm(2, scale=math.exp(0.5))),
        (0, 1, stats.johnsonsb(-0.5 / 2, 1 / 2)),
    ],
)
def test_warped_components_have_their_textbook_laws(low, high, law):
    g = mixture_of([1], [0.5], [2], low, high, view=1)
    x = g.sample(20_000, key=0)[:, 0]
    np.testing.assert_allclose(g.log_prob(x), law.logpdf(x), atol=1e-7)
    assert_uniform(law.cdf(x))


@cases("seed", range(12))
def test_any_mixture_stays_in_its_box_and_integrates_to_one(seed):
    rng = np.random.default_rng(seed)
    count, (low, high) = rng.integers(1, 9), np.sort(rng.normal(0, 3, 2)) + np.array([0, 1])
    means, scales = rng.standard_cauchy(count) * 30, np.exp(rng.uniform(-2, 12, count))
    g = mixture_of(rng.dirichlet(np.ones(count)), means, scales, low, high)
    x, grid = g.sample(5000, key=seed)[:, 0], np.linspace(low, high, 100_001)
    area = integrate.cumulative_trapezoid(np.exp(g.log_prob(grid)), grid, initial=0)
    assert low <= x.min() and x.max() <= high
    assert area[-1] == pytest.approx(1, abs=1e-5)
    assert_uniform(np.interp(x, grid, area))


# ---- Algorithm 2 ----


def searched(log_density, low=-INF, high=INF, dim=1, config=ers.PAPER, hints=()):
    box = np.array([np.full(dim, low), np.full(dim, high)], float)
    target = ers.Target(log_density, box, (dim,), True, 10**6, resumed=False)
    search = ers.Search(target, np.random.default_rng(0), config)
    proposal = search.run(np.reshape(hints, (-1, dim)))[0]
    _, means, log_scales, _ = map(np.array, zip(*proposal.mixture.fitted()))
    return means, np.exp(log_scales), target.count


def test_a_compact_box_gets_one_gaussian_and_costs_nothing(float64):
    means, scales, evaluations = searched(lambda x: -x.sum(1), 2, 8, dim=2)
    np.testing.assert_allclose(np.c_[means, scales], [[5, 5, 2, 2]])
    assert evaluations == 0


def test_the_search_finds_distant_support(float64):
    means, *_ = searched(lambda x: np.where(abs(x - 90) < 6, -((x - 90) ** 2), -INF)[:, 0])
    assert means[:, 0] == pytest.approx([90], abs=0.2)


@cases("config, inflation", [(ers.PAPER, math.sqrt(5)), (ers.Config(), 1)])
def test_a_single_mode_gets_its_spread(float64, config, inflation):
    centre, width = np.array([40, -3]), np.array([7, 0.01])
    found = searched(lambda x: -(((x - centre) / width) ** 2).sum(1) / 2, dim=2, config=config)
    assert (abs(found[0] - centre) < 0.3 * width).all()
    np.testing.assert_allclose(found[1], [inflation * width], rtol=0.1)


def test_several_modes_are_selected_farthest_first():
    modes = [(3, -1), (0, 0), (10, -2), (0.5, -1), (10.2, -3), (50, -30)]
    modes = [ers.Mode(np.array([peak]), height, np.ones(1)) for peak, height in modes]
    target = ers.Target(standard, np.array([[-INF], [INF]]), (1,), True, 1, resumed=False)
    chosen = ers.Search(target, None, ers.Config()).farthest_first(modes)
    assert [mode.peak[0] for mode in chosen] == [0, 10.2, 3]


def test_each_of_several_modes_gets_a_component(float64):
    means, scales, _ = searched(
        lambda x: special.logsumexp(-(((x - [-9, 2, 30]) / [1, 0.5, 2]) ** 2) / 2, axis=1),
        config=ers.Config(),
    )
    order = np.argsort(means[:, 0])
    assert means[order, 0] == pytest.approx([-9, 2, 30], abs=0.3)
    assert scales[order, 0] == pytest.approx([1, 0.5, 2], rel=0.15)


# ---- EM and Algorithm 3 ----


def test_kmeans_plus_plus_seeds_each_weighted_cluster(rng):
    x = np.repeat([0, 100, 200, 300], 50)[:, None] + rng.normal(size=(200, 1))
    labels = ers.kmeans_plus_plus(x, np.repeat([1, 1, 1, 0], 50), 3, rng)[:150].reshape(3, 50)
    assert sorted(labels[:, 0]) == [0, 1, 2]
    assert (labels == labels[:, :1]).all()


def test_em_recovers_a_mixture_from_weighted_uniform_points(float64, rng):
    x = rng.uniform(-8, 12, (40_000, 1))
    log_f = np.log(stats.norm.pdf(x, [-4, 5], [0.5, 1.5]) @ [0.3, 0.7])
    g = ers.refit(mixture_of([1], [0], [1], -INF, INF), ers.Cache(x, log_f, log_f), 2, rng)
    rows = sorted((mean[0], np.exp(s[0]), np.exp(w)) for w, mean, s, _ in g.mixture.fitted())
    np.testing.assert_allclose(rows, [(-4, 0.5, 0.3), (5, 1.5, 0.7)], rtol=0.08)


@cases("config", [ers.Config(), ers.PAPER])
def test_refinement_lowers_the_highest_ratio_from_cached_values_alone(float64, rng, config):
    x = rng.normal(0, 2, (2000, 1))
    cache = ers.Cache(x, stats.norm.logpdf(x[:, 0]), np.zeros(len(x)))
    tries = ers.refine(mixture_of([1], [1], [3], -INF, INF), cache, rng, config)
    bound, best = min(tries, key=lambda each: each[0])
    assert tries[0][0] == pytest.approx(math.log(3) + 1 / 16, abs=1e-3)
    assert 0 <= bound < 0.1  # The least possible is 0, at g = f.
    assert cache.log_ratio(best).max() == pytest.approx(bound)


def test_the_loss_is_the_papers_and_sharpens_to_the_maximum(float64):
    g, x = mixture_of([1], [0], [1], -INF, INF), np.array([[0.0], [1.0], [2.0]])
    alpha = np.array([0.1, 0.5, -1.0])
    arguments = g.mixture, g.views(x), alpha + stats.norm.logpdf(x[:, 0])
    assert ers.softmax_loss(*arguments, 1) == pytest.approx(special.softmax(alpha) @ alpha)
    assert ers.softmax_loss(*arguments, 100) == pytest.approx(0.5)


def test_growth_puts_a_component_where_the_ratio_is_highest(float64):
    x = np.linspace(-3, 3, 61)[:, None]
    log_f = np.log(stats.norm.pdf(x, [0, 2], [1, 0.05]) @ [0.9, 0.1])
    g = mixture_of([1], [0], [1], -INF, INF, config=ers.Config())
    assert ers.grow(g, ers.Cache(x, log_f, log_f), 1).mixture.fitted()[1][1] == pytest.approx([2])


# ---- Whole runs on the paper's targets ----


@cases(
    "name, floor",
    [
        ("peakiness-1", 0.98),
        ("peakiness-20", 0.98),
        ("clutter-1d", 0.975),
        ("clutter-2d", 0.97),
        ("sine-1d", 0.975),
        ("sine-2d", 0.92),
        ("sine-3d", 0.78),
    ],
)
def test_benchmarks(name, floor):
    benchmark = benchmarks.BENCHMARKS[name]
    result = ers.sample(benchmark.log_density, 100_000, key=0, **benchmark.domain)
    assert benchmark.fit_test(result.samples) > ALPHA
    assert benchmark.fit_test(result.samples * 0.95) < ALPHA
    assert result.acceptance_rate > floor
    miss = abs(result.log_normalizer - benchmark.log_normalizer())
    assert miss < 4.5 * result.log_normalizer_error < 0.01


@cases("dim, log_z", [(1, -82.803), (2, -152.553)])
def test_the_clutter_problem_is_the_authors(dim, log_z):
    assert benchmarks.clutter(dim).log_normalizer() == pytest.approx(log_z, abs=1e-3)


def test_the_papers_config_samples_on_the_same_path():
    benchmark = benchmarks.sine(1)  # On a box, the paper's Gaussians can bound the target.
    result = ers.sample(benchmark.log_density, 20_000, key=0, config=ers.PAPER, **benchmark.domain)
    assert benchmark.fit_test(result.samples) > ALPHA
    assert result.n_revoked == 0
    assert not any(view for *_, view in result.proposal.mixture.fitted())


def test_the_benchmark_command(capsys):
    benchmarks.main(["peakiness-20", "-n", "1e4"])
    assert re.search(r"peakiness-20 *\| default *\| 9\d\.\d\d .* 75\.7", capsys.readouterr().out)


@cases("seed", range(3))
def test_a_constant_shifts_the_normalizer_and_nothing_else(seed):
    rng = np.random.default_rng(seed)
    constant, law = rng.normal(0, 5000), stats.gamma(rng.uniform(1, 5), scale=rng.lognormal(0, 5))
    result = ers.sample(lambda x: law.logpdf(x) + constant, 10_000, key=0, low=0, vectorized=True)
    assert abs(result.log_normalizer - constant) < 4.5 * result.log_normalizer_error
    assert_uniform(law.cdf(result.samples))


# ---- The densities that people bring ----


def independent(*laws, declared=True):
    """A product of SciPy's laws, as (log-density, arguments, map to uniform columns)."""
    low, high = np.transpose([law.support() for law in laws]) if declared else (-INF, INF)
    return (
        lambda x: sum(law.logpdf(column) for law, column in zip(laws, x.T)),
        {"dim": len(laws), "low": low, "high": high, "vectorized": True},
        lambda x: [law.cdf(column) for law, column in zip(laws, x.T)],
    )


def modes(weights, centres, widths, **options):
    weights, centres, widths = np.array(weights), np.array(centres), np.array(widths)[:, None]
    return (
        lambda x: special.logsumexp(
            stats.norm.logpdf(x[:, None], centres, widths).sum(2), axis=1, b=weights
        ),
        {"dim": centres.shape[1], "vectorized": True, **options},
        lambda x: weights @ stats.norm.cdf(x[:, None], centres, widths).T,
    )


def gaussian(root, mean, **options):
    whiten = np.linalg.inv(root)
    return (
        lambda x: standard(whiten @ (x - np.array(mean))),
        {"dim": len(mean), **options},
        lambda x: special.ndtr((x - mean) @ whiten.T).T,
    )


def scalar(log_density, cdf, **options):
    return log_density, options, lambda x: [cdf(x)]


def logistic_behind_a_bare_except(x):
    try:
        return -x - 2 * math.log1p(math.exp(-x))
    except Exception:
        return -INF


def debye_cdf(x):  # of x / (exp(x) - 1)
    return 6 / np.pi**2 * special.spence(np.exp(-x))


def annulus(x):
    return jnp.where(abs(x @ x - 2.5) < 1.5, 0.0, jnp.nan)


KINDS = {
    "far and narrow": (independent(stats.logistic(-4e7, 0.3)), 0.8),
    "box in a tail": (scalar(standard, stats.truncnorm(-900, -899).cdf, low=-900, high=-899), 0.8),
    "tiny": (independent(stats.laplace(2e-9, 1e-9)), 0.8),
    "mixed scales": (independent(stats.norm(3e9, 1e9), stats.gamma(3, scale=1e-9)), 0.8),
    "needle in a box": (modes([1], [[-310, 77]], [0.002], low=-5000, high=5000), 0.8),
    "tail of x^-1.5": (independent(stats.t(0.5)), 0.8),
    "pole of x^-0.9": (independent(stats.gamma(0.1)), 0.8),
    "poles at both ends": (independent(stats.beta(0.1, 0.6)), 0.8),
    "pole by tail": (independent(stats.chi2(1), stats.cauchy()), 0.6),
    "modes 1-D": (modes([0.9, 0.05, 0.05], [[2], [-45], [4]], [1, 1, 0.04]), 0.8),
    "modes 2-D": (modes([0.9, 0.05, 0.05], [[1, 0], [-33, 35], [20, -12]], [1, 1, 0.5]), 0.7),
    "modes in a box": (modes([0.95, 0.05], [[1, 2], [8, 9]], [0.1, 0.1], low=0, high=10), 0.7),
    "modes 3-D": (modes([0.9, 0.1], [[0, 1, 0], [20, -15, 18]], [1, 1]), 0.6),
    "hinted mode": (modes([0.7, 0.3], [[0], [2.5]], [1, 1e-7], hints=[2.5000001]), 0.8),
    "undeclared bounds": (independent(stats.uniform(40, 2), declared=False), 0.6),
    "jumps": (independent(stats.rv_histogram(([3, 0, 1, 6], range(5)), density=False)), 0.6),
    "curved edges and a hole": (
        (
            annulus,
            {"dim": 2},
            lambda x: [((x**2).sum(1) - 1) / 3, np.arctan2(*x.T) / math.tau + 0.5],
        ),
        0.3,
    ),
    "rounds to +inf": (scalar(lambda x: jnp.log(x / (jnp.exp(x) - 1)), debye_cdf, low=0), 0.8),
    "overflows in math": (scalar(lambda x: -math.log(math.cosh(x)), stats.hypsecant.cdf), 0.8),
    "overflows in a batch": (
        scalar(lambda x: [t - math.exp(t) for t in x], stats.gumbel_l.cdf, vectorized=True),
        0.8,
    ),
    "warns in numpy": (scalar(lambda x: np.log(np.exp(-(x**2) / 2)), special.ndtr), 0.8),
    "bare except": (scalar(logistic_behind_a_bare_except, special.expit), 0.8),
    "slanted ridge": (gaussian([[30, 0], [-2, 0.004]], [100, 5]), 0.8),
    "slanted ridge in a box": (gaussian([[1, 0], [1, 0.01]], [0, 0], low=-40, high=40), 0.7),
    "slanted ridge 3-D": (gaussian([[1, 0, 0], [2, 0.02, 0], [-1, 0.5, 0.01]], [1, 2, 3]), 0.5),
    "curved ridge": (
        (
            lambda x: standard(x[0]) + standard((x[1] + x[0] ** 2) / 0.3),
            {"dim": 2},
            lambda x: special.ndtr([x[:, 0], (x[:, 1] + x[:, 0] ** 2) / 0.3]),
        ),
        0.03,
    ),
}


@cases("kind", KINDS)
def test_right_and_silent(kind):
    (log_density, options, to_uniform), floor = KINDS[kind]
    result = ers.sample(log_density, 20_000, key=0, **options)
    assert_uniform(*to_uniform(result.samples))
    assert result.acceptance_rate > floor


@cases(
    "law",
    [stats.weibull_max(0.7), stats.triang(0.2), stats.burr(2, 0.4), stats.levy_l(), stats.rice(20)],
    ids=lambda law: law.dist.name,
)
def test_scipy_laws(law):
    low, high = law.support()
    result = ers.sample(law.logpdf, 20_000, key=0, low=low, high=high, vectorized=True)
    assert_uniform(law.cdf(result.samples))
    assert result.acceptance_rate > 0.6


def test_small_runs_have_the_law_of_a_long_one():
    log_density, options, to_uniform = modes([0.7, 0.3], [[0], [25]], [1, 0.5])
    runs = [ers.sample(log_density, 500, key=key, **options).samples for key in range(30)]
    assert_uniform(*to_uniform(np.vstack(runs)))
    assert stats.kstest(to_uniform(np.array(runs)[:, 0])[0], "uniform").pvalue > ALPHA
    assert ers.sample(log_density, 1, key=7, **options).samples == runs[7][:1]


def test_both_far_ends_of_a_curved_ridge_are_drawn():
    def log_density(x):
        return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / 2 / 0.09

    along = ers.sample(log_density, 50_000, key=0, dim=2).samples[:, 0]
    for end in (along, -along):  # 34 draws are expected past 3.2 on each side.
        assert stats.binomtest(int((end > 3.2).sum()), 50_000, special.ndtr(-3.2)).pvalue > ALPHA


def test_draws_are_revoked_when_a_hidden_spike_raises_the_bound():
    log_density, options, to_uniform = modes([0.8, 0.2], [[0], [0.6]], [1, 4e-5])
    result = ers.sample(log_density, 50_000, key=0, **options)
    assert result.n_revoked > 0
    assert_uniform(*to_uniform(result.samples))


# ---- Loud failures ----


@cases(
    "log_density, options, message",
    [
        (lambda x: x**2, {}, "minus sign"),
        (jnp.exp, {}, "minus sign"),
        (lambda x: jnp.exp(-abs(x)), {}, "a pdf"),
        (lambda x: 0.0, {"low": 0}, "improper"),
        (lambda x: -jnp.log(x), {"low": 2}, "1/x tail"),
        (lambda x: -jnp.log(x), {"low": 0, "high": 1}, "pole"),
        (lambda x: standard(x[1]), {"dim": 2}, "unused axis"),
        (lambda x: standard(x[0] + x[1]), {"dim": 2}, "improper"),
        (lambda x: math.nan, {}, "no positive density"),
        (lambda x: jnp.where(x < -1.5, INF, standard(x)), {}, r"\+inf at"),
        (standard, {"max_evaluations": 20}, "max_evaluations"),
    ],
)
def test_a_run_that_cannot_succeed_raises(log_density, options, message):
    with pytest.raises(ers.SamplingError, match=message):
        ers.sample(log_density, 5000, key=0, **options)


@cases(
    "log_density, options, message",
    [
        (standard, {"max_evaluations": 1500}, "not settled"),
        (lambda x: -0.95 * jnp.log(x - 3), {"low": 3, "high": 4}, "nearer a bound"),
        (lambda x: np.float32(standard(x) - 3e6), {}, "coarse in float32"),
        (lambda x: standard(x.astype("float32") - 2e6), {}, "coarse in float32"),
        (lambda x: standard(x) + 1e15, {}, "coarse in float64"),
    ],
)
def test_evidence_against_the_draws_warns(log_density, options, message):
    with pytest.warns(ers.SamplingWarning, match=message):
        assert len(ers.sample(log_density, 100, key=0, **options).samples) == 100


def test_the_papers_config_warns_when_it_kept_draws_that_it_should_not_have():
    with pytest.warns(ers.SamplingWarning, match="not settled"):
        ers.sample(lambda x: -jnp.log1p(x**2), 5000, key=0, config=ers.PAPER)


def test_the_budget_error_carries_the_draws_and_can_be_resumed():
    with pytest.raises(ers.SamplingError, match="max_evaluations = 9,000") as caught:
        ers.sample(standard, 50_000, key=0, max_evaluations=9000)
    partial = pickle.loads(pickle.dumps(caught.value)).result
    assert partial.n_evaluations == 9000
    assert len(partial.samples) > 7000
    rest = ers.sample(standard, 5000, key=1, start=partial)
    assert_uniform(special.ndtr(np.r_[partial.samples, rest.samples]))


@cases("error", [KeyError("mine"), KeyboardInterrupt()])
def test_other_exceptions_pass_through(error):
    def log_density(x):
        if x > 2:
            raise error
        return standard(x)

    with pytest.raises(type(error)) as caught:
        ers.sample(log_density, 100, key=0)
    assert caught.value is error
    if isinstance(error, Exception):
        assert float(error.__notes__[0].split("x = ")[1]) > 2


@cases(
    "arguments, error, name",
    [
        ({"log_density": 3}, TypeError, "log_density"),
        ({"log_density": lambda x: -x, "dim": 2}, ValueError, "log_density"),
        ({"log_density": lambda x: None}, ValueError, "log_density"),
        ({"log_density": lambda x: x > 0}, ValueError, "log_density"),
        ({"vectorized": True}, ValueError, "vectorized"),
        *[({"n": n}, ValueError, "n must") for n in (-1, 2.5, math.nan, INF, 10**30, [3])],
        *[({"n": n}, TypeError, "n must") for n in ("3", None, True)],
        *[({"dim": dim}, ValueError, "dim") for dim in (0, 1.5, 10**9)],
        *[({"key": key}, TypeError, "key") for key in ("a", 0.5, [1, 2, 3])],
        ({"low": 1, "high": 1}, ValueError, "low"),
        ({"low": math.nan}, ValueError, "low"),
        ({"high": None}, TypeError, "high"),
        ({"low": [0, 0], "dim": 3}, ValueError, "low"),
        ({"hints": [-1], "low": 0}, ValueError, "hints"),
        ({"hints": [INF]}, ValueError, "hints"),
        ({"hints": [[1, 2, 3]], "dim": 2}, ValueError, "hints"),
        ({"max_evaluations": 0}, ValueError, "max_evaluations"),
        ({"start": 1}, TypeError, "start"),
        ({"config": {}}, TypeError, "config"),
    ],
)
def test_a_wrong_argument_is_named(arguments, error, name):
    with pytest.raises(error, match=name):
        ers.sample(**{"log_density": standard, "n": 10, **arguments})


# ---- The interface ----


@cases(
    "n, options, shape",
    [(0, {}, (0,)), (1e1, {"dim": 1}, (10, 1)), (3, {"low": [0, -INF], "hints": []}, (3, 2))],
)
def test_shapes(n, options, shape):
    result = ers.sample(lambda x: standard(x)[None], n, key=0, **options)
    assert (result.samples.shape, result.log_densities.shape) == (shape, shape[:1])


def test_the_result(normal_run):
    result = normal_run
    assert result.samples.dtype == np.float64 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(result.log_densities, -(result.samples**2) / 2)
    log_ratio = result.log_densities - result.proposal.log_prob(result.samples)
    assert log_ratio.max() == pytest.approx(result.log_bound, abs=1e-3)
    assert result.history[-1][:2] == (result.proposal, result.log_bound)
    assert result.acceptance_rate == 20_000 / result.history[-1].n_evaluations
    assert len(repr(result)) < 250
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.samples = None
    with pytest.raises(ValueError, match="read-only"):
        result.samples[0] = 0


def test_keys(normal_run):
    def draw(key):
        return ers.sample(standard, 5, key=key, start=normal_run).samples.tolist()

    assert draw(0) == draw(jax.random.key(0))
    assert draw(3) == draw(jax.random.key(3)) == draw(jax.random.PRNGKey(3)) != draw(4)
    assert draw(-3) == draw(-3) != draw(3)
    assert draw(None) != draw(None)


@cases("style", ["traced", "pointwise", "vectorized"])
def test_every_evaluation_is_counted_and_within_the_bounds(style):
    seen = []

    def log_density(x):
        if style == "traced":
            jax.debug.callback(lambda x: seen.append(float(x)), x)
        else:
            seen.extend(np.ravel(np.asarray(x)))
        return -x

    result = ers.sample(log_density, 10, key=0, low=1, high=3, vectorized=style == "vectorized")
    assert result.n_evaluations == len(seen)
    assert min(seen) >= 1 and max(seen) <= 3


def test_a_fresh_run_sees_data_that_has_changed():
    centre = [0.0]

    def log_density(x):
        return standard(x - centre[0])

    ers.sample(log_density, 1, key=0)
    centre[0] = 50.0
    assert_uniform(special.ndtr(ers.sample(log_density, 4000, key=0).samples - 50))


@contextmanager
def compilations(caplog):
    """Collect the names of the functions that JAX compiles."""
    names = []
    with jax.log_compiles():
        yield names
    names.extend(re.findall(r"Finished XLA compilation of (\S+)", caplog.text))


def test_another_density_compiles_only_itself(normal_run, caplog):
    with compilations(caplog) as names:
        ers.sample(lambda x: 2 * jnp.log(x) - x, 100_000, key=0, low=0)
    assert set(names) == {"jit(<lambda>)"}


def test_start_goes_on_without_search_refit_or_compilation(caplog):
    first = ers.sample(standard, 20_000, key=0)
    with compilations(caplog) as names:
        more = ers.sample(standard, 1000, key=1, start=first)
    assert not names
    assert more.n_evaluations < 1100
    assert more.proposal is first.proposal
    assert_uniform(special.ndtr(more.samples))


@cases("other", [{"log_density": lambda x: -abs(x)}, {"low": 0}, {"dim": 2}, {"hints": [1]}])
def test_start_must_be_of_the_same_problem(normal_run, other):
    with pytest.raises(ValueError, match="start"):
        ers.sample(**{"log_density": standard, "n": 10, "start": normal_run, **other})


def worker(start, key):
    return ers.sample(standard, 5000, key=key, start=start)


def test_two_processes_share_one_fit(normal_run):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(worker, [normal_run] * 2, [1, 2]))
    pooled = np.concatenate([result.samples for result in results])
    assert len(np.unique(pooled)) == 10_000
    assert all(result.n_evaluations < 5300 for result in results)
    assert_uniform(special.ndtr(pooled))


def test_the_cache_is_bounded(normal_run):
    result = ers.sample(standard, 2_000_000, key=1, start=normal_run)
    assert len(result._cache.points) < 40_000
    assert_uniform(special.ndtr(result.samples))


@cases("progress, shown", [(True, True), (None, False), (False, False)])
def test_the_progress_bar(normal_run, monkeypatch, progress, shown):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    ers.sample(standard, 1000, key=1, start=normal_run, progress=progress)
    assert bool(re.search(r"1000/1000.*acceptance 9\d\.\d%", stream.getvalue())) == shown


def test_the_file_works_alone_and_without_tqdm(tmp_path):
    shutil.copy(ROOT / "ers.py", tmp_path)
    program = (
        "import sys; sys.modules['tqdm'] = None; import ers;"
        "result = ers.sample(lambda x: -x, 1e4, key=0, low=0, progress=True);"
        "print(ers.__file__, result.samples.mean())"
    )
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert Path(output.split()[0]).parent == tmp_path
    assert float(output.split()[1]) == pytest.approx(1, abs=0.045)


# ---- The manual and the lesson ----


def test_the_readme_examples():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    scope = {}
    for block in blocks:
        if "arviz" in block:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pytest.importorskip("arviz")
        exec(block, scope)
        if block is blocks[0]:
            grid = np.linspace(-9, 9, 20_001)
            _, cdf = benchmarks.integrate(grid, np.log(2 + np.sin(5 * grid)) - grid**2 / 2)
            assert_uniform(cdf(scope["result"].samples))


def test_the_map_to_the_paper_names_real_functions():
    text = (ROOT / "docs/paper.md").read_text("utf-8")
    names = re.findall(r"`((?:Search|Run|Mixture|Proposal|Cache|Config))\.(\w+)`", text)
    assert len(names) > 15
    assert [name for name in names if not hasattr(getattr(ers, name[0]), name[1])] == []


def test_the_exercises_accept_their_solutions_and_not_their_starters(monkeypatch):
    import nbformat

    monkeypatch.setenv("MPLBACKEND", "Agg")
    cells, scope = nbformat.read(ROOT / "tutorial.ipynb", 4).cells, {}

    def tagged(tag):
        return [cell.source for cell in cells if tag in cell.metadata.get("tags", [])]

    exec("\n".join(tagged("setup")), scope)
    exercises = list(zip(tagged("starter"), tagged("check"), tagged("solution"), strict=True))
    assert 6 <= len(exercises) <= 8
    for starter, check, solution in exercises:
        for code, right in [
            (starter, False),
            (re.search(r"```python\n(.*?)```", solution, re.S)[1], True),
        ]:
            exec(f"{code}\n{check}", scope)
            assert scope["verdicts"].pop() == right, code
