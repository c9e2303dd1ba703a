"""ers.sample as a user meets it: right draws or a refusal, its arguments, and the user's JAX."""

import io
import math
import pickle
import re
import sys
from fractions import Fraction
from math import inf
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ers
from fit_tests import assert_count, assert_near, assert_uniform
from studies import targets
from test_ers import target_of

cases = pytest.mark.parametrize
slow = pytest.mark.slow


def standard(x):
    return -jnp.sum(x**2) / 2


def assert_mean(result, mean, deviation):
    assert_near(result.samples.mean(), mean, deviation / math.sqrt(len(result.samples)))


# ---- Ordinary densities are right ----

LAWS = {
    "energies in joules": stats.gamma(1.5, scale=4e-21),
    "a mass in kilograms": stats.norm(2e30, 1e28),
    "a narrow peak in a wide box": stats.truncnorm(-10_300, 9700, 3, 0.01),
    "a heavy tail": stats.t(0.7),
    "a pole at a bound": stats.gamma(0.2, scale=300),
    "a pole at each bound": stats.beta(0.4, 0.6, -2, 5),
    "twenty powers of ten": stats.loguniform(1e-10, 1e10),
}


@cases("name", LAWS)
def test_a_law_is_drawn_and_its_integral_is_one(name):
    law, (low, high) = LAWS[name], LAWS[name].support()
    result = ers.sample(law.logpdf, 5000, key=0, low=low, high=high, vectorized=True)
    assert_uniform(law.cdf(result.samples))
    assert_near(result.log_normalizer, 0, result.log_normalizer_error)
    np.testing.assert_allclose(result.log_densities, law.logpdf(result.samples), atol=1e-9)


@cases("covariance", [[[1, 0], [0, 1e4]], [[1, -999.9], [-999.9, 1e6]]])
def test_a_short_run_has_the_whole_spread_of_a_long_ridge(covariance):
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    result = ers.sample(lambda x: standard(whiten @ (x - 7)), 300, key=0, dim=2)
    assert_uniform(*special.ndtr(whiten @ (result.samples - 7).T))


@cases(
    "mean, scale, hints",
    [(1000, 1, None), (0, 1e-5, None), (6, 1e-4, 6), (8.3, 0.01, [8]), (1e5, 1, [1e5 + 3])],
)
def test_a_second_mode_has_its_share(mean, scale, hints):
    def log_density(x):
        return np.logaddexp(stats.norm.logpdf(x), stats.norm.logpdf(x, mean, scale))

    result = ers.sample(log_density, 4000, key=0, hints=hints, vectorized=True)
    assert_count(np.sum(abs(result.samples - mean) < 6 * scale), 4000, 0.5)


def test_the_search_goes_on_for_longer_if_f_has_zeros(float64, rng):
    def cost(log_density):
        target = target_of(log_density)
        ers.search(target, np.empty((0, 1)), rng)
        return target.n_evaluations

    assert ers.LARGE_WAVE[1] < cost(lambda x: -(x**2)) < 2500
    assert cost(lambda x: np.log(1 - x**2)) > ers.BLIND_WAVE


def test_a_flat_density_gets_a_whole_wave_of_uniform_scouts(float64, rng):
    target = ers.Target(lambda x: 0 * x[:, 0], ers.Box(np.zeros(3), np.ones(3)), (3,))
    _, scouts = ers.search(target, np.empty((0, 3)), rng)
    counts, _ = np.histogramdd(scouts.points, 10, [(0, 1)] * 3)
    assert counts.min() > ers.LARGE_WAVE[3] / counts.size / 2


@cases("floor", [-inf, math.nan, -1e10, np.finfo(float).min])
def test_zero_density_can_be_written_in_several_ways(floor):
    assert_mean(ers.sample(lambda x: jnp.where(x > 0, -x, floor), 4000, key=0), 1, 1)


def test_an_overflow_far_from_the_mass_is_harmless():
    result = ers.sample(lambda x: jnp.log(jnp.cosh(x)) - x**2 / 2, 4000, key=0)
    assert_mean(result, 0, 2**0.5)


def test_a_low_log_density_with_no_zeros_is_no_underflow():
    result = ers.sample(lambda x: -720 - x, 4000, key=0, low=0, high=1)
    assert_uniform(stats.truncexpon(1).cdf(result.samples))


@slow
@cases("name", ["clutter-1d", "clutter-2d"])
def test_clutter_keeps_both_modes_on_every_seed(name):
    clutter = targets.named(name)
    for key in range(8):
        result = ers.sample(clutter.log_density, 1000, key=key, **clutter.domain)
        assert not targets.lacks_a_mode(name, result.samples)


def test_a_long_run_has_few_rounds():
    result = ers.sample(lambda x: -x, 300_000, key=0, low=0)
    assert len(result.history) < 20 and result.acceptance_rate > 0.98
    assert_uniform(stats.expon.cdf(result.samples))


# ---- The rest is refused, by name ----


@cases(
    "log_density, options, cause",
    [
        (lambda x: x**2, {}, "no finite integral"),
        (lambda x: -jnp.log(x), {"low": 1}, "no finite integral"),
        (lambda x: -jnp.log(x), {"low": 0, "high": 1}, "no finite integral"),
        (lambda x: -(x[0] ** 2), {"dim": 2}, "unused axis"),
        (lambda x: -inf, {}, "no positive density"),
        (lambda x: jnp.log(-1 - x**2), {}, "no positive density"),
        (lambda x: jnp.where(x > 2, inf, -(x**2) / 2), {}, r"\+inf beside the mass"),
        (lambda x: jnp.where(abs(x - 0.3) < 1e-9, 0.0, -1e4), {"low": 0, "high": 1}, "floor"),
        (lambda x: np.log(np.exp(-741 - x**2 / 2)), {}, "underflow"),
        (lambda x: jnp.log(jnp.exp(-(x**2) / 2 - 115).prod()), {"dim": 6}, "underflow"),
        (lambda x: x * math.log(170) - math.log(math.gamma(x + 1)), {"low": 0}, "overflow"),
        (lambda x: 9 * jnp.cos(x) * jnp.cos(x / 7), {"low": 0, "high": 3000}, "many maxima"),
        (lambda x: -0.95 * jnp.log1p(-x), {"low": 0, "high": 1}, "than float64 resolves"),
        (lambda x: -0.9 * jnp.log(abs(x - 0.3 - 1e-17)) - x**2, {}, "pole|many maxima|\\+inf"),
    ],
)
def test_a_refusal_names_its_cause_and_the_package(log_density, options, cause):
    with pytest.raises(ers.SamplingError, match=f"({cause}).*ers_extended") as caught:
        ers.sample(log_density, 10**6, key=0, **options)
    assert pickle.loads(pickle.dumps(caught.value)).result is None


@cases(
    "log_density, cause",
    [
        (lambda x: x**2, "no finite integral"),
        (lambda x: jnp.log(-1 - x**2), "no positive density"),
        (lambda x: jnp.where(x > 2, inf, -(x**2) / 2), r"\+inf beside the mass"),
    ],
)
def test_the_papers_method_refuses_bad_input_too(log_density, cause):
    with pytest.raises(ers.SamplingError, match=cause):
        ers.sample(log_density, 10**6, key=0, safeguards=False)


@cases(
    "change, error, message",
    [
        ({"log_density": lambda x: x > 0}, ValueError, "one real number.*bool"),
        ({"log_density": lambda x: -(x**2) + 0j}, ValueError, "one real number.*complex"),
        ({"log_density": lambda x: -(x**2), "dim": 2}, ValueError, r"one real number.*\(2,\)"),
        ({"log_density": lambda x: None}, ValueError, "one real number"),
        ({"vectorized": True}, ValueError, "vectorized"),
        ({"log_density": lambda x: -(x[0] ** 2) - x[2] ** 2, "dim": 2}, IndexError, "Check dim"),
        ({"log_density": lambda x: -(x[0] ** 2)}, IndexError, "Check dim"),
        *[({"n": n}, ValueError, "n must") for n in (-1, 2.5, math.nan, inf, "3", True, [3])],
        ({"n": 10**7 + 1}, ValueError, "n must.*10,000,000"),
        *[({"dim": dim}, ValueError, "dim must.*20") for dim in (0, 1.5, 21)],
        ({"low": [0] * 21}, ValueError, "dim must"),
        ({"low": 1, "high": 1}, ValueError, "low must be below high"),
        ({"low": [0, 0], "dim": 3}, ValueError, "low and high"),
        ({"hints": [-1], "low": 0}, ValueError, "hints must"),
        ({"hints": [[1, 2, 3]], "dim": 2}, ValueError, "hints must"),
        ({"hints": [1], "safeguards": False}, ValueError, "hints must.*safeguards"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        ers.sample(**{"log_density": standard, "n": 10, **change})


# ---- The arguments and the result ----


def uniform_draws(**options):
    return ers.sample(
        lambda x: 0.0, 20, **{"low": 0, "high": 1, "safeguards": False, **options}
    ).samples


def test_every_kind_of_key_is_a_seed_and_by_default_each_run_differs():
    for key in (np.int64(7), jax.random.key(7), jax.random.PRNGKey(7), np.random.SeedSequence(7)):
        assert np.array_equal(uniform_draws(key=key), uniform_draws(key=7))
    assert not np.array_equal(uniform_draws(key=-1), uniform_draws(key=7))
    assert not np.array_equal(uniform_draws(), uniform_draws())
    assert uniform_draws(low=Fraction(1, 2)).min() > 0.5


@cases("safeguards", [False, True])
@cases(
    "n, options, shape",
    [(0, {}, (0,)), (1e1, {"dim": 1}, (10, 1)), (3, {"low": [0, -inf]}, (3, 2))],
)
def test_shapes(n, options, shape, safeguards):
    result = ers.sample(standard, n, key=0, safeguards=safeguards, **options)
    assert result.samples.shape == shape and result.samples.flags.writeable
    assert result.proposal.log_prob(result.samples).shape == result.log_densities.shape == (n,)
    assert result.acceptance_rate == n / result.n_evaluations


def test_the_proposal_is_zero_outside_the_bounds():
    g = ers.sample(lambda x: -np.log(x) / 2 - x, 10, key=0, low=0).proposal
    assert g.log_prob([-1, inf]).tolist() == [-inf, -inf] and g.log_prob(1) > -inf


@cases("progress, shown", [(True, True), (None, False), (False, False)])
def test_the_progress_bar(monkeypatch, progress, shown):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    ers.sample(standard, 1000, key=1, progress=progress)
    assert ("1000/1000" in stream.getvalue()) == shown


def test_a_bar_is_left_out_if_tqdm_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert len(ers.sample(standard, 10, key=0, progress=True).samples) == 10


def test_the_examples_of_the_manual():
    page, scope = (Path(__file__).parents[1] / "docs/using.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), scope)
    assert_near(scope["gamma"].log_normalizer, 0, scope["gamma"].log_normalizer_error)
    assert scope["run"].acceptance_rate > 0.5


# ---- The user's function means what it says ----


def with_a_broad_except(x):
    try:
        return math.log(x) - x
    except Exception:
        return -inf


@cases(
    "log_density",
    [
        lambda x: math.log(x) - x,
        lambda x: np.log(x) - x if x > 0 else -inf,
        lambda x: jnp.log(x.at[...].get()) - x,
        with_a_broad_except,
    ],
)
def test_a_function_in_any_style(log_density):
    assert_mean(ers.sample(log_density, 4000, key=0), 2, 2**0.5)


@cases("vectorized", [False, True])
def test_every_evaluation_is_counted_and_is_within_the_bounds(vectorized):
    seen = []

    def log_density(x):
        seen.extend(np.ravel(np.asarray(x)))
        return -x

    result = ers.sample(log_density, 10, key=0, low=1, high=3, vectorized=vectorized)
    assert result.n_evaluations == len(seen)
    assert min(seen) > 1 and max(seen) < 3


def with_data(style, y):
    def squares(x):
        return -jnp.sum((jnp.asarray(y) - x) ** 2) / 2

    jitted = jax.jit(squares)
    batched = jax.jit(jax.vmap(squares))
    return {
        "plain": squares,
        "jitted": jitted,
        "float of jitted": lambda x: float(jitted(x)),
        "float of plain": lambda x: float(squares(x)) if x < 50 else -inf,
        "vectorized": lambda x: np.asarray(batched(np.atleast_1d(x))),
    }[style]


@cases("style", ["plain", "jitted", "float of jitted", "float of plain", "vectorized"])
def test_changed_data_are_read_afresh_and_the_users_jax_still_works(style):
    y = np.random.default_rng(0).normal(size=50)
    log_density, theirs = with_data(style, y), jax.jit(with_data("plain", y))
    theirs(0.0), log_density(0.0)
    y += 5
    result = ers.sample(log_density, 100, key=0, vectorized=style == "vectorized")
    exact = -((y - result.samples[:, None]) ** 2).sum(axis=1) / 2
    np.testing.assert_allclose(result.log_densities, exact, rtol=1e-12, atol=1e-12)
    assert not jax.config.jax_enable_x64 and jnp.mean(y).dtype == np.float32
    assert theirs(1.0) == pytest.approx(-((y - 1) ** 2).sum() / 2, rel=1e-4)


def test_a_changed_number_is_read_afresh():
    def log_density(x):
        return -((x - mean) ** 2) / 2

    for mean in (0.0, 9.0):
        assert_mean(ers.sample(log_density, 100, key=0), mean, 1)


def test_a_refused_run_leaves_the_users_jax_working():
    y = np.random.default_rng(0).normal(size=50)
    upside_down = jax.jit(lambda x: jnp.sum((y - x) ** 2))
    with pytest.raises(ers.SamplingError) as caught:
        ers.sample(upside_down, 10, key=0)
    assert jnp.mean(y) == pytest.approx(y.mean(), rel=1e-4)
    assert "integral" in str(caught.value)


@cases(
    "log_density, n_compiled",
    [(lambda x: 2 * jnp.log(x) - x - np.log(2), 2), (lambda x: 2 * math.log(x) - x, 0)],
)
def test_a_second_run_compiles_only_its_density(log_density, n_compiled, caplog, monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", None)
    ers.sample(log_density, 10, key=0, low=0)
    with jax.log_compiles():
        ers.sample(log_density, 10_000, key=1, low=0)
    assert caplog.text.count("Finished XLA compilation") == n_compiled
