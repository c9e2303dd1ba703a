"""The stack is exact, whatever is laid on it: departure 6."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

import ers
from ers_extended import SamplingError, sample
from ers_extended.layers import compute_residual
from ers_extended.stack import add_stacks, empty_run, lay, rescale
from extended.densities import box_of, modes, target_of
from fit_tests import ALPHA, assert_fits, assert_near, assert_uniform
from studies import shortfall, targets

cases = pytest.mark.parametrize
slow = pytest.mark.slow


CELLS = np.array([1.0, 4, 2])  # f is this on (0, 1), (1, 2) and (2, 3)


class Steps(NamedTuple):
    """A proposal that is flat on each cell. So one cached point in each makes T the true bound."""

    shares: tuple

    def log_prob(self, x):
        return np.log(self.shares)[x[:, 0].astype(int)]

    def draw(self, size, rng):
        return np.sort(rng.choice(3, size, p=self.shares))[:, None] + rng.random((size, 1))


LOPSIDED = [Steps(tuple(np.roll([0.9, 0.05, 0.05], cell))) for cell in range(3)]


def three_cells():
    return target_of(lambda x: np.log(CELLS)[x[:, 0].astype(int)], box_of(0, 3))


def bare_cells():
    return empty_run(np.array([[0.5], [1.5], [2.5]]), np.log(CELLS))


def spiteful_run(rng, lay):
    """Three draws, from layers that pile onto the cell of the earliest point, as its luck dictates.

    Return their cells, as a number in base 3, and the time of the third.
    """
    run, target = bare_cells(), three_cells()
    layer = {LOPSIDED[0]: 1}
    while True:
        run = lay(run, layer, target, rng)
        arrivals = ers.join_rows(run.arrivals)
        order = arrivals.log_times.argsort()
        cells = arrivals.points[order, 0].astype(int)
        if run.n_draws() >= 3:
            return cells[:3] @ [9, 3, 1], np.exp(arrivals.log_times[order[2]])
        favourite = LOPSIDED[cells[0] if len(cells) else 1]
        layer = {favourite: 4 if len(cells) % 2 else 1}
        worst_covered = LOPSIDED[run.cache.log_cover.argmin() % 3]
        layer = add_stacks(layer, {worst_covered: 1 + run.n_draws()})


def p_values(runs, rng, lay=lay):
    """Whether three draws are independent and of f, and the third arrives when it should."""
    triples, times = np.transpose([spiteful_run(rng, lay) for _ in range(runs)])
    shares = CELLS / CELLS.sum()
    expected = runs * np.einsum("i,j,k", shares, shares, shares).ravel()
    return (
        stats.chisquare(np.bincount(triples.astype(int), minlength=27), expected).pvalue,
        stats.kstest(times * CELLS.sum(), stats.gamma(3).cdf).pvalue,
    )


@cases("runs", [2000, pytest.param(20_000, marks=slow)])
def test_bad_layers_chosen_after_looking_give_exact_draws(float64, rng, runs):
    for p_value in p_values(runs, rng):
        assert_fits(p_value)


def test_that_test_fails_a_count_that_is_not_poisson(float64, rng):
    class Fixed(np.random.Generator):
        def poisson(self, mass):
            return round(mass)

    assert min(p_values(2000, Fixed(rng.bit_generator))) < ALPHA


def test_that_test_fails_a_layer_that_ignores_those_below(float64, rng):
    def lay_on_the_ground(run, layer, target, rng):
        laid = lay(run, layer, target, rng)
        alone = lay(bare_cells(), layer, target, rng)
        return laid._replace(arrivals=run.arrivals + alone.arrivals)

    assert min(p_values(500, rng, lay_on_the_ground)) < ALPHA


def test_the_time_and_the_residual_by_hand(float64, rng):
    run = lay(bare_cells(), {LOPSIDED[0]: 1000}, three_cells(), rng)
    # G is 900, 50 and 50, so f touches it first on the middle cell. At T = 100, T f - G is:
    assert np.exp(run.log_time_reached()) == pytest.approx(50 / 4)
    residual = compute_residual(run, np.log(100))
    assert np.exp(residual.log_values[:2]) == pytest.approx([350, 150])
    assert residual.points.min() > 1
    assert_near(residual.mass(), 500, math.hypot(350, 150) / math.sqrt(50))


def test_a_hidden_spike_holds_up_the_clock_until_it_is_covered():
    smooth = sample(lambda x: np.log(0.8) + stats.norm.logpdf(x), 10, key=0, vectorized=True)
    log_density, _, to_uniform = modes([0.8, 0.2], [[0], [0.6]], [1, 4e-5])
    options = {"key": 0, "vectorized": True}
    with pytest.raises(SamplingError, match=r"earlier run.*missed some of the mass") as caught:
        sample(lambda x: log_density(x[:, None]), 200_000, start=smooth, **options)
    result = caught.value.result
    assert_near(result.log_normalizer, 0, result.log_normalizer_error)
    assert_uniform(*to_uniform(result.samples[:, None]))
    # The fault was the earlier run's, so this one can go on.
    more = sample(lambda x: log_density(x[:, None]), 4000, start=result, **options)
    assert_near(more.log_normalizer, 0, more.log_normalizer_error)


@slow
def test_a_long_run_drops_its_early_layers_and_thins_its_cache(monkeypatch):
    sizes = []

    def watched(*arguments):
        run = lay(*arguments)
        sizes.append(len(run.cache.points))
        return run

    monkeypatch.setattr("ers_extended.loop.lay", watched)
    result = sample(lambda x: 2 * np.log(x) - x, 6_400_000, key=0, low=0, vectorized=True)
    assert max(sizes) < 300_000
    assert len(result.proposal._stack) < 8
    assert result.acceptance_rate > 0.97
    assert_uniform(special.gammainc(3, result.samples))
    assert_near(result.log_normalizer, math.log(2), result.log_normalizer_error)


@cases("key", [0, *(pytest.param(key, marks=slow) for key in range(1, 6))])
@cases("law", [stats.beta(0.05, 1), stats.t(0.5)], ids=["pole", "tail"])
def test_a_short_run_covers_the_far_end_of_a_heavy_tail(law, key):
    low, high = law.support()
    result = sample(law.logpdf, 5000, key=key, low=low, high=high, vectorized=True)
    x = law.ppf((np.arange(5000) + 0.5) / 5000)
    log_cover = result.log_bound + result.proposal.log_prob(x) - law.logpdf(x)
    assert np.sum(1 - np.exp(log_cover.clip(max=0))) < 5  # draws


@slow
def test_a_huge_n_with_a_small_budget_keeps_its_draws():
    with pytest.raises(SamplingError, match="max_evaluations") as caught:
        sample(lambda x: -(x**2) / 2, 10**9, key=0, max_evaluations=300_000, vectorized=True)
    assert len(caught.value.result.samples) > 200_000
    assert_uniform(special.ndtr(caught.value.result.samples))


def test_a_stack_of_next_to_no_mass_keeps_its_shape_when_scaled():
    layer = rescale({"g": 3e-200, "wide": 1e-200}, 8e-200)
    assert [layer["g"] * 1e200, layer["wide"] * 1e200] == pytest.approx([6, 2])


@slow
@cases("name", shortfall.FROM_NORMALS)
def test_the_envelope_misses_few_draws(name):
    x = shortfall.exact_draws(name, 400_000)
    assert_fits(targets.named(name).fit_test(x[:50_000]))
    counts = [shortfall.missing(name, x, 50_000, key, "extended", {}) for key in range(3)]
    assert np.median(counts) < 10


def test_a_new_fit_wins_while_no_proposal_reaches_the_far_points():
    result = sample(lambda x: -2 * np.log1p(abs(x - 1e4)), 50_000, key=0, vectorized=True)
    assert result.acceptance_rate > 0.9
    offset = result.samples - 1e4
    assert_uniform(0.5 + 0.5 * offset / (1 + abs(offset)))
