"""ers.py against values worked by hand, each safeguard against a failure, and the benchmarks.

This file needs only ers.py beside it: `python -m pytest test_ers.py`. The rest are in tests/.
"""

import math
from functools import partial
from itertools import pairwise
from math import inf

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import ers

ALPHA = 5e-8  # A right sampler fails one fit test with this chance.
cases = pytest.mark.parametrize


@pytest.fixture(autouse=True)
def float64():
    with ers.float64():
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def box_of(low, high, dim=1):
    return ers.Box(np.zeros(dim) + low, np.zeros(dim) + high)


def mixture_of(weights, means, scales, low=-inf, high=inf):
    means, scales = (np.reshape(a, (len(weights), -1)).astype(float) for a in (means, scales))
    box = box_of(low, high, means.shape[1])
    return ers.TruncatedMixture(np.log(weights), means, np.log(scales), box)


def cache_of(x, log_f, accepted=False, log_limits=0.0):
    return ers.Batch(x, log_f, np.full(len(x), accepted), np.full(len(x), log_limits))


def target_of(log_density, low=-inf, high=inf, dim=1):
    """A target for a function of a batch (m, d)."""
    return ers.Target(log_density, box_of(low, high, dim), (dim,))


as_published = partial(ers.sample, key=0, safeguards=False)


# ---- Algorithm 1 ----


def round_with_ratio(ratio, bound, low, size=10):
    """A round in which every candidate has this ratio f / g."""
    g = mixture_of([1], [0], [1])
    state = ers.State(g, np.log(bound), np.log(low))

    def target(x):
        return np.asarray(g.log_prob(x)) + np.log(ratio)

    return ers.draw_and_accept(state, target, size, np.random.default_rng(0))


@cases(
    "before, ratio, after, refine_due",
    [
        ((0, inf), 2, (2, 2), True),  # The first round.
        ((4, 2), 1, (4, 1), False),  # An easy batch lowers C_low.
        ((4, 2), 2.05, (4, 2.05), True),  # One over C_low calls for refinement...
        ((4, 2), 3, (4, 2.1), True),  # ...and raises C_low by at most 5%.
        ((4, 9), 5, (5, 5), True),  # So does one over Ĉ.
    ],
)
def test_the_three_suprema(before, ratio, after, refine_due):
    state, _ = round_with_ratio(ratio, *before)
    assert np.exp([state.log_bound, state.log_low]) == pytest.approx(after)
    assert state.refine_due == refine_due


def test_a_quarter_is_accepted_where_the_ratio_is_a_quarter_of_the_bound():
    _, batch = round_with_ratio(1, bound=4, low=1, size=10_000)
    assert stats.binomtest(int(batch.accepted.sum()), 10_000, 1 / 4).pvalue > ALPHA


def test_the_accept_test_uses_the_bound_that_the_batch_has_raised():
    state = ers.State(mixture_of([1], [0], [1]), log_bound=-50)

    def target(x):  # The ratio is 1 on the left and 2 on the right.
        return state.g.log_prob(x) + np.log(2) * (x[:, 0] > 0)

    _, batch = ers.draw_and_accept(state, target, 10_000, np.random.default_rng(0))
    left = batch.points[:, 0] < 0
    assert np.all(batch.accepted[~left])
    assert stats.binomtest(int(batch.accepted[left].sum()), int(left.sum()), 1 / 2).pvalue > ALPHA


@cases(
    "n_components, n, size",
    [(1, 10**6, 500), (9, 10**6, 1151), (9, 800, 1400), (9, 110, 500)],  # 500 ln 10 = 1151
)
def test_a_batch_has_at_least_500_candidates(n_components, n, size):
    # So far 100 draws have cost two evaluations each, so the 700 that 800 lacks will need 1400.
    assert ers.choose_batch_size(n_components, n, 100, 200, safeguards=False) == size


def test_with_safeguards_a_batch_grows_with_the_run():
    assert ers.choose_batch_size(9, 10**6, 9000, 10_000, safeguards=True) == 4000


def test_both_triggers_of_a_refit_and_no_refit_after_the_last_draw(monkeypatch):
    # Every candidate is accepted, so A grows by 500 a round. We keep g, which has K = 4.
    g, fits = mixture_of([0.25] * 4, [0] * 4, [1] * 4), []
    monkeypatch.setattr(ers, "BATCH_SIZE", 500 / math.log(5) + 0.1)
    monkeypatch.setattr(ers, "refine", lambda g, *arguments: ers.Envelope(g, inf))
    target = target_of(lambda x: -(x**2) / 2)

    def fit_mixture(cache, n_components, box, rng):
        fits.append((target.n_evaluations, n_components))
        return g

    monkeypatch.setattr(ers, "fit_mixture", fit_mixture)
    list(ers.rejection_loop(target, ers.State(g), None, 4500, False, np.random.default_rng(0)))
    # 1,500 and 2,500 have not grown by more than half. From e⁸ = 2,981 on, log |A| > 2 K.
    assert fits == [(500, 8), (1000, 9), (2000, 10), (3000, 11), (3500, 11), (4000, 11)]


@cases("gains, kept", [([0.3, 0.5], 1), ([0, -2], 0), ([-0.2, -0.1], None)])
def test_the_best_refinement_is_kept_unless_it_is_worse(gains, kept, monkeypatch):
    # The first round refines the old g and a new fit. We say by how much each lowers log Ĉ.
    refined = []

    def refine(g, cache, log_bound, safeguards, rng):
        gain = gains[len(refined) % 2]
        refined.append(ers.Envelope(mixture_of([1], [0.5], [9], 0, 1), log_bound - gain))
        return refined[-1]

    monkeypatch.setattr(ers, "refine", refine)
    first, second, *_ = as_published(lambda x: x, 500, low=0, high=1).history
    assert second.proposal.mixture is (first.proposal.mixture if kept is None else refined[kept].g)
    assert first.outcome == {None: "kept", 0: "refined", 1: "fitted"}[kept]
    assert second.log_bound >= first.log_bound - max(0, *gains)
    assert (second.log_bound < first.log_bound) == (kept == 1)


def test_a_false_accept_is_a_draw_that_the_last_bound_of_its_own_g_rejects():
    # The first g gives three draws, and its log Ĉ rises from 1 to 2. The second gives two.
    first, second = (ers.Proposal(mixture_of([1], [0], [scale]), None) for scale in (1, 2))
    history = [
        ers.Round(first, 1, 500, 2, 500, "kept"),
        ers.Round(first, 2, 500, 3, 1000, "refined"),
        ers.Round(second, 0, 500, 5, 1500, "kept"),
    ]
    batches = [
        cache_of(np.zeros((len(limits), 1)), np.zeros(len(limits)), True, limits)
        for limits in ([1.5, 2.5], [2.1], [0.5, 0.1])
    ]
    target = target_of(np.sum)
    target.n_evaluations = 1500
    assert ers.summarize(target, ers.join_rows(batches), batches, history).false_accepts() == 1


def test_a_candidate_is_accepted_up_to_its_limit():
    state, batch = round_with_ratio(1, bound=4, low=1, size=1000)
    assert np.array_equal(batch.accepted, batch.log_limits >= state.log_bound)


# ---- Algorithm 2 ----


def initialized(log_density, low=-inf, high=inf, dim=1):
    target = target_of(lambda points: [log_density(x) for x in points], low, high, dim)
    g = ers.initialize(target, np.random.default_rng(0))
    np.testing.assert_allclose(np.exp(g.log_weights), 1 / len(g.means))
    return g.means, np.exp(g.log_scales), target.n_evaluations


def test_a_compact_box_gets_one_gaussian_and_costs_nothing():
    means, scales, evaluations = initialized(jnp.sum, 2, 8, dim=2)
    np.testing.assert_allclose(np.c_[means, scales], [[5, 5, 2, 2]])
    assert evaluations == 0


def test_one_mode_gets_the_spread_at_which_log_f_has_fallen_by_five():
    means, scales, _ = initialized(lambda x: -(((x[0] - 40) / 7) ** 2) / 2)
    np.testing.assert_allclose(np.c_[means, scales], [[40, 7 * math.sqrt(10)]], rtol=1e-3)


def test_several_modes_share_one_variance():
    means, scales, _ = initialized(lambda x: -(((x[0] - 0.05) ** 2 - 9) ** 2) / 50)
    assert (means.min(), means.max()) == pytest.approx((-2.95, 3.05), abs=1e-2)
    np.testing.assert_allclose(scales**2, [[6 / 2], [6 / 2]], rtol=1e-2)


def test_the_farthest_ends_are_chosen_until_the_rest_are_within_epsilon():
    g = ers.many_mode_mixture(np.c_[[3, 0, 10, 0.001, 9.999, 4]], box_of(-inf, inf))
    assert g.means[:, 0].tolist() == [0, 10, 4, 3]


# ---- Algorithm 3 ----


def test_the_loss_by_hand():
    # With ratios 1 and 3, the softmax of their logs is 1/4 and 3/4.
    assert ers.softmax_loss(jnp.log(jnp.array([1, 3]))) == pytest.approx(math.log(3) * 3 / 4)


def test_refinement_lowers_the_highest_ratio_or_returns_the_original(rng):
    x = rng.normal(0, 2, (2000, 1))
    cache, g = cache_of(x, stats.norm.logpdf(x[:, 0])), mixture_of([1], [1], [3])
    before = ers.tightest_envelope(g, cache).log_bound
    assert before == pytest.approx(math.log(3) + 1 / 16, abs=1e-3)
    best = ers.refine(g, cache, before, False, rng)
    assert 0 <= best.log_bound < before / 2  # The least possible is 0, at g = f.
    assert ers.tightest_envelope(best.g, cache).log_bound == best.log_bound
    assert ers.refine(g, cache, -1, False, rng).g is g


# ---- The proposal ----


def test_truncation_doubles_a_gaussian_that_is_cut_in_half():
    g = mixture_of([1], [0], [1], low=0)
    assert np.exp(g.log_prob(np.array([[0.0], [-1.0]]))) == pytest.approx([2 / math.tau**0.5, 0])


def test_each_component_is_divided_by_its_own_mass():
    # The first is cut in half. The second is far from the cut, and keeps all of its mass.
    g = mixture_of([0.5, 0.5], [0, 100], [1, 1], low=0)
    at_the_means = np.exp(g.log_prob(np.array([[0.0], [100.0]])))
    assert at_the_means * math.tau**0.5 == pytest.approx([1, 0.5])


# ---- EM ----


def test_the_e_step_by_hand():
    # Halfway between two equal Gaussians only the weights count. At 0 the far one has e⁻² to 1.
    shares = ers.e_step(mixture_of([0.25, 0.75], [0, 2], [1, 1]), np.array([[1.0], [0.0]]))
    near = 1 / (1 + 3 * math.exp(-2))
    np.testing.assert_allclose(shares, [[0.25, near], [0.75, 1 - near]])


def test_the_m_step_by_hand():
    # The first component weighs the points 1, 1, 0, and the second 0, 1, 3.
    x = np.array([[0.0, 0], [2, 4], [6, 0]])
    responsibilities = np.array([[1, 0.5, 0], [0, 0.5, 1]])
    g = ers.m_step(x, np.array([1, 2, 3]), responsibilities, box_of(-inf, inf, 2))
    np.testing.assert_allclose(np.exp(g.log_weights), [1 / 3, 2 / 3])
    np.testing.assert_allclose(g.means, [[1, 2], [5, 1]])
    np.testing.assert_allclose(np.exp(2 * g.log_scales), [[1, 4], [3, 3]], rtol=1e-4)


def test_em_weighs_by_f_and_accepted_points_ten_times(rng):
    cache = cache_of(np.array([[0.0], [1.0]]), np.log([1, 3]), accepted=[True, False])
    g = ers.fit_mixture(cache, 1, box_of(-inf, inf), rng)
    assert g.means[0, 0] == pytest.approx(3 / 13)


# ---- The three benchmarks ----


def peakiness(x):
    """Equation 1, at a = 20."""
    return -x - 20 * jnp.log1p(x)


def sine(x):
    """Equation 2, in one dimension."""
    return jnp.log(1 + jnp.sin(4 * np.pi * x - np.pi / 2))


def clutter(x):
    """Equation 3, in one dimension, with the prior that its authors ran."""
    data = np.r_[np.linspace(-5, -3, 10), np.linspace(2, 4, 10)]
    signal = jnp.exp(-((x[..., None] - data) ** 2) / 2)
    noise = np.exp(-((data / 100) ** 2) / 2) / 100
    return jnp.log(signal + noise).sum(axis=-1) - (x / 2) ** 2 / 2


def fit_p_value(draws, log_density, span):
    """Kolmogorov-Smirnov, against the CDF that the trapezoid rule gives on this span."""
    grid = np.linspace(*span, 100_001)
    area = integrate.cumulative_trapezoid(np.exp(log_density(grid)), grid, initial=0)
    return stats.kstest(np.interp(draws, grid, area / area[-1]), "uniform").pvalue


@cases(
    "log_density, bounds, span, least_rate",
    [
        (peakiness, {"low": 0}, (0, 3), 0.9),
        (sine, {"low": 0, "high": 1}, (0, 1), 0.85),
        (clutter, {}, (-8, 8), 0.9),
    ],
)
def test_a_benchmark(log_density, bounds, span, least_rate):
    result = ers.sample(log_density, 30_000, key=0, **bounds)
    assert fit_p_value(result.samples, log_density, span) > ALPHA
    assert result.acceptance_rate > least_rate
    assert result.false_accepts() == 0
    grid = np.linspace(*span, 100_001)
    log_area = np.log(integrate.trapezoid(np.exp(log_density(grid)), grid))
    assert result.log_normalizer == pytest.approx(log_area, abs=6 * result.log_normalizer_error)


@cases("log_density, high, span", [(peakiness, inf, (0, 3)), (sine, 1, (0, 1))])
def test_the_papers_method_alone_draws_a_benchmark(log_density, high, span):
    run = as_published(log_density, 10_000, low=0, high=high)
    assert fit_p_value(run.samples, log_density, span) > ALPHA
    assert run.acceptance_rate > 0.6


# ---- Each safeguard mends a failure ----


def modes_at_the_start(key):
    """Which modes of clutter Algorithm 2 finds with this seed: -1 is the left, and 1 the right."""
    means = ers.initialize(target_of(lambda x: clutter(x[:, 0])), np.random.default_rng(key)).means
    return set(np.sign(means[abs(means) > 2]).tolist())


def test_the_paper_draws_clutter_if_algorithm_2_finds_both_modes():
    key = next(key for key in range(20) if modes_at_the_start(key) == {-1, 1})
    assert fit_p_value(as_published(clutter, 10_000, key=key).samples, clutter, (-8, 8)) > ALPHA


def test_1_scouts_find_the_mode_of_clutter_that_algorithm_2_misses():
    key = next(key for key in range(20) if modes_at_the_start(key) == {1})
    # The paper's draws fit one mode, and no figure shows the loss.
    run = as_published(clutter, 10_000, key=key)
    assert fit_p_value(run.samples, clutter, (-8, 8)) < ALPHA
    assert fit_p_value(run.samples, clutter, (0, 8)) > ALPHA
    assert run.acceptance_rate > 0.6
    target = target_of(lambda x: clutter(x[:, 0]))
    modes, _ = ers.search(target, np.empty((0, 1)), ers.default_rng(key))
    assert [mode.peak[0] for mode in modes] == pytest.approx([2.9, -3.9], abs=0.1)
    assert fit_p_value(ers.sample(clutter, 10_000, key=key).samples, clutter, (-8, 8)) > ALPHA


def test_2_the_warp_by_hand():
    # With a pole at 0, u = log x. So x = e has z = 1 / 2, and dy/dx = 1 / (2 e √(1 + z²)).
    warp, x = ers.Warp(box_of(0, inf), np.zeros(1), 2 * np.eye(1)), np.array([[math.e]])
    assert warp.to_y(x) == pytest.approx(math.asinh(1 / 2))
    assert warp.to_x(warp.to_y(x)) == pytest.approx(x)
    assert np.exp(-warp.log_jacobian(x)) == pytest.approx(2 * math.e * math.sqrt(5 / 4))


def test_2_a_change_of_variables_reaches_a_heavy_tail():
    def levy(x):
        return -1.5 * jnp.log(x) - 1 / (2 * x)

    # One draw in 40 of Lévy's law is over 1,000. The paper's Gaussians do not reach so far.
    assert np.mean(as_published(levy, 2000, low=0).samples > 1000) < 0.005
    assert stats.kstest(ers.sample(levy, 4000, key=0, low=0).samples, "levy").pvalue > ALPHA


def share_of_the_second_mode(first_g, safeguards):
    """Run the loop, with no scouts, on equal modes at 0 and 4. The right answer is 0.5."""
    target = target_of(lambda x: special.logsumexp(stats.norm.logpdf(x, [0, 4], 0.2), axis=1))
    state, rng = ers.State(first_g), np.random.default_rng(0)
    *_, (batches, _) = ers.rejection_loop(target, state, None, 10_000, safeguards, rng)
    cache = ers.join_rows(batches)
    return np.mean(cache.points[cache.accepted] > 2)


def test_3_a_defensive_component_finds_the_mode_that_g_misses(monkeypatch):
    monkeypatch.setattr(ers, "DEFENSIVE_SHARE", 0.05)  # So a short run is sure to find it.
    narrow = mixture_of([1], [0], [0.25])
    assert share_of_the_second_mode(narrow, safeguards=False) == 0
    assert share_of_the_second_mode(ers.add_defensive(narrow), True) == pytest.approx(0.5, abs=0.03)


def test_4_taking_draws_back_removes_those_made_before_a_mode_was_found(monkeypatch):
    # The first 2,000 draws are all from the first mode. Then we hand the loop a perfect g.
    narrow, perfect = mixture_of([1], [0], [0.2]), mixture_of([0.5, 0.5], [0, 4], [0.2, 0.2])
    monkeypatch.setattr(ers, "BATCH_SIZE", 2000)
    monkeypatch.setattr(ers, "improve", lambda *arguments: (ers.State(perfect), "fitted"))
    assert share_of_the_second_mode(narrow, safeguards=False) == pytest.approx(0.41, abs=0.04)
    assert share_of_the_second_mode(narrow, safeguards=True) == pytest.approx(0.5, abs=0.03)


def test_4_by_hand():
    # A new point has a ratio of 4, so of the draws with f / (u g) = 3 and 5, only the second stays.
    g, x = mixture_of([1], [0], [1]), np.zeros((2, 1))
    history = [ers.Round(ers.Proposal(g, None), np.log(2), 2, 2, 2, "kept")]
    batches = [
        cache_of(x, g.log_prob(x), True, np.log([3, 5])),
        cache_of(x, g.log_prob(x) + np.log(4)),
    ]
    ers.take_draws_back(batches, history)
    assert np.exp(history[0].log_bound) == pytest.approx(4)
    assert batches[0].accepted.tolist() == [False, True]


def test_5_a_pdf_in_place_of_a_log_pdf_is_refused():
    def pdf(x):
        return jnp.exp(-(x**2) / 2)

    assert len(as_published(pdf, 100).samples) == 100
    with pytest.raises(
        ers.SamplingError, match=r"no finite integral.*a pdf in place.*ers_extended"
    ):
        ers.sample(pdf, 100, key=0)


# ---- Experiments ----


@cases("safeguards", [False, True])
def test_the_next_run_uses_a_loss_that_replaces_ours(safeguards, monkeypatch):
    shapes = []

    def hard_maximum(log_ratio):
        shapes.append(log_ratio.shape)
        return log_ratio.max()

    run = partial(ers.sample, peakiness, 4000, key=0, low=0, safeguards=safeguards)
    usual = run().samples
    with monkeypatch.context() as patch:
        patch.setattr(ers, "softmax_loss", hard_maximum)
        assert not np.array_equal(run().samples, usual)
    assert shapes == [(ers.STEP_POINTS,)]
    assert np.array_equal(run().samples, usual)


@cases("safeguards", [False, True])
@cases("name, value, outcome", [("CHECKPOINTS", (), "refined"), ("EM_STEPS", 0, "fitted")])
def test_refinement_or_em_can_be_turned_off(name, value, outcome, safeguards, monkeypatch):
    monkeypatch.setattr(ers, name, value)
    run = ers.sample(sine, 6000, key=0, low=0, high=1, safeguards=safeguards)
    assert outcome not in {each.outcome for each in run.history}
    assert fit_p_value(run.samples, sine, (0, 1)) > ALPHA


def test_a_round_says_how_many_candidates_it_drew_and_what_became_of_g():
    history = as_published(sine, 6000, low=0, high=1).history
    for this, following in pairwise(history):
        assert following.n_evaluations - this.n_evaluations == following.n_candidates
        assert (following.proposal.mixture is this.proposal.mixture) == (this.outcome == "kept")
    assert (history[0].n_candidates, history[0].outcome, history[-1].outcome) == (
        500,
        "fitted",
        "kept",
    )


@cases("safeguards", [False, True])
def test_a_proposal_is_exact_for_a_narrow_peak_far_out_though_jax_is_in_float32(safeguards):
    with ers.enable_x64(False):
        run = ers.sample(
            lambda x: -(((x - 1e6) / 0.01) ** 2) / 2, 4000, key=0, safeguards=safeguards
        )
        x = 1e6 + np.linspace(-0.2, 0.2, 4001)  # a flat array, like the samples
        g = np.exp(run.proposal.log_prob(x))
    assert integrate.trapezoid(g, x) == pytest.approx(1, abs=0.01)
    assert np.max(run.log_densities - run.proposal.log_prob(run.samples)) <= run.log_bound + 1e-6
