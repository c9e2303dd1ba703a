"""Part I of ers.py: the paper's mixture and its three algorithms."""

import ast
import math
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import benchmarks
import ers
from fit_tests import assert_fits, assert_uniform

INF = math.inf
SOURCE = Path(ers.__file__).read_text("utf-8")
PARTS = re.split(r"^# ==== Part II+: .*$", SOURCE, flags=re.M)
cases = pytest.mark.parametrize
pytestmark = pytest.mark.usefixtures("float64")


def box_of(low, high, dim=1):
    return ers.Box(np.zeros(dim) + low, np.zeros(dim) + high)


def mixture_of(weights, means, scales, low=-INF, high=INF):
    means, scales = (np.reshape(a, (len(weights), -1)).astype(float) for a in (means, scales))
    box = box_of(low, high, means.shape[1])
    return ers.TruncatedMixture(np.log(weights), means, np.log(scales), box)


def cache_of(x, log_f, accepted=False):
    return ers.Batch(x, log_f, log_f, log_f, np.broadcast_to(accepted, len(x)))


# ---- The file ----


def test_part_one_stands_alone(tmp_path):
    (tmp_path / "part_one.py").write_text(PARTS[0], "utf-8")
    program = (
        "import numpy, part_one;"
        "run = part_one.sample_as_published(lambda x: x[0], 3000, low=[0], high=[2]);"
        "numpy.save('draws', run.samples)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert_uniform(np.expm1(np.load(tmp_path / "draws.npy")[:, 0]) / np.expm1(2))
    assert not re.search(r"\b(slots?|views?|warp|shear|Config)\b", PARTS[0])


def test_each_part_uses_only_what_stands_above_it():
    trees = [ast.parse(part) for part in PARTS]
    assert len(trees) == 3
    for i, tree in enumerate(trees):
        used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        below = {getattr(node, "name", "") for later in trees[i + 1 :] for node in later.body}
        assert {name for name in used & below if name[0].isupper() or "_" in name} == set()


@cases("algorithm, lines", [(1, 25), (2, 26), (3, 8)])
def test_each_line_of_the_pseudo_code_is_marked(algorithm, lines):
    marked = set()
    for numbers in re.findall(rf"Alg\. {algorithm}, lines? (\d[-\d]*(?: and \d[-\d]*)?)", PARTS[0]):
        for first, last in re.findall(r"(\d+)(?:-(\d+))?", numbers):
            marked.update(range(int(first), int(last or first) + 1))
    assert marked == set(range(1, lines + 1))


# ---- The mixture ----


@cases("low, high", [(0, 1), (0, INF), (-INF, 1), (-INF, INF)])
def test_each_component_is_truncated_by_its_own_mass(low, high, rng):
    weights, means, scales = np.array([[0.2, 0.5, 0.3], [0.5, -1.2, 3], [0.05, 0.3, 2]])
    law = stats.truncnorm((low - means) / scales, (high - means) / scales, means, scales)
    g = mixture_of(weights, means, scales, low, high)
    x = g.draw(48_000, rng)
    np.testing.assert_allclose(g.log_prob(x), np.log(law.pdf(x) @ weights), atol=1e-9)
    assert_uniform(law.cdf(x) @ weights)


def test_axes_are_truncated_separately(rng):
    low, high = np.array([0, -INF, -1]), np.array([INF, INF, 2])
    means, scales = np.array([-1, 4, 2]), np.array([1, 2, 3])
    g = mixture_of([1], means, scales, low, high)
    law = stats.truncnorm((low - means) / scales, (high - means) / scales, means, scales)
    x = g.draw(32_000, rng)
    np.testing.assert_allclose(g.log_prob(x), law.logpdf(x).sum(1), atol=1e-9)
    assert_uniform(*law.cdf(x).T)
    assert g.log_prob(np.array([[-1.0, 0, 0]])) == -INF


@cases("seed", range(12))
def test_any_mixture_held_near_its_box_stays_in_it_and_integrates_to_one(seed):
    rng = np.random.default_rng(seed)
    count, (low, high) = rng.integers(1, 9), np.sort(rng.normal(0, 3, 2)) + np.array([0, 1])
    means, scales = rng.standard_cauchy(count) * 30, np.exp(rng.uniform(-2, 12, count))
    g = mixture_of(rng.dirichlet(np.ones(count)), means, scales, low, high).near_box()
    x, grid = g.draw(8000, rng)[:, 0], np.linspace(low, high, 100_001)
    area = integrate.cumulative_trapezoid(np.exp(g.log_prob(grid[:, None])), grid, initial=0)
    assert low <= x.min() and x.max() <= high
    assert area[-1] == pytest.approx(1, abs=1e-5)
    assert_uniform(np.interp(x, grid, area))


# ---- Algorithm 2 ----


def initialized(log_density, low=-INF, high=INF, dim=1):
    target = ers.CountedDensity(log_density, box_of(low, high, dim))
    g = ers.initialize(target, np.random.default_rng(0))
    np.testing.assert_allclose(np.exp(g.log_weights), 1 / len(g.means))
    return g.means, np.exp(g.log_scales), target.count


def test_a_compact_box_gets_one_gaussian_and_costs_nothing():
    means, scales, evaluations = initialized(jnp.sum, 2, 8, dim=2)
    np.testing.assert_allclose(np.c_[means, scales], [[5, 5, 2, 2]])
    assert evaluations == 0


def test_one_mode_gets_the_spread_at_which_log_f_has_fallen_by_five():
    means, scales, _ = initialized(lambda x: -(((x[0] - 40) / 7) ** 2) / 2)
    np.testing.assert_allclose(np.c_[means, scales], [[40, 7 * math.sqrt(10)]], rtol=1e-3)


def test_a_mode_on_a_bound_gets_its_spread():
    means, scales, _ = initialized(lambda x: -2 * x[0], low=0)
    np.testing.assert_allclose(np.c_[means, scales], [[0, 2.5]], atol=1e-3)


def test_several_modes_share_one_variance():
    means, scales, _ = initialized(lambda x: -(((x[0] - 0.05) ** 2 - 9) ** 2) / 50)
    assert (means.min(), means.max()) == pytest.approx((-2.95, 3.05), abs=1e-2)
    np.testing.assert_allclose(scales**2, [[6 / 2], [6 / 2]], rtol=1e-2)


def test_the_start_is_sought_where_f_is_positive():
    means, *_ = initialized(lambda x: jnp.where(x[0] > 1, -((x[0] - 5) ** 2), -INF))
    assert means.max() == pytest.approx(5, abs=1e-2)


def test_k_farthest_stops_at_epsilon():
    x = np.array([3, 0, 10, 0.001, 9.999, 4])
    assert x[ers.k_farthest(abs(x - x[:, None]))].tolist() == [0, 10, 4, 3]


# ---- EM ----


def test_kmeans_plus_plus_seeds_each_weighted_cluster(rng):
    x = np.repeat([0, 100, 200, 300], 50)[:, None] + rng.normal(size=(200, 1))
    shares = ers.kmeans_plus_plus(x, np.repeat([1, 1, 1, 0], 50), 3, rng)
    labels = shares.argmax(0)[:150].reshape(3, 50)
    assert (shares.sum(0) == 1).all()
    assert sorted(labels[:, 0]) == [0, 1, 2]
    assert (labels == labels[:, :1]).all()


def test_the_e_step_by_hand():
    # Halfway between two equal Gaussians only the weights count. At 0 the far one has e⁻² to 1.
    shares = ers.e_step(mixture_of([0.25, 0.75], [0, 2], [1, 1]), np.array([[1.0], [0.0]]))
    near = 1 / (1 + 3 * math.exp(-2))
    np.testing.assert_allclose(shares, [[0.25, near], [0.75, 1 - near]])


def test_the_m_step_by_hand():
    # The first component weighs the points 1, 1, 0, and the second 0, 1, 3.
    x = np.array([[0.0, 0], [2, 4], [6, 0]])
    moments = ers.m_step(x, np.array([1, 2, 3]), np.array([[1, 0.5, 0], [0, 0.5, 1]]))
    np.testing.assert_allclose(moments.covariances, [[[1, 2], [2, 4]], [[3, -3], [-3, 3]]])
    g = ers.diagonal_mixture(moments, box_of(-INF, INF, 2))
    np.testing.assert_allclose(np.exp(g.log_weights), [1 / 3, 2 / 3])
    np.testing.assert_allclose(g.means, [[1, 2], [5, 1]])
    np.testing.assert_allclose(np.exp(2 * g.log_scales), [[1, 4], [3, 3]])


def test_em_weighs_by_f_and_accepted_points_ten_times(rng):
    cache = cache_of(np.array([[0.0], [1.0]]), np.log([1, 3]), accepted=[True, False])
    g = ers.fit_mixture(cache, 1, box_of(-INF, INF), rng)
    assert g.means[0, 0] == pytest.approx(3 / 13)


def test_em_recovers_a_mixture_from_weighted_uniform_points(rng):
    x = rng.uniform(-8, 12, (40_000, 1))
    log_f = np.log(stats.norm.pdf(x, [-4, 5], [0.5, 1.5]) @ [0.3, 0.7])
    g = ers.fit_mixture(cache_of(x, log_f), 2, box_of(-INF, INF), rng)
    rows = sorted(zip(g.means[:, 0], np.exp(g.log_scales[:, 0]), np.exp(g.log_weights)))
    np.testing.assert_allclose(rows, [(-4, 0.5, 0.3), (5, 1.5, 0.7)], rtol=0.08)


# ---- Algorithm 3 ----


def test_the_loss_is_the_papers_and_sharpens_to_the_maximum():
    g, x = mixture_of([1], [0], [1]), np.array([[0.0], [1.0], [2.0]])
    alpha = np.array([0.1, 0.5, -1.0])
    arguments = g, x, alpha + stats.norm.logpdf(x[:, 0])
    assert ers.softmax_loss(*arguments, 1) == pytest.approx(special.softmax(alpha) @ alpha)
    assert ers.softmax_loss(*arguments, 100) == pytest.approx(0.5)


def test_refinement_lowers_the_highest_ratio_or_returns_the_original(rng):
    x = rng.normal(0, 2, (2000, 1))
    cache, g = cache_of(x, stats.norm.logpdf(x[:, 0])), mixture_of([1], [1], [3])
    before = ers.envelope(g, cache).log_bound
    assert before == pytest.approx(math.log(3) + 1 / 16, abs=1e-3)
    best = ers.refine(g, cache, before, rng)
    assert 0 <= best.log_bound < before / 2  # The least possible is 0, at g = f.
    assert ers.envelope(best.g, cache).log_bound == best.log_bound
    assert ers.refine(g, cache, -1, rng).g is g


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
        ((0, INF), 2, (2, 2), True),  # The first round.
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


def test_the_accept_test_uses_the_bound_that_the_batch_has_raised():
    _, batch = round_with_ratio(1, bound=4, low=1, size=1000)
    np.testing.assert_array_equal(batch.accepted, np.exp(batch.log_u) <= 1 / 4)
    assert 200 < batch.accepted.sum() < 300
    state = ers.State(mixture_of([1], [0], [1]), log_bound=-50)
    state, batch = ers.draw_and_accept(
        state, lambda x: -(x[:, 0] ** 2), 999, np.random.default_rng(0)
    )
    chance = np.exp(batch.log_ratio - batch.log_ratio.max())
    np.testing.assert_array_equal(batch.accepted, np.exp(batch.log_u) <= chance)


@cases(
    "n_accepted, at_last_fit, count, due",
    [(150, 100, 5, False), (151, 100, 5, True), (54, 50, 2, False), (55, 50, 2, True)],
)
def test_both_triggers_of_a_refit(n_accepted, at_last_fit, count, due):  # e⁴ = 54.6
    assert ers.refit_due(n_accepted, at_last_fit, count) == due


@cases("bounds, g, log_bound", [([0.7, 0.5], 1, 0.5), ([1, 3], 0, 1), ([1.2, 1.1], "old", 1)])
def test_keep_or_revert(bounds, g, log_bound):
    state = ers.State("old", log_bound=1, log_low=0.3, refine_due=True)
    refined = [ers.Envelope(i, bound) for i, bound in enumerate(bounds)]
    assert ers.keep_or_revert(state, refined) == ers.State(g, log_bound, 0.3, False)


def test_a_whole_run_as_published():
    benchmark = benchmarks.sine(1)  # On a box, the paper's Gaussians can bound the target.
    run = ers.sample_as_published(benchmark.log_density, 10_000, low=[0], high=[1])
    assert_fits(benchmark.fit_test(run.samples))
    assert run.samples.shape == (10_000, 1)
    assert run.acceptance_rate == 10_000 / run.n_evaluations > 0.6
    assert run.history[0].n_evaluations == int(500 * math.log(2))
    assert run.history[-1].log_bound < run.history[0].log_bound - 0.5


@cases(
    "log_density, options, error, message",
    [
        (jnp.sum, {"low": 0, "high": 1}, ValueError, "low and high"),
        (jnp.sum, {"low": [1], "high": [1]}, ValueError, "low and high"),
        (jnp.sum, {"n": 0}, ValueError, "n must"),
        (lambda x: -x, {"low": [0, 0], "high": [1, 1]}, ValueError, "one number"),
        (lambda x: jnp.log(-1 - x[0] ** 2), {}, ers.SamplingError, "no positive density"),
        (lambda x: x[0] ** 2, {}, ers.SamplingError, "integral"),
    ],
)
def test_bad_input_as_published(log_density, options, error, message):
    with pytest.raises(error, match=message):
        ers.sample_as_published(log_density, **{"n": 1000, "low": [-INF], "high": [INF], **options})
