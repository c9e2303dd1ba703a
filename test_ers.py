"""Parts II and III of ers.py: the departures, whole runs and the interface."""

import dataclasses
import functools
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
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import benchmarks
import ers
from fit_tests import ALPHA, assert_count, assert_fits, assert_near, assert_uniform

ROOT = Path(__file__).parent
INF = math.inf
cases = pytest.mark.parametrize


def standard(x):
    return -(x**2).sum() / 2


@pytest.fixture(scope="module")
def normal_run():
    return ers.sample(standard, 20_000, key=0)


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
    u = rng.random(80_000)
    assert_uniform(u)
    with pytest.raises(AssertionError):
        assert_uniform(spoil(u))


def test_energy_test_rejects_a_slightly_wrong_sample(rng):
    x, y = rng.normal(size=(2, 64_000, 3))
    assert_fits(benchmarks.energy_test(x, y))
    assert benchmarks.energy_test(x, y + 0.07) < ALPHA


# ---- The proposal ----


def frame_of(low=-INF, high=INF, dim=1):
    box = ers.Box(np.zeros(dim) + low, np.zeros(dim) + high)
    return ers.Frame(np.eye(dim), box, np.clip(0, box.low + 0.25, box.high - 0.25), np.ones(dim))


def one_gaussian(mean, covariance, slanted, config=ers.PAPER, **bounds):
    frame = frame_of(dim=len(mean), **bounds)
    moments = ers.Moments(np.ones(1), np.array([mean], float), np.array([covariance], float))
    fitted = ers.slanted_mixture(moments) if slanted else ers.diagonal_mixture(moments, frame.box)
    return ers.proposal_from(frame, fitted, config)


@cases(
    "low, high, law, sign",
    [
        (-INF, INF, stats.johnsonsu(-0.5 / 2, 1 / 2), 1),
        (0, INF, stats.lognorm(2, scale=math.exp(0.5)), 1),
        (-INF, 0, stats.lognorm(2, scale=math.exp(-0.5)), -1),
        (0, 1, stats.johnsonsb(-0.5 / 2, 1 / 2), 1),
    ],
)
def test_warped_components_have_their_textbook_laws(float64, rng, low, high, law, sign):
    g = one_gaussian([0.5], [[4]], slanted=True, low=low, high=high)
    x = g.draw(32_000, rng)
    np.testing.assert_allclose(g.log_prob(x), law.logpdf(sign * x[:, 0]), atol=1e-7)
    assert_uniform(law.cdf(sign * x[:, 0]))


def test_a_slanted_component_is_a_full_gaussian_in_warped_coordinates(float64, rng):
    root = np.array([[1, 0, 0], [0.9, 0.1, 0], [-0.5, 0.3, 0.2]])
    g = one_gaussian([1, 0, -1], root @ root.T, slanted=True, low=0)
    y = np.log(x := g.draw(32_000, rng))
    exact = stats.multivariate_normal([1, 0, -1], root @ root.T).logpdf(y) - y.sum(1)
    np.testing.assert_allclose(g.log_prob(x), exact, atol=1e-6)
    assert_uniform(*special.ndtr(np.linalg.solve(root, (y - [1, 0, -1]).T)))


def test_the_wide_components_are_drawn_at_their_weight(float64, rng):
    g = one_gaussian([0], [[1]], slanted=False, config=ers.Config(wide_weight=0.3))
    x = g.draw(32_000, rng)
    wide = stats.johnsonsu(0, 1 / np.array([2, 8, 40]))
    exact = 0.7 * stats.norm.pdf(x[:, 0]) + 0.1 * wide.pdf(x).sum(1)
    np.testing.assert_allclose(g.log_prob(x), np.log(exact), atol=1e-6)
    assert_uniform(0.7 * special.ndtr(x[:, 0]) + 0.1 * wide.cdf(x).sum(1))


# ---- The search ----


def searched(log_density, dim=1, low=-INF, high=INF):
    target = ers.UserTarget(log_density, frame_of(low, high, dim).box, (dim,), True, 10**6)
    findings = ers.search(target, np.empty((0, dim)), ers.Config(), np.random.default_rng(0))
    found = sorted(ers.weighty(findings.modes), key=lambda mode: mode.peak[0])
    return np.array([m.peak for m in found]), np.array([m.scale for m in found]), target.count


def test_the_search_finds_distant_support(float64):
    peaks, *_ = searched(lambda x: np.where(abs(x - 90) < 6, -((x - 90) ** 2), -INF)[:, 0])
    assert peaks[:, 0] == pytest.approx([90], abs=0.2)


def test_a_smooth_mode_gets_its_widths_from_one_wave_of_scouts(float64):
    centre, width = np.array([40, -3]), np.array([7, 0.01])
    peaks, scales, count = searched(lambda x: -(((x - centre) / width) ** 2).sum(1) / 2, dim=2)
    assert (abs(peaks - centre) < 0.3 * width).all()
    np.testing.assert_allclose(scales, [width], rtol=0.1)
    assert count < 2000


def test_each_of_several_modes_gets_its_own_width(float64):
    peaks, scales, _ = searched(
        lambda x: special.logsumexp(-(((x - [-9, 2, 30]) / [1, 0.5, 2]) ** 2) / 2, axis=1)
    )
    assert peaks[:, 0] == pytest.approx([-9, 2, 30], abs=0.3)
    assert scales[:, 0] == pytest.approx([1, 0.5, 2], rel=0.15)


def test_a_mode_in_a_corner_is_not_taken_for_negligible(float64):
    def log_density(x):
        return np.logaddexp(-(x**2).sum(1) * 50, -((x - 15) ** 2).sum(1) * 50)

    peaks, *_ = searched(log_density, dim=2, low=0, high=30)
    np.testing.assert_allclose(peaks, [[0.1, 0.1], [15, 15]], atol=0.02)


def test_scouts_keep_their_digits_in_an_enormous_box(float64, rng):
    mode = ers.Mode(np.array([3.0]), 0, np.ones((1, 1)), np.zeros(1))
    scouts = ers.scouts_around(mode, frame_of(-1e30, 1e30).box, 100, rng)
    assert len(np.unique(scouts)) == 100


def test_a_pole_gets_the_width_of_its_mass(float64):
    peaks, scales, _ = searched(lambda x: stats.dgamma.logpdf(x[:, 0], 0.5, 3))
    assert peaks[:, 0] == pytest.approx([3], abs=1e-12)
    assert 0.2 < scales[0, 0] < 4


# ---- The fitting ----


@cases("slanted", [False, True])
def test_em_recovers_a_mixture_from_weighted_points(float64, rng, slanted):
    y = rng.uniform(-8, 12, (40_000, 1))
    log_f = np.log(stats.norm.pdf(y, [-4, 5], [0.5, 1.5]) @ [0.3, 0.7])
    cache = ers.Cache(np.sinh(y) if slanted else y, log_f, log_f)
    g = ers.refit(frame_of(), cache, 2, slanted, ers.Config(), rng).fitted()
    rows = sorted(zip(g.means[:, 0], np.exp(g.log_scales[:, 0]), np.exp(g.log_weights)))
    np.testing.assert_allclose(rows, [(-4, 0.5, 0.3), (5, 1.5, 0.7)], rtol=0.08)


@cases("config", [ers.Config(), ers.PAPER])
def test_refinement_lowers_the_highest_ratio_from_cached_values_alone(float64, rng, config):
    x = rng.normal(0, 2, (2000, 1))
    cache = ers.Cache(x, stats.norm.logpdf(x[:, 0]), np.zeros(len(x)))
    best = ers.refine_sharply(one_gaussian([1], [[9]], slanted=False), cache, config, rng)

    def log_ratio(mean_and_scale):
        return cache.log_f - stats.norm.logpdf(x[:, 0], *mean_and_scale)

    def loss(mean_and_scale):
        alpha = log_ratio(mean_and_scale)
        return special.softmax(config.sharpness[1] * alpha) @ alpha

    # The least possible bound is 0, at g = f. At β = 1 the loss prefers a wider g, with about 0.11.
    optimum = optimize.minimize(loss, [0, 1.5], method="Nelder-Mead").x
    assert 0 <= best.log_bound < log_ratio(optimum).max() + 0.01
    assert ers.envelope(best.g, cache).log_bound == pytest.approx(best.log_bound)


@cases(
    ("size", "slots", "plain", "slanted"),
    [(10, 32, 1, 1), (600, 32, 9, 20), (3000, 32, 11, 24), (3000, 8, 8, 6)],
)
def test_only_a_slanted_refit_passes_the_papers_cap_on_components(size, slots, plain, slanted):
    cache = ers.Cache(np.zeros((size, 2)), np.zeros(size), np.zeros(size))
    assert ers.refit_count(cache, slots, slanted=False) == plain
    assert ers.refit_count(cache, slots, slanted=True) == slanted


def test_growth_puts_a_component_where_the_ratio_is_highest(float64):
    x = np.linspace(-3, 3, 61)[:, None]
    log_f = np.log(stats.norm.pdf(x, [0, 2], [1, 0.05]) @ [0.9, 0.1])
    g = one_gaussian([0], [[1]], slanted=False)
    assert ers.grown(g, ers.Cache(x, log_f, log_f), 1, ers.Config()).fitted().means[1] == 2


@cases(("wasted", "share", "count"), [(1000, 0.25, 250), (10**6, 0.25, 2000), (10**6, 2, 16_000)])
def test_probes_stop_growing_with_the_waste(wasted, share, count):
    assert ers.probe_count(wasted, ers.Config(probes=share)) == count


def test_deciding_again_holds_old_draws_to_their_own_proposal(float64, rng):
    g = one_gaussian([0], [[1]], slanted=False)
    state, batch = ers.draw_and_accept(ers.State(g), g.log_prob, 1000, rng)
    spike = np.array([[0.5]])
    cache = ers.Cache(spike, g.log_prob(spike) + math.log(4), np.zeros(1))
    draws = ers.Draws().plus(state, batch).decided_again(cache)
    stands = np.exp(batch.log_u) <= 1 / 4
    np.testing.assert_array_equal(draws.rounds[0][1].points, batch.points[stands])
    assert draws.n_revoked == 1000 - stands.sum()


@cases(
    "spent, held, revoked, misfit, stops",
    [
        (39_000, 100, 500, 1, False),  # too early to say
        (41_000, 100, 500, 1, True),
        (41_000, 100, 500, 0.2, False),  # g fits the cache, and may be about to settle
        (41_000, 600, 900, 1, False),  # 1.5% is enough for now...
        (80_000, 1200, 1800, 1, True),  # ...but not if it has stayed there
        (80_000, 1200, 300, 1, False),  # slow, but its draws stand
        (80_000, 2400, 3600, 1, False),  # the yield is rising
        (10**6, 60_000, 90_000, 1, False),  # a late surprise in a run that had been going well
    ],
)
def test_a_revoking_run_needs_a_rising_yield(float64, spent, held, revoked, misfit, stops):
    g = one_gaussian([0], [[1]], slanted=False)
    cache = ers.Cache(np.zeros((1, 1)), np.zeros(1), np.zeros(1))
    history = (ers.Round(g, 0, held, spent),)
    run = ers.Run(ers.State(g), cache, ers.Draws(n_revoked=revoked), ers.Integral(g), history)
    target = SimpleNamespace(count=spent, budget=10**8, patience=40_000)
    quota = ers.Quota(10**5, 10**5, target, searched=0, n_earlier=0)
    with pytest.raises(ers.SamplingError, match="getting nowhere") if stops else nullcontext():
        ers.check_progress(run, quota, misfit)


# ---- Whole runs on the paper's targets ----


@cases(
    "name, floor",
    [
        ("peakiness-1", 0.95),
        ("peakiness-20", 0.95),
        ("clutter-1d", 0.95),
        ("clutter-2d", 0.93),
        ("sine-1d", 0.95),
        ("sine-2d", 0.88),
        ("sine-3d", 0.72),
    ],
)
def test_benchmarks(name, floor):
    benchmark = benchmarks.BENCHMARKS[name]
    result = ers.sample(benchmark.log_density, 160_000, key=0, **benchmark.domain)
    assert_fits(benchmark.fit_test(result.samples))
    assert benchmark.fit_test(result.samples * 0.95) < ALPHA
    assert result.acceptance_rate > floor
    assert_near(result.log_normalizer, benchmark.log_normalizer(), result.log_normalizer_error)
    assert result.log_normalizer_error < 0.002


@cases("dim, log_z", [(1, -82.803), (2, -152.553)])
def test_the_clutter_problem_is_the_authors(dim, log_z):
    assert benchmarks.clutter(dim).log_normalizer() == pytest.approx(log_z, abs=1e-3)


def test_the_papers_config_samples_on_the_same_path():
    benchmark = benchmarks.sine(1)  # On a box, the paper's Gaussians can bound the target.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ers.SamplingWarning)  # It keeps what a later Ĉ would not.
        result = ers.sample(
            benchmark.log_density, 32_000, key=0, config=ers.PAPER, **benchmark.domain
        )
    assert_fits(benchmark.fit_test(result.samples))
    assert result.n_revoked == 0
    assert not result.proposal._g.blend.slanted


def test_a_box_that_is_not_searched_stays_covered_with_a_peak_at_its_centre():
    def log_density(x):
        return jnp.logaddexp(-(((x - 0.5) / 0.01) ** 2) / 2, -(((x - 0.9) / 0.01) ** 2) / 2)

    config = dataclasses.replace(ers.PAPER, decide_again=True)
    result = ers.sample(log_density, 5000, key=0, low=0, high=1, config=config)
    x = np.linspace(0.05, 0.95, 7)
    cover = stats.truncnorm(-1.5, 1.5, loc=0.5, scale=1 / 3)
    np.testing.assert_allclose(result.history[0].proposal.log_prob(x), cover.logpdf(x), atol=1e-9)
    assert_count((result.samples > 0.7).sum(), 5000, 0.5)


@cases("seed", range(3))
def test_a_constant_shifts_the_normalizer_and_nothing_else(seed):
    rng = np.random.default_rng(seed)
    constant, law = rng.normal(0, 5000), stats.gamma(rng.uniform(1, 5), scale=rng.lognormal(0, 5))
    result = ers.sample(lambda x: law.logpdf(x) + constant, 16_000, key=0, low=0, vectorized=True)
    assert_near(result.log_normalizer, constant, result.log_normalizer_error)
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


def blend_of(weights, *laws):
    """A mixture of SciPy's laws on the line."""
    return scalar(
        lambda x: np.log(weights @ np.array([law.pdf(x) for law in laws])),
        lambda x: weights @ np.array([law.cdf(x) for law in laws]),
        vectorized=True,
    )


def cusp(centre, power):
    """r^-power exp(-r), where r is the distance from a point."""
    centre = np.array(centre, float)

    def to_uniform(x):
        radius = stats.gamma.cdf(np.linalg.norm(x - centre, axis=1), len(centre) - power)
        return [radius, np.arctan2(*(x - centre).T[:2]) / math.tau + 0.5]

    def log_density(x):
        return -power * jnp.log(jnp.linalg.norm(x - centre)) - jnp.linalg.norm(x - centre)

    return log_density, {"dim": len(centre)}, to_uniform


def straightened(to_normal, log_slope=lambda x: 0, **options):
    """The density under which `to_normal`, a map of columns, gives standard normals."""
    return (
        lambda x: standard(jnp.stack(to_normal(*x))) + log_slope(x),
        {"dim": 2, **options},
        lambda x: special.ndtr(np.array(to_normal(*x.T))),
    )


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
    "curved ridge": (straightened(lambda x, y: [x, (y + x**2) / 0.3]), 0.3),
    "thin curved ridge": (straightened(lambda x, y: [x - 2, (y - x**3 / 9) / 0.05]), 0.2),
    "ridge between bounds": (
        straightened(lambda x, y: [x - y, (x * y - 3) / 0.05], lambda x: jnp.log(x.sum()), low=0),
        0.3,
    ),
    "thin ridge between bounds": (
        straightened(
            lambda x, y: [benchmarks.log(x / y), benchmarks.log(x * y / 7) / 0.002],
            lambda x: -jnp.log(x).sum(),
            low=0,
        ),
        0.5,
    ),
    "funnel": (
        straightened(lambda x, y: [x / 2, y * math.e ** (-x / 2)], lambda x: -x[0] / 2),
        0.3,
    ),
    "two poles": (blend_of([0.4, 0.6], stats.dgamma(0.5, -3.1), stats.dweibull(0.6, 6.4)), 0.4),
    "pole beside a mode": (blend_of([0.1, 0.9], stats.dgamma(0.4, 2.2), stats.norm(-2)), 0.4),
    "one-sided pole": (independent(stats.gamma(0.5, 5), declared=False), 0.4),
    "cusp 2-D": (cusp([2, -1], 1.3), 0.3),
    "cusp 3-D": (cusp([0, 0, 0], 2), 0.3),
}


@functools.cache
def run_of(kind):
    (log_density, options, _), _ = KINDS[kind]
    return ers.sample(log_density, 32_000, key=0, **options)


@cases("kind", KINDS)
def test_right_and_silent(kind):
    (*_, to_uniform), usual_least = KINDS[kind]
    assert_uniform(*to_uniform(run_of(kind).samples))
    # One late rise in Ĉ can revoke half of a run, so one run has that much room...
    assert run_of(kind).acceptance_rate > usual_least / 2


def test_nearly_all_kinds_accept_as_much_as_usual():
    # ...but it does not happen to many runs at once.
    short = [kind for kind, (_, least) in KINDS.items() if run_of(kind).acceptance_rate < least]
    assert len(short) <= 3, short


@cases(
    "law",
    [stats.weibull_max(0.7), stats.triang(0.2), stats.burr(2, 0.4), stats.levy_l(), stats.rice(20)],
    ids=lambda law: law.dist.name,
)
def test_scipy_laws(law):
    low, high = law.support()
    result = ers.sample(law.logpdf, 32_000, key=0, low=low, high=high, vectorized=True)
    assert_uniform(law.cdf(result.samples))
    assert result.acceptance_rate > 0.4


def test_hints_on_one_hill_give_one_component():
    result = ers.sample(standard, 10, key=0, hints=np.linspace(-2, 2, 40))
    assert result.history[0].proposal._g.n_used() == 1


def test_small_runs_have_the_law_of_a_long_one():
    log_density, options, to_uniform = modes([0.7, 0.3], [[0], [25]], [1, 0.5])
    runs = [ers.sample(log_density, 500, key=key, **options).samples for key in range(48)]
    assert_uniform(*to_uniform(np.vstack(runs)))
    assert_fits(stats.kstest(to_uniform(np.array(runs)[:, 0])[0], "uniform").pvalue)
    assert ers.sample(log_density, 1, key=7, **options).samples == runs[7][:1]


def test_both_far_ends_of_a_curved_ridge_are_drawn():
    def log_density(x):
        return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / 2 / 0.09

    along = ers.sample(log_density, 80_000, key=0, dim=2).samples[:, 0]
    for end in (along, -along):  # 55 draws are expected past 3.2 on each side.
        assert_count((end > 3.2).sum(), 80_000, special.ndtr(-3.2))


def test_draws_are_revoked_when_a_hidden_spike_raises_the_bound():
    smooth = ers.sample(lambda x: np.log(0.8) + stats.norm.logpdf(x), 10, key=0, vectorized=True)
    log_density, _, to_uniform = modes([0.8, 0.2], [[0], [0.6]], [1, 4e-5])
    result = ers.sample(
        lambda x: log_density(x[:, None]), 200_000, key=0, start=smooth, vectorized=True
    )
    assert result.n_revoked > 0
    assert_uniform(*to_uniform(result.samples[:, None]))


# ---- Rugged densities ----


@cases("key", range(8))
def test_the_highest_of_hundreds_of_maxima_is_found(key):
    times = np.random.default_rng(1).uniform(0, 400, 20)

    def log_density(frequency):  # of a sinusoid that was read at twenty times
        return -((np.cos(frequency[:, None] * times) - np.cos(2.9 * times)) ** 2).sum(1) / 0.02

    result = ers.sample(log_density, 500, key=key, low=0, high=6, vectorized=True)
    assert abs(result.samples - 2.9).max() < 0.01


@cases("key", range(3))
def test_both_halves_of_a_mode_that_wraps_around_are_found(key):
    def log_density(x):  # The first axis is an angle in degrees.
        off = (x[:, 0] - 0.5 + 180) % 360 - 180
        return -(off**2 + ((x[:, 1] - 640 - 3 * off) / 2) ** 2) / 2

    options = {"low": [0, -1000], "high": [360, 1000], "vectorized": True}
    result = ers.sample(log_density, 2000, key=key, **options)
    assert_count((result.samples[:, 0] > 180).sum(), 2000, special.ndtr(-0.5))


def test_no_peak_of_a_lattice_is_lost():
    options = {"dim": 2, "low": 0, "high": 4, "vectorized": True}
    result = ers.sample(lambda x: 30 * np.cos(math.tau * x).sum(1), 8000, key=0, **options)
    assert len(np.unique(result.samples.round(), axis=0)) == 25
    exact = 2 * math.log(4 * special.i0(30))
    assert_near(result.log_normalizer, exact, result.log_normalizer_error)


def test_endless_maxima_that_fall_away_end_the_search():
    grid = np.linspace(1e-9, 40, 400_001)
    _, cdf = benchmarks.integrate(grid, np.log(np.sin(3 * grid) ** 2) - grid)
    result = ers.sample(lambda x: jnp.log(jnp.sin(3 * x) ** 2) - x, 32_000, key=0, low=0)
    assert_uniform(cdf(result.samples))
    assert result.acceptance_rate > 0.5


def test_a_search_that_cannot_finish_says_how_to_search_harder():
    def log_density(x):
        return 3 * np.cos(5000 * x)

    options = {"low": 0, "high": 1, "vectorized": True, "config": ers.Config(scouts=2)}
    with pytest.warns(ers.SamplingWarning, match="still finding new maxima.*scouts"):
        first = ers.sample(log_density, 100, key=0, **options)
    with pytest.warns(ers.SamplingWarning, match="still finding new maxima"):
        ers.sample(log_density, 100, key=0, start=first, **options)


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
        (lambda x: -jnp.log(abs(x - 1)) - abs(x), {}, "improper"),
        (lambda x: -2 * jnp.log(abs(x)) - abs(x), {}, "improper"),
        (lambda x: -jnp.log((x - 1) @ (x - 1)) - x @ x, {"dim": 2}, "improper"),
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
        (lambda x: -0.85 * jnp.log(abs(x - 3)) - abs(x - 3), {}, "nearer the pole"),
        (lambda x: np.float32(standard(x) - 3e6), {}, "coarse in float32"),
        (lambda x: standard(x.astype("float32") - 2e6), {}, "coarse in float32"),
        (lambda x: standard(x) + 1e15, {}, "coarse in float64"),
    ],
)
def test_evidence_against_the_draws_warns(log_density, options, message):
    with pytest.warns(ers.SamplingWarning, match=message):
        assert len(ers.sample(log_density, 100, key=0, **options).samples) == 100


def test_a_run_that_is_getting_nowhere_stops_early_with_its_draws():
    def log_density(x):  # a pole all along a sphere
        radius = np.linalg.norm(x, axis=1)
        return np.where(radius < 1, -0.7 * np.log(1 - radius), -INF)

    with pytest.raises(ers.SamplingError, match="along a") as caught:
        ers.sample(log_density, 10**5, key=0, dim=3, vectorized=True)
    assert caught.value.result is None or caught.value.result.n_evaluations < 10**6  # of 21 million


def test_the_papers_config_warns_when_it_kept_draws_that_it_should_not_have():
    with pytest.warns(ers.SamplingWarning, match="not settled"):
        ers.sample(lambda x: -jnp.log1p(x**2), 5000, key=0, config=ers.PAPER)


def test_the_budget_error_carries_the_draws_and_can_be_resumed():
    with pytest.raises(ers.SamplingError, match="max_evaluations = 9,000") as caught:
        ers.sample(standard, 50_000, key=0, max_evaluations=9000)
    partial = pickle.loads(pickle.dumps(caught.value)).result
    assert partial.n_evaluations == 9000
    assert len(partial.samples) > 6000
    rest = ers.sample(standard, 5000, key=1, start=partial)
    assert_uniform(special.ndtr(np.r_[partial.samples, rest.samples]))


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
        *[
            ({"config": ers.Config(**{name: value})}, ValueError, name)
            for name, value in [
                ("scouts", 0),
                ("scouts", 2.5),
                ("wide_weight", 2),
                ("learning_rate", 0.1),
                ("batch_size", -5),
                ("probes", math.nan),
                ("steps", (8, 0, 1024)),
                ("sharpness", (0, 1)),
                ("grow", "no"),
            ]
        ],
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
    assert len(repr(result)) < 280
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.samples = None
    with pytest.raises(ValueError, match="read-only"):
        result.samples[0] = 0


def test_the_proposal_checks_its_points():
    g = ers.sample(standard, 10, key=0, low=[0, -INF]).proposal
    assert g.sample(5, key=0).shape == (5, 2)
    assert g.log_prob([[1, INF], [INF, 0], [1, -INF], [-1, 0]]).tolist() == [-INF] * 4
    assert np.isfinite(g.log_prob([1, 0])).tolist() == [True]
    for shape in [(4,), (2, 3), (4, 1), ()]:
        with pytest.raises(ValueError, match="points with 2 axes"):
            g.log_prob(np.ones(shape))


@cases(
    "field",
    [
        {"batch_size": 3000},
        {"refit_growth": 1e9},
        {"min_draws": 30_000},
        {"min_gain": 0.5},
        {"pauses": (30, 30)},
        {"wide_weight": 0.1},
        {"shear_above": INF},
        {"probes": 2},
        {"grow": False},
        {"slots": (2, 2)},
        {"scouts": 80},
        {"waves": 0},
        {"spread_drop": 5},
        {"learning_rate": (0.01, 0.01)},
        {"sharpness": (1, 1)},
        {"relative_steps": False},
        {"steps": (2, 50, 1024)},
    ],
    ids=lambda field: next(iter(field)),
)
def test_each_field_of_the_config_has_an_effect(skewed_run, field):
    assert skewed_run(ers.Config(**field)) != skewed_run(ers.Config())


@pytest.fixture(scope="module")
def skewed_run():
    def log_density(x):
        return stats.gumbel_r.logpdf(x @ [[1, 1], [0, 3]]).sum(1)

    @functools.cache
    def run(config):
        result = ers.sample(log_density, 20_000, key=0, dim=2, vectorized=True, config=config)
        return result.n_evaluations, result.log_bound

    return run


def test_keys(normal_run):
    def draw(key):
        return ers.sample(standard, 5, key=key, start=normal_run).samples.tolist()

    assert draw(0) == draw(jax.random.key(0))
    assert draw(3) == draw(jax.random.key(3)) == draw(jax.random.PRNGKey(3)) != draw(4)
    assert draw(-3) == draw(-3) != draw(3)
    assert draw(None) != draw(None)


def test_a_fresh_run_sees_data_that_has_changed():
    centre = [0.0]

    def log_density(x):
        return standard(x - centre[0])

    ers.sample(log_density, 1, key=0)
    centre[0] = 50.0
    assert_uniform(special.ndtr(ers.sample(log_density, 6400, key=0).samples - 50))


@contextmanager
def compilations(caplog):
    """Collect the names of the functions that JAX compiles."""
    names = []
    with jax.log_compiles():
        yield names
    names.extend(re.findall(r"Finished XLA compilation of (\S+)", caplog.text))


def test_a_second_run_compiles_only_its_density(caplog):
    ers.sample(lambda x: 2 * jnp.log(x) - x, 100_000, key=0, low=0)
    with compilations(caplog) as names:
        ers.sample(lambda x: 2 * jnp.log(x) - x, 100_000, key=0, low=0)
    assert set(names) == {"jit(<lambda>)"}


def test_start_goes_on_without_search_or_refit(normal_run):
    more = ers.sample(standard, 1600, key=1, start=normal_run)
    assert more.n_evaluations < 1800
    assert more.history[0].proposal is normal_run.proposal
    assert_uniform(special.ndtr(more.samples))


def test_a_run_that_was_stopped_early_is_refined_when_it_resumes():
    with pytest.raises(ers.SamplingError) as caught:
        ers.sample(lambda x: -jnp.log1p(x**2), 10**4, key=0, max_evaluations=600)
    more = ers.sample(lambda x: -jnp.log1p(x**2), 32_000, key=0, start=caught.value.result)
    assert more.acceptance_rate > 0.6
    assert_uniform(stats.cauchy.cdf(more.samples))


@cases("offset", [0, 1e6, -1e12])
def test_start_is_refused_when_the_data_have_changed(offset):
    mean = [0.0]

    def log_density(x):
        return offset - (x - mean[0]) ** 2 / 2

    first = ers.sample(log_density, 100, key=0)
    assert len(ers.sample(log_density, 100, key=0, start=first).samples) == 100
    mean[0] = 3.0
    with pytest.raises(ValueError, match="start"):
        ers.sample(log_density, 100, key=0, start=first)


def test_a_chain_of_runs_with_one_key_repeats_no_draw(normal_run):
    chain = [normal_run]
    for _ in range(3):
        chain.append(ers.sample(standard, 20_000, key=0, start=chain[-1]))
    assert len(np.unique([result.samples for result in chain])) == 80_000
    again = ers.sample(standard, 20_000, key=0, start=pickle.loads(pickle.dumps(chain[1])))
    np.testing.assert_array_equal(again.samples, chain[2].samples)


def test_the_config_of_the_call_rules_a_resumed_run(normal_run):
    config = ers.Config(wide_weight=0.3)
    result = ers.sample(standard, 8000, key=0, start=normal_run, config=config)
    far = result.proposal.log_prob(1e6) - normal_run.proposal.log_prob(1e6)
    assert far == pytest.approx(math.log(100))
    assert_uniform(special.ndtr(result.samples))


@cases("other", [{"log_density": lambda x: -abs(x)}, {"low": 0}, {"dim": 2}, {"hints": [1]}])
def test_start_must_be_of_the_same_problem(normal_run, other):
    with pytest.raises(ValueError, match="start"):
        ers.sample(**{"log_density": standard, "n": 10, "start": normal_run, **other})


def worker(start, key):
    return ers.sample(standard, 8000, key=key, start=start)


def test_two_processes_share_one_fit(normal_run):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(worker, [normal_run] * 2, [1, 2]))
    pooled = np.concatenate([result.samples for result in results])
    assert len(np.unique(pooled)) == 16_000
    assert all(result.n_evaluations < 9000 for result in results)
    assert_uniform(special.ndtr(pooled))


def test_the_cache_is_bounded(normal_run):
    result = ers.sample(standard, 3_200_000, key=1, start=normal_run)
    assert len(result._cache.points) < 40_000
    assert_uniform(special.ndtr(result.samples))


@cases("progress, shown", [(True, True), (None, False), (False, False)])
def test_the_progress_bar(normal_run, monkeypatch, progress, shown):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    ers.sample(standard, 1000, key=1, start=normal_run, progress=progress)
    assert bool(re.search(r"1000/1000.*acceptance \d+\.\d%", stream.getvalue())) == shown


@cases("progress", [None, True])
def test_no_stderr_is_no_crash(normal_run, monkeypatch, progress):
    monkeypatch.setattr(sys, "stderr", None)
    assert len(ers.sample(standard, 10, start=normal_run, progress=progress).samples) == 10


def test_the_file_works_alone_and_without_tqdm(tmp_path):
    shutil.copy(ROOT / "ers.py", tmp_path)
    program = (
        "import sys; sys.modules['tqdm'] = None; import ers;"
        "result = ers.sample(lambda x: -x, 16_000, key=0, low=0, progress=True);"
        "print(ers.__file__, result.samples.mean())"
    )
    options = {"cwd": tmp_path, "text": True, "capture_output": True, "check": True}
    process = subprocess.run([sys.executable, "-c", program], **options)
    output = process.stdout
    assert "pip install tqdm" in process.stderr
    assert Path(output.split()[0]).parent == tmp_path
    assert_near(float(output.split()[1]), 1, 16_000**-0.5)
