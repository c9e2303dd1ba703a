"""The examples of docs/extended.md run, and do what the page says."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from ers_extended import sample
from fit_tests import assert_count, assert_uniform

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extended.md").read_text("utf-8"), re.S)
(SCRIPT,) = [block for block in BLOCKS if block.startswith("# parallel.py")]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The names that the page's examples define."""
    scope = {}
    with chdir(tmp_path_factory.mktemp("page")):
        exec("\n".join(block for block in BLOCKS if block is not SCRIPT), scope)
    return scope


def test_a_constraint(page):
    assert_uniform(page["sorted_pairs"].samples[:, 1] ** 2)


def test_a_bound_keeps_a_run_away_from_where_its_function_is_slow(page):
    # The density is an equal mixture of three gamma laws.
    assert_uniform(special.gammainc([1, 2, 3], page["rates"].samples[:, None]).mean(axis=1))


def test_a_hinted_line_gets_its_share(page):
    assert_count((abs(page["counts"].samples - 661.7) < 0.01).sum(), 10_000, 0.03)


def test_small_runs_are_right_and_cheap(page):
    runs = page["small_runs"]
    uniforms = [special.gammainc(2 + key / 10, run.samples) for key, run in enumerate(runs)]
    assert_uniform(np.concatenate(uniforms))
    assert np.mean([run.n_evaluations for run in runs]) < 4000 / 5


def test_start_does_not_remember_that_a_function_is_vectorized(page):
    assert page["more_gamma"].calls == "vectorized"
    forgotten = sample(stats.gamma(0.5).logpdf, 10, start=page["gamma"])
    assert forgotten.calls.startswith("point by point")


def test_a_stored_result_resumes_with_no_new_search(page):
    later = page["later"]
    assert later.n_evaluations < 1500
    precision = len(page["y"]) + 1 / 100
    assert_uniform(special.ndtr((later.samples - page["y"].sum() / precision) * precision**0.5))


def test_a_callback_draws_inside_a_jax_program(page):
    assert_uniform(special.ndtr(np.asarray(page["inside"]) - 3))


def test_several_processes_make_different_draws_from_one_pilot(tmp_path, monkeypatch):
    (tmp_path / "parallel.py").write_text(SCRIPT)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    subprocess.run([sys.executable, "parallel.py"], cwd=tmp_path, check=True, timeout=300)
    draws = np.load(tmp_path / "draws.npy")
    assert len(np.unique(draws)) == 100_000
    assert_uniform(special.ndtr(draws))


def test_another_thread_can_use_the_data_if_the_density_has_a_copy(page):
    y = np.arange(5.0)
    means = []
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(sample, page["posterior_of"](y), 200_000, key=0)
        while not run.done():
            means.append((float(jnp.mean(y)), jnp.asarray(y).dtype.name))
    assert set(means) == {(2, "float32")}
    assert_uniform(special.ndtr((run.result().samples - 2) * 5**0.5))
