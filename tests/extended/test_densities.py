"""Whole runs, on the paper's targets and on the densities that people bring."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from ers import LARGE_WAVE
from ers_extended import sample
from extended.densities import KINDS, modes, standard
from fit_tests import ALPHA, assert_count, assert_fits, assert_near, assert_uniform
from studies import targets
from test_ers import clutter, fit_p_value, peakiness, sine

cases = pytest.mark.parametrize
slow = pytest.mark.slow


@pytest.mark.usefixtures("float64")
@cases(
    "log_density, bounds, span",
    [
        (peakiness, {"low": 0}, (0, 3)),
        (sine, {"low": 0, "high": 1}, (0, 1)),
        (clutter, {}, (-8, 8)),
    ],
)
def test_sample_draws_a_benchmark(log_density, bounds, span):
    result = sample(log_density, 100_000, key=0, **bounds)
    integral, _ = integrate.quad(lambda x: np.exp(log_density(np.array(x))), *span, epsabs=0)
    assert_fits(fit_p_value(result.samples, log_density, span))
    assert result.log_normalizer == pytest.approx(math.log(integral), abs=0.003)
    assert result.acceptance_rate > 0.95


@slow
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
    benchmark = targets.BENCHMARKS[name]
    result = sample(benchmark.log_density, 160_000, key=0, **benchmark.domain)
    assert_fits(benchmark.fit_test(result.samples))
    assert benchmark.fit_test(result.samples * 0.95) < ALPHA
    assert result.acceptance_rate > floor
    assert_near(result.log_normalizer, benchmark.log_normalizer(), result.log_normalizer_error)
    assert result.log_normalizer_error < 0.002


@cases("dim, log_z", [(1, -82.803), pytest.param(2, -152.553, marks=slow)])
def test_the_clutter_problem_is_the_authors(dim, log_z):
    assert targets.clutter(dim).log_normalizer() == pytest.approx(log_z, abs=1e-3)


@cases("seed", range(3))
def test_a_constant_shifts_the_normalizer_and_nothing_else(seed):
    rng = np.random.default_rng(seed)
    constant, law = rng.normal(0, 5000), stats.gamma(rng.uniform(1, 5), scale=rng.lognormal(0, 5))
    result = sample(lambda x: law.logpdf(x) + constant, 16_000, key=0, low=0, vectorized=True)
    assert_near(result.log_normalizer, constant, result.log_normalizer_error)
    assert_uniform(law.cdf(result.samples))


QUICK_KINDS = ["modes 2-D", "jumps", "rounds to +inf", "curved ridge"]


@functools.cache
def run_of(kind):
    (log_density, options, _), _ = KINDS[kind]
    return sample(log_density, 32_000, key=0, **options)


@cases("kind", [pytest.param(kind, marks=() if kind in QUICK_KINDS else slow) for kind in KINDS])
def test_right_and_silent(kind):
    (*_, to_uniform), usual_least = KINDS[kind]
    assert_uniform(*to_uniform(run_of(kind).samples))
    # A ridge may be found late, and cost a run half of its rate...
    assert run_of(kind).acceptance_rate > usual_least / 2


def rate_without_large_wave(kind):
    """The acceptance rate, apart from the scouts that a run sends however well it fits f."""
    result = run_of(kind)
    n_scouts = LARGE_WAVE[result.proposal.box.dim]
    return len(result.samples) / (result.n_evaluations - n_scouts)


@slow
def test_nearly_all_kinds_accept_as_much_as_usual():
    # ...but it does not happen to many runs at once.
    short = [kind for kind, (_, least) in KINDS.items() if rate_without_large_wave(kind) < least]
    assert len(short) <= 3, short


@slow
@cases(
    "law",
    [stats.weibull_max(0.7), stats.triang(0.2), stats.burr(2, 0.4), stats.levy_l(), stats.rice(20)],
    ids=lambda law: law.dist.name,
)
def test_scipy_laws(law):
    low, high = law.support()
    result = sample(law.logpdf, 32_000, key=0, low=low, high=high, vectorized=True)
    assert_uniform(law.cdf(result.samples))
    assert result.acceptance_rate > 0.4


@slow
def test_small_runs_have_the_law_of_a_long_one():
    log_density, options, to_uniform = modes([0.7, 0.3], [[0], [25]], [1, 0.5])
    runs = [sample(log_density, 500, key=key, **options).samples for key in range(48)]
    assert_uniform(*to_uniform(np.vstack(runs)))
    assert_fits(stats.kstest(to_uniform(np.array(runs)[:, 0])[0], "uniform").pvalue)
    assert sample(log_density, 1, key=7, **options).samples == runs[7][:1]


@slow
def test_both_far_ends_of_a_curved_ridge_are_drawn():
    def log_density(x):
        return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / 2 / 0.09

    along = sample(log_density, 80_000, key=0, dim=2).samples[:, 0]
    for end in (along, -along):  # 55 draws are expected past 3.2 on each side.
        assert_count((end > 3.2).sum(), 80_000, special.ndtr(-3.2))


@slow
def test_a_fit_of_two_decays_finds_both_orders_of_its_terms():
    times = np.linspace(0.2, 10, 80)
    readings = 5 * np.exp(-times) - 4 * np.exp(-times / 7)

    def log_density(x):
        return standard((x[:2] @ jnp.exp(-times / x[2:, None]) - readings) / 0.05)

    bounds = {"low": [-15, -15, 0.1, 0.1], "high": [15, 15, 15, 15]}
    result = sample(log_density, 20_000, key=0, **bounds)
    first_is_fast = result.samples[:, 2] < result.samples[:, 3]
    assert_count(first_is_fast.sum(), 20_000, 0.5)
    fast, slow_first = result.samples[first_is_fast], result.samples[~first_is_fast]
    assert_fits(stats.ks_2samp(fast[:, 3], slow_first[:, 2]).pvalue)
    assert result.acceptance_rate > 0.2
