"""The lesson: what it may use, and that each check tells right answers from wrong ones.

.ci/run executes the whole notebook. These tests run only its exercises.
"""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import nbformat
import numpy as np
import pytest

import ers

ROOT = Path(__file__).parents[1]
CELLS = nbformat.read(ROOT / "tutorial.ipynb", 4).cells


def tagged(tag):
    return [cell.source for cell in CELLS if tag in cell.metadata.get("tags", [])]


STARTERS = {re.match(r"def (\w+)", source)[1]: source for source in tagged("starter")}
CHECKS = dict(zip(STARTERS, tagged("check"), strict=True))
IN_CODE = [source for source in tagged("solution") if "```python" in source]
SOLUTIONS = {
    name: re.search(r"```python\n(.*?)```", source, re.S)[1]
    for name, source in zip(STARTERS, IN_CODE, strict=True)
}

# Plausible mistakes, each as a change to the solution.
MISTAKES = {
    "accepts": [
        ("np.log(u) <= log_f - log_g - log_bound", "u < 0.35"),
        (
            "np.log(u) <= log_f - log_g - log_bound",
            "u <= np.exp(log_f) / np.exp(log_g + log_bound)",
        ),
        ("np.log(u)", "u"),
        ("<=", ">="),
        ("np.log(u) <= log_f - log_g - log_bound", "1 * (np.log(u) <= log_f - log_g - log_bound)"),
        ("log_f - log_g", "log_f + log_g"),
        (" - log_bound", " - np.max(log_f - log_g)"),
    ],
    "log_g": [
        (" - np.log(mass)", ""),
        ("np.log(mass)", "np.log(g.weights @ mass)"),
        ("np.log(g.weights) + ", ""),
        (" - special.ndtr((g.low - g.means) / g.scales)", ""),
        ("g.means, g.scales)", "g.means, g.scales**2)"),
    ],
    "draw": [
        ("rng.choice(len(g.weights), size, p=g.weights)", "rng.choice(len(g.weights), size)"),
        ("k = rng", "k = np.sort(rng", "g.weights)\n", "g.weights))\n"),
        ("rng.choice(len(g.weights), size, p=g.weights)", "np.full(size, g.weights.argmax())"),
        ("special.ndtri(rng.uniform(below, up_to))", "rng.normal(size=size)"),
        (
            "special.ndtri(rng.uniform(below, up_to))",
            "special.ndtri(rng.random(size).clip(below, up_to))",
        ),
    ],
    "m_step": [
        ("np.sqrt(variances)", "variances"),
        ("totals / totals.sum()", "totals"),
        ("    totals = r @ v", "    v = np.ones(len(x))\n    totals = r @ v"),
        ("(x - means[:, None]) ** 2", "(x - x.mean()) ** 2"),
    ],
    "loss": [
        ("weights @ alpha / weights.sum()", "alpha.max()"),
        ("weights @ alpha / weights.sum()", "special.logsumexp(alpha)"),
        ("weights @ alpha / weights.sum()", "alpha.mean()"),
        (" - alpha.max()", ""),
    ],
    "sampler": [
        ("max(log_bound, (values - proposed).max())", "np.median(values - proposed) - 1"),
        ("max(log_bound, (values - proposed).max())", "(values - proposed).max()"),
        (
            "max(log_bound, (values - proposed).max())",
            "log_bound if len(draws) else max(values - proposed)",
        ),
        ("if new_bound <= log_bound", "if False"),
        ("g, log_bound = new, new_bound", "g = new"),
        ("draws[:n]", "np.sort(draws[:n])"),
        ("draws[:n]", "rng.choice(draws, n)"),
    ],
    "peakiness_draws": [
        ("-x - a * np.log1p(x)", "-x * (1 + a) * 1.3"),
        ("-x - a * np.log1p(x)", "-x"),
        ("n, first, rng)", "n, first, rng)[:100]"),
        (
            "return sampler(",
            "return ers.sample(lambda x: -x - a * jnp.log1p(x), n, low=0).samples #",
        ),
    ],
    "speeds": [
        ("return ers", "return np.array([0, 0, 0, 5])  # "),
        ("2 * jnp.log(v)", "jnp.log(v)"),
        ("(2 * temperature)", "2"),
    ],
    "integral": [("np.exp(ers", "(ers"), ("20_000", "20_000, low=0"), ("** p", "** (2 / p)")],
    "banana_draws": [
        ("z[:, 1] + b", "0 * z[:, 1] + b", "log_f(bend(z))", "log_f(bend(z)) - z[:, 1] ** 2"),
        ("return bend(ers", "return (ers"),
        ("n, dim=2, vectorized=True).samples", "2 * n, dim=2, vectorized=True).samples[:n]"),
    ],
}

# Mistakes that can leave the draws looking right, with words that the check must say.
CACHE = "np.append(cached_x, x), np.append(cached_log_f, values)"
SUBTLE = {
    "only the last batch": ("sampler", (CACHE, "x, values"), "Cache all"),
    "only accepted points": (
        "sampler",
        (
            "improved(g, cached_x, cached_log_f)",
            "improved(g, draws, cached_log_f[np.isin(cached_x, draws)])",
        ),
        "rejected or not",
    ),
    "a new bound from nothing": (
        "sampler",
        ("new, new_bound", "new, -np.inf"),
        "ratio on the cache",
    ),
    "one u": ("sampler", ("rng.random(500)", "rng.random()"), "a u of its own"),
    "one u, repeated": (
        "sampler",
        ("rng.random(500)", "np.full(500, rng.random())"),
        "a u of its own",
    ),
    "one try": ("sampler", ("at_last_try = len(draws)", "at_last_try = np.inf"), "due to try"),
    "a try in every round": ("sampler", ("1.5 * at_last_try", "0"), "too soon"),
    "a bound that starts at 1": ("sampler", ("-np.inf, 0", "0, 0"), "log Ĉ is 0,"),
    "two evaluations": ("sampler", ("accepts(values,", "accepts(log_f(x),"), "once"),
    "a seed of its own": (
        "draw",
        ("    k =", "    rng = np.random.default_rng(0)\n    k ="),
        "rng",
    ),
    "never reverts": ("sampler", ("if new_bound <= log_bound", "if True"), "kept the old g"),
    "narrower than f": ("peakiness_draws", ("8 /", "0.3 /"), "too narrow"),
    "not wide enough": ("peakiness_draws", ("8 /", "2.4 /"), "too narrow"),
}


@pytest.fixture(scope="module")
def lesson():
    """The notebook's names, once its set-up and helpers have run."""
    scope = {}
    with pytest.MonkeyPatch.context() as patch, np.errstate():
        patch.setenv("MPLBACKEND", "Agg")
        exec("\n".join(tagged("setup") + tagged("helpers")), scope)
        yield scope
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def verdict(lesson, capsys):
    """Check an answer, with all of the other exercises solved. Return the last line printed."""
    for name, solution in SOLUTIONS.items():
        exec(solution, lesson)
        lesson["passed"][name] = lesson[name]

    def run(name, answer):
        with np.errstate(all="ignore"):
            exec(f"{answer}\n{CHECKS[name]}", lesson)
        return capsys.readouterr().out.splitlines()[-1]

    return run


def changed(name, change):
    answer = SOLUTIONS[name]
    for old, new in zip(change[::2], change[1::2], strict=True):
        assert old in answer
        answer = answer.replace(old, new, 1)
    return answer


@pytest.mark.parametrize("name", STARTERS)
def test_a_check_passes_the_solution_and_not_the_starter(verdict, name):
    assert verdict(name, STARTERS[name]).startswith("Not yet.")
    assert verdict(name, SOLUTIONS[name]) == "Right."


def test_an_exercise_shows_no_result_without_the_students_own_parts(verdict, lesson):
    verdict("sampler", STARTERS["sampler"])
    assert "needs your `sampler`" in verdict("peakiness_draws", SOLUTIONS["peakiness_draws"])
    exec("def draw(g, size, rng): return np.zeros(size)", lesson)  # changed since it passed
    assert "needs your `draw`" in verdict("sampler", SOLUTIONS["sampler"])


@pytest.mark.parametrize(
    "name, change",
    [(name, change) for name in STARTERS for change in MISTAKES[name]],
    ids=lambda value: value if isinstance(value, str) else value[1][:30],
)
def test_a_check_says_what_is_wrong_with_a_mistake(verdict, name, change):
    said = verdict(name, changed(name, change))
    assert said.startswith("Not yet.") and "It raised" not in said


@pytest.mark.parametrize("mistake", SUBTLE)
def test_a_check_names_a_subtle_mistake_and_always_in_the_same_words(verdict, mistake):
    name, change, words = SUBTLE[mistake]
    said = verdict(name, changed(name, change))
    assert said.startswith("Not yet.") and words in said
    assert verdict(name, changed(name, change)) == said


def test_the_lecturers_line_makes_a_copy_without_solutions(tmp_path):
    shutil.copy(ROOT / "tutorial.ipynb", tmp_path)
    arguments = re.search(r"^jupyter nbconvert (.*)", CELLS[0].source, re.M)[1].split()
    subprocess.run([sys.executable, "-m", "nbconvert", *arguments], cwd=tmp_path, check=True)
    handout = nbformat.read(tmp_path / "handout.ipynb", 4).cells
    assert len(handout) == len(CELLS) - len(tagged("solution"))
    assert not any("Solution" in cell.source for cell in handout)


def test_the_lesson_uses_only_part_one_and_the_public_interface():
    part_one = (ROOT / "ers.py").read_text("utf-8").split("# ==== Part II:")[0]
    allowed = {getattr(node, "name", "") for node in ast.parse(part_one).body} | {*ers.__all__}
    used = set(re.findall(r"\bers\.(\w+)", "\n".join(cell.source for cell in CELLS)))
    assert used - allowed == {"py"}


def test_the_first_cell_names_what_is_missing(tmp_path):
    program = "import sys; sys.modules['optax'] = None\n" + tagged("requirements")[0]
    process = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    complaint = process.stderr.decode().splitlines()[-1]
    assert "pip install optax" in complaint and "put ers.py in" in complaint
    assert "numpy" not in complaint
