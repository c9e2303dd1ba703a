"""The user's function means what it says, and a run leaves their program as it found it."""

import math
import re
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ers
from fit_tests import assert_near, assert_uniform

INF = math.inf
cases = pytest.mark.parametrize


def assert_mean(result, mean, deviation):
    assert_near(result.samples.mean(), mean, deviation / math.sqrt(len(result.samples)))


# ---- Tracing does not change the meaning ----


def safe_log(x, otherwise=-700.0):
    try:
        return math.log(x)
    except Exception:
        return otherwise


@cases("otherwise", [-700.0, -INF, 0.0])
def test_a_broad_except_does_not_hide_the_function(otherwise):
    result = ers.sample(lambda x: 4 * safe_log(x, otherwise) - x, 8000, key=0, low=0)
    assert_uniform(stats.gamma(5).cdf(result.samples))
    assert "disagreed" in result.calls


def test_a_broad_except_does_not_hide_a_small_support():
    result = ers.sample(lambda x: safe_log(1 - (x - 6) ** 2, -INF), 8000, key=0)
    assert_uniform(stats.beta(2, 2, 5, 2).cdf(result.samples))


def test_an_index_out_of_range_is_an_error():
    with pytest.raises(IndexError):
        ers.sample(lambda x: -(x[0] ** 2 + x[1] ** 2 + x[2] ** 2), 100, key=0, dim=2)


@cases(
    "log_density, vectorized",
    [
        (lambda x: -((x - np.random.normal()) ** 2) / 2, False),
        (lambda x: 1e9 - (x - np.random.normal()) ** 2 / 2, False),
        (lambda x: -math.fabs(x) + np.random.normal(0, 0.1), False),
        (lambda x: -((x - np.random.normal(size=len(x))) ** 2), True),
        (lambda x: -(x**2) + (x**2).min(), True),
    ],
)
def test_a_function_that_is_not_fixed_is_refused(log_density, vectorized):
    with pytest.raises(ValueError, match="fixed function of x"):
        ers.sample(log_density, 100, key=0, vectorized=vectorized)


def test_differences_of_rounding_are_fine():
    y = np.random.default_rng(0).normal(size=50)
    shuffle = np.random.default_rng(1).permutation
    result = ers.sample(lambda x: -math.fsum([sum(shuffle(y - x) ** 2)]) / 2, 4000, key=0)
    assert_mean(result, y.mean(), 50**-0.5)


def test_a_function_for_jax_arrays_works_and_its_typo_is_shown():
    result = ers.sample(lambda x: -(x.at[0].add(1.0) ** 2).sum() / 2, 4000, key=0, dim=1)
    assert_mean(result, -1, 1)
    assert result.calls == "compiled"
    with pytest.raises(AttributeError, match="summ"):
        ers.sample(lambda x: -(x.at[0].add(1.0) ** 2).summ(), 100, key=0, dim=2)


def test_the_result_says_why_a_function_is_called_point_by_point():
    result = ers.sample(lambda x: -x if x > 0 else x, 10, key=0)
    assert re.search("point by point.*TracerBoolConversionError", repr(result))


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


# ---- Our float64 does not break the user's JAX ----


def with_data(style, y):
    def squares(x):
        return -jnp.sum((y - x) ** 2) / 2

    def scanned(total, _):
        return (total[0], total[1] + squares(total[0])), None

    jitted = jax.jit(squares)
    return {
        "plain": squares,
        "jitted": jitted,
        "scan": lambda x: jax.lax.scan(scanned, (x * jnp.ones(()), jnp.zeros(())), None, 1)[0][1],
        "float of jitted": lambda x: float(jitted(x)),
    }[style]


@cases("style", ["plain", "jitted", "scan", "float of jitted"])
@cases("used_first", [False, True])
def test_the_users_jax_works_before_and_after(style, used_first):
    y = np.random.default_rng(0).normal(size=50)
    f = with_data(style, y)
    theirs = f if style == "float of jitted" else jax.jit(f)
    if used_first:
        theirs(0.0)
    result = ers.sample(f, 4000, key=0)
    exact = -((y - result.samples[:, None]) ** 2).sum(1) / 2
    np.testing.assert_allclose(result.log_densities, exact, rtol=1e-12)
    assert jnp.mean(y).dtype == np.float32
    assert jnp.mean(y) == pytest.approx(y.mean(), rel=1e-4)
    assert theirs(1.0) == pytest.approx(-((y - 1) ** 2).sum() / 2, rel=1e-4)
    if theirs is not f:
        assert jax.grad(f)(0.0) == pytest.approx(y.sum(), rel=1e-4)


def test_a_run_that_fails_leaves_the_users_jax_working():
    y = np.random.default_rng(0).normal(size=50)
    with pytest.raises(ers.SamplingError) as caught:
        ers.sample(with_data("plain", y), 10**5, key=0, max_evaluations=2000)
    assert jnp.mean(y) == pytest.approx(y.mean(), rel=1e-4)
    assert caught.value.result.n_evaluations == 2000


def test_the_users_jax_is_restored_though_another_thread_gets_in_the_way(monkeypatch):
    clear = jax.clear_caches
    clashes = [RuntimeError("dictionary changed size during iteration")] * 2

    def clear_after_clashes():
        if clashes:
            raise clashes.pop()
        clear()

    monkeypatch.setattr(jax, "clear_caches", clear_after_clashes)
    y = np.random.default_rng(0).normal(size=50)
    f = with_data("jitted", y)
    assert_mean(ers.sample(f, 4000, key=0), y.mean(), 50**-0.5)
    assert not clashes
    assert f(1.0) == pytest.approx(-((y - 1) ** 2).sum() / 2, rel=1e-4)


def test_a_device_without_float64_is_refused(monkeypatch):
    monkeypatch.setattr(jax, "device_put", np.float32)
    with pytest.raises(RuntimeError, match=r"no float64.*JAX_PLATFORMS=cpu"):
        ers.sample(lambda x: -(x**2), 10)


# ---- Values that we do not own ----


def test_a_function_may_reuse_its_buffer():
    buffer = np.empty(10**6)

    def log_density(x):
        return np.multiply(x, -x / 2, out=buffer[: len(x)])

    result = ers.sample(log_density, 100_000, key=0, vectorized=True)
    np.testing.assert_allclose(result.log_densities, -(result.samples**2) / 2)
    assert_uniform(special.ndtr(result.samples))


@cases("vectorized", [False, True])
def test_a_function_may_write_to_its_argument(vectorized):
    def log_density(x):
        x[...] = np.asarray(x) - 3
        return -(x[..., 0] ** 2) / 2

    assert_mean(ers.sample(log_density, 4000, key=0, dim=1, vectorized=vectorized), 3, 1)


@cases("vectorized", [False, True])
def test_masked_is_zero_density(vectorized):
    result = ers.sample(lambda x: np.ma.log(x) - x, 8000, key=0, low=-1, vectorized=vectorized)
    assert_uniform(stats.gamma(2).cdf(result.samples))


# ---- Errors at points that only we visit ----


def test_a_domain_error_is_zero_density():
    result = ers.sample(lambda x: math.log(x * math.exp(-x)), 8000, key=0, low=0)
    assert_uniform(stats.gamma(2).cdf(result.samples))


@cases(
    "message, is_nan",
    [
        ("expected a positive input, got 0.0", True),
        ("expected a nonnegative input, got -1.0", True),
        ("expected a number in range from -1 up to 1, got 2.0", True),
        ("expected argument value > -1, got -2.0", True),
        ("expected a 2-D array", False),
    ],
)
def test_domain_errors_in_the_words_of_python_3_14(message, is_nan):
    assert ers.is_nan_in_numpy(ValueError(message)) == is_nan


@cases("error", [KeyError("mine"), ValueError("mine"), TypeError("mine")])
def test_other_exceptions_pass_through_with_the_point_and_the_cure(error):
    def log_density(x):
        if x > 2:
            raise error
        return -(x**2)

    with pytest.raises(type(error)) as caught:
        ers.sample(log_density, 100, key=0)
    assert caught.value is error
    assert float(re.search(r"x = (\S+)", error.__notes__[0])[1]) > 2
    assert "return -inf" in error.__notes__[0]


# ---- Much data ----


def test_a_compiled_function_of_much_data_gets_small_batches(float64):
    rows = np.random.default_rng(0).normal(size=(300_000, 2))
    function = ers.UserFunction(lambda x: jnp.sort(rows @ x)[7], (2,), False, 10**6)
    function.evaluate(np.ones((1, 2)))
    compiled, sizes = function.compiled, []
    function.compiled = lambda x: sizes.append(len(x)) or np.zeros(len(x))
    function.evaluate(np.ones((10_000, 2)))
    memory = compiled.lower(np.ones((max(sizes), 2))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2**28


def test_a_vectorized_function_of_much_data_gets_small_batches():
    def log_density(x):
        return np.tile(-(x**2) / 2, (100_000, 1))[0]

    tracemalloc.start()
    try:
        result = ers.sample(log_density, 8000, key=0, vectorized=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**29
    assert_mean(result, 0, 1)


def test_batches_stay_small_if_another_thread_ends_our_measuring():
    sizes = []

    def log_density(x):
        sizes.append(len(x))
        tracemalloc.stop()  # as a run in another thread does, when its own measuring is over
        return -(x**2) / 2

    result = ers.sample(log_density, 8000, key=0, vectorized=True)
    assert max(sizes) == 128
    assert_mean(result, 0, 1)


# ---- Nothing is lost or swapped ----


def test_an_interrupt_carries_the_draws_so_far():
    count = [0]

    def log_density(x):
        count[0] += len(x)
        if count[0] > 20_000:
            raise KeyboardInterrupt
        return -(x**2) / 2

    with pytest.raises(KeyboardInterrupt) as caught:
        ers.sample(log_density, 10**6, key=0, vectorized=True)
    assert len(caught.value.result.samples) > 10_000
    assert_uniform(special.ndtr(caught.value.result.samples))
    with pytest.raises(KeyboardInterrupt) as caught:
        ers.sample(log_density, 10, key=0, vectorized=True)
    assert caught.value.result is None


def test_threads_keep_their_own_densities():
    def draw(centre):
        return ers.sample(lambda x: -((x - centre) ** 2) / 2, 4000, key=0)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(draw, range(8)))
    finally:
        sys.setswitchinterval(interval)
    for centre, result in enumerate(results):
        assert_mean(result, centre, 1)


def test_a_run_does_not_crash_another_thread():
    # CPython cannot finish building a tuple while something else, such as a list of all objects,
    # refers to it. This thread is nearly always in the middle of one.
    done = threading.Event()

    def build_tuples():
        lengths = set()
        while not done.is_set():
            lengths.add(len(tuple(i for i in range(100))))
        return lengths

    with ThreadPoolExecutor(1) as pool:
        bystander = pool.submit(build_tuples)
        try:
            for _ in range(10):
                with pytest.raises(ers.SamplingError, match="max_evaluations"):
                    ers.sample(lambda x: -(x**2), 10, vectorized=True, max_evaluations=1)
        finally:
            done.set()
    assert bystander.result() == {100}
