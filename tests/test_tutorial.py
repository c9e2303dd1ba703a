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
WHOLE_RUNS = {"sampler", "peakiness_draws", "speeds", "integral", "banana_draws"}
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

# Mistakes that the check must name, with words that it must say.
CACHE = "np.append(cached_x, x), np.append(cached_log_f, values)"
PICK = "rng.choice(len(g.weights), size, p=g.weights)"
NORMALS = "special.ndtri(rng.uniform(below, up_to))"
SOFTMAX = "weights @ alpha / weights.sum()"
NAMED = {
    "no truncation": ("log_g", (" - np.log(mass)", ""), "mass between the bounds"),
    "one mass": ("log_g", ("np.log(mass)", "np.log(g.weights @ mass)"), "its own mass"),
    "no weights": ("log_g", ("np.log(g.weights) + ", ""), "by its weight"),
    "one bound": ("log_g", (" - special.ndtr((g.low - g.means) / g.scales)", ""), "both bounds"),
    "variances": ("log_g", ("g.means, g.scales)", "g.means, g.scales**2)"), "not variances"),
    "equal odds": ("draw", (PICK, "rng.choice(len(g.weights), size)"), "by their weights"),
    "grouped": ("draw", (PICK, f"np.sort({PICK})"), "grouped by component"),
    "one component": ("draw", (PICK, "np.full(size, g.weights.argmax())"), "its own component"),
    "not truncated": ("draw", (NORMALS, "rng.normal(size=size)"), "outside the bounds"),
    "clipped": ("draw", (NORMALS, "special.ndtri(rng.random(size).clip(below, up_to))"), "clip"),
    "no root": ("m_step", ("np.sqrt(variances)", "variances"), "square root"),
    "totals": ("m_step", ("totals / totals.sum()", "totals"), "sum to 1"),
    "no v": (
        "m_step",
        ("    totals = r", "    v = np.ones(len(x))\n    totals = r"),
        "leave out v",
    ),
    "one mean": ("m_step", ("means[:, None]", "x.mean()"), "own mean"),
    "maximum": ("loss", (SOFTMAX, "alpha.max()"), "true maximum"),
    "log-sum-exp": ("loss", (SOFTMAX, "special.logsumexp(alpha)"), "different smooth maximum"),
    "mean": ("loss", (SOFTMAX, "alpha.mean()"), "plain mean"),
    "overflow": ("loss", (" - alpha.max()", ""), "overflowed"),
    "NumPy": ("loss", ("jnp.exp", "np.exp"), "Use jnp"),
    "no memory": ("descend", ("updates, state =", "updates, _ ="), "new state"),
    "no move": ("descend", ("parameters = optax.apply", "optax.apply"), "did not move"),
    "uphill": ("descend", ("(parameters, updates)", "(parameters, -updates)"), "uphill"),
    "one gradient": (
        "descend",
        ("jax.grad(objective)", "lambda _, at=parameters: jax.grad(objective)(at)"),
        "new gradient",
    ),
    "no sampling": ("integral", ("return ", "return 2 * special.gamma(1 + 1 / p) #"), "a run of"),
    "a run for show": (
        "integral",
        ("return ", "ers.sample(lambda x: -abs(x), 9); return 2 * special.gamma(1 + 1 / p) #"),
        "from the run",
    ),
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
        for tag in ("setup", "helpers", "parts"):
            exec(compile("\n".join(tagged(tag)), tag, "exec"), scope)
        yield scope
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def verdict(lesson, capsys):
    """Check an answer, with all of the other exercises solved. Return what is printed."""
    for name, solution in SOLUTIONS.items():
        exec(solution, lesson)
        lesson["passed"][name] = lesson[name]

    def run(name, answer):
        with np.errstate(all="ignore"):
            exec(f"{answer}\n{CHECKS[name]}", lesson)
        return re.sub("Your run's rate.*\n", "", capsys.readouterr().out).strip()

    return run


def changed(name, change):
    answer = SOLUTIONS[name]
    for old, new in zip(change[::2], change[1::2], strict=True):
        assert old in answer
        answer = answer.replace(old, new, 1)
    return answer


def case(name, *values, label):
    return pytest.param(*values, id=label, marks=[pytest.mark.slow] if name in WHOLE_RUNS else [])


@pytest.mark.parametrize("name", [case(name, name, label=name) for name in STARTERS])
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
    [case(name, name, each, label=each[1][:30]) for name in MISTAKES for each in MISTAKES[name]],
)
def test_a_check_says_what_is_wrong_with_a_mistake(verdict, name, change):
    assert verdict(name, changed(name, change)).startswith("Not yet.")


@pytest.mark.parametrize("mistake", [case(NAMED[each][0], each, label=each) for each in NAMED])
def test_a_check_names_a_likely_mistake_and_always_in_the_same_words(verdict, mistake):
    name, change, words = NAMED[mistake]
    said = verdict(name, changed(name, change))
    assert said.startswith("Not yet.") and words in said
    assert verdict(name, changed(name, change)) == said


@pytest.mark.parametrize("fault", ["x[999]", "assert False", "np.ones(2) @ np.ones(3)"])
def test_an_answer_that_raises_gets_its_own_traceback(verdict, fault):
    said = verdict("log_g", f"def log_g(x, g):\n    x = 2 * x\n    {fault}")
    assert re.match(r"Traceback.*\n.*line 3, in log_g\n\w+Error", said)
    assert said.endswith("Not yet. Your code raised the error above.")


@pytest.mark.slow
def test_switching_refinement_off_costs_over_a_third_of_the_candidates(verdict, lesson, capsys):
    (experiment,) = tagged("experiment")
    for source in (experiment, experiment.replace("n_steps = 60", "n_steps = 0")):
        exec(source, lesson)
    with_it, without = map(int, re.findall(r"(\d+)%", capsys.readouterr().out))
    assert with_it > 70 and without < 40


@pytest.mark.slow
def test_the_handout_has_the_hints_but_no_solutions_or_notes(tmp_path):
    shutil.copy(ROOT / "tutorial.ipynb", tmp_path)
    (notes,) = tagged("lecturer")
    arguments = re.search(r"^jupyter nbconvert (.*)", notes, re.M)[1].split()
    subprocess.run([sys.executable, "-m", "nbconvert", *arguments], cwd=tmp_path, check=True)
    handout = [cell.source for cell in nbformat.read(tmp_path / "handout.ipynb", 4).cells]
    assert {cell.source for cell in CELLS} - set(handout) == {notes, *tagged("solution")}
    assert sum("<summary>Hint" in source for source in handout) == len(tagged("exercise")) > 10


def test_the_checks_are_collapsed_in_jupyter_and_in_colab():
    (cell,) = [cell for cell in CELLS if "helpers" in cell.metadata.get("tags", [])]
    assert cell.metadata.jupyter.source_hidden
    assert cell.metadata.cellView == "form" and cell.source.startswith("# @title")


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
