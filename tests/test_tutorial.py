"""The lesson: its set-up, and that each check tells right answers from wrong ones.

test_tutorial_outputs.py runs the whole notebook. These tests run only its set-up and its exercises.
"""

import base64
import io
import re
import shutil
import subprocess
import sys

import jax
import nbformat
import numpy as np
import pytest
from PIL import Image

import lesson_checks
import solved_lesson
from solved_lesson import ROOT

NOTEBOOK = nbformat.read(solved_lesson.PATH, 4)


def tagged(tag):
    return [cell.source for cell in solved_lesson.tagged(NOTEBOOK, tag)]


def by_name(sources):
    """The source of each function that these cells define."""
    functions = re.split(r"^(?=def )", "\n".join(sources), flags=re.M)[1:]
    return {re.match(r"def (\w+)", source)[1]: source for source in functions}


STARTERS, SOLUTIONS = by_name(tagged("starter")), by_name(solved_lesson.solutions(NOTEBOOK))
WHOLE_RUNS = {"sampler", "peakiness_draws"}

# Plausible mistakes, each as a change to the solution.
MISTAKES = {
    "sampler": [
        ("max(log_bound, (values - proposed).max())", "np.median(values - proposed) - 1"),
        (
            "max(log_bound, (values - proposed).max())",
            "log_bound if len(draws) else max(values - proposed)",
        ),
        ("if new_bound <= log_bound", "if False"),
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
}

# Mistakes that the check must name, with words that it must say.
CACHE = "np.append(cached_x, x), np.append(cached_log_f, values)"
PICK = "rng.choice(len(g.weights), size, p=g.weights)"
NORMALS = "special.ndtri(rng.uniform(below, up_to))"
SOFTMAX = "weights @ alpha / weights.sum()"
TEST = "np.log(u) <= log_f - log_g - log_bound"
# This draws from the untruncated mixture, and keeps the points that are inside the bounds.
REDRAW = """    x = np.empty(0)
    while len(x) < size:
        k = rng.choice(len(g.weights), size, p=g.weights)
        new = rng.normal(g.means[k], g.scales[k])
        x = np.append(x, new[(g.low < new) & (new < g.high)])
    return x[:size]
    k ="""
NAMED = {
    "u with a log": ("accepts", ("np.log(u)", "u"), "log of u too"),
    "log u with a ratio": (
        "accepts",
        (TEST, "np.log(u) <= np.exp(log_f - log_g - log_bound)"),
        "log of both",
    ),
    "reversed": ("accepts", ("<=", ">="), "wrong way round"),
    "times g": ("accepts", ("log_f - log_g", "log_f + log_g"), "subtract log_g"),
    "times C": ("accepts", (" - log_bound", " + log_bound"), "subtract log_bound"),
    "no g": ("accepts", (" - log_g", ""), "left out log_g"),
    "no C": ("accepts", (" - log_bound", ""), "left out log_bound"),
    "g over f": ("accepts", (TEST, "np.log(u) <= log_g + log_bound - log_f"), "upside down"),
    "its own C": ("accepts", (" - log_bound", " - np.max(log_f - log_g)"), "that you are given"),
    "its own u": ("accepts", ("np.log(u)", "np.log(rng.random(len(u)))"), "Use the u"),
    "logs as values": ("accepts", (TEST, "u <= log_f / (log_bound * log_g)"), "are logs"),
    "log C times log g": ("accepts", ("log_g - log_bound", "log_g * log_bound"), "is a sum"),
    "logs divided": ("accepts", (TEST, "np.log(u) <= log_f / (log_g + log_bound)"), "difference"),
    "no logs": ("accepts", (TEST, "u <= np.exp(log_f) / np.exp(log_g + log_bound)"), "overflows"),
    "the chance": ("accepts", (TEST, "np.exp(log_f - log_g - log_bound)"), "Compare them with u"),
    "ones and zeros": ("accepts", (TEST, f"1 * ({TEST})"), "not booleans"),
    "an unknown mistake": ("accepts", (TEST, "u < 0.35"), "f / (C g) is"),
    "redrawn": ("draw", ("    k =", REDRAW), "redraw the points"),
    "Python's max": ("loss", ("alpha.max()", "max(alpha)"), "Python's own `max`"),
    "SciPy": ("loss", (SOFTMAX, "special.softmax(alpha) @ alpha"), "Use jnp"),
    "constant weights": (
        "loss",
        ("jnp.exp(", "jnp.exp(jax.lax.stop_gradient(", "max())", "max()))"),
        "stop their gradient",
    ),
    "no gradient": ("loss", (SOFTMAX, f"jax.lax.stop_gradient({SOFTMAX})"), "gradient is 0,"),
    "in place": ("m_step", ("    totals =", "    r *= v\n    totals ="), "changed an array"),
    "weights over m": ("m_step", ("totals / totals.sum()", "totals / len(x)"), "must sum to 1"),
    "the old bound": ("sampler", ("g, log_bound = new, new_bound", "g = new"), "old g's Ĉ"),
    "the batch's bound": (
        "sampler",
        ("max(log_bound, (values - proposed).max())", "(values - proposed).max()"),
        "this batch alone",
    ),
    "log u": ("sampler", ("rng.random(500)", "np.log(rng.random(500))"), "not log u"),
    "numbers for lists": ("peakiness_draws", ("[1], [0]", "1, 0"), "lists or arrays"),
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
    "log-sum-exp": ("loss", (SOFTMAX, "special.logsumexp(alpha)"), "a different loss"),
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
    "f over the draws only": ("looks_wrong", ("-20, 20", "min(draws), max(draws)"), "away from"),
    "the range only": (
        "looks_wrong",
        ("return ", "return np.ptp(np.interp([min(draws), max(draws)], x, cdf)) < 0.9 #"),
        "shares too",
    ),
    "f as a density": ("looks_wrong", ("special.softmax(", "0.004 * np.exp("), "not normalised"),
    "a coarse grid": ("looks_wrong", ("10_000", "401"), "more points"),
    "the mean only": (
        "looks_wrong",
        ("return ", "return abs(np.diff(cdf) @ x[1:] - draws.mean()) > 0.1 #"),
        "the mean is right",
    ),
    "too fine a grid": ("looks_wrong", ("10_000", "20_000"), "over 10,000"),
    "the p-value": ("looks_wrong", (" < 1e-4", ""), "True or False"),
    "a sum of logs": (
        "log_q",
        ("return ", "return 0.98 * log_g(x, g) + 0.02 * cauchy.logpdf(x) #"),
        "not their logs",
    ),
    "all of g": ("log_q", ("np.log(0.98) + ", ""), "by 0.98"),
    "a narrow h": ("log_q", ("cauchy.", "stats.cauchy."), "scale 10"),
    "one choice": ("draw_q", ("rng.random(size)", "rng.random()"), "with chance 0.02"),
    "h first": ("draw_q", ("rng.random(size)", "np.arange(size) / size"), "grouped together"),
    "a fixed count": (
        "draw_q",
        ("rng.random(size) < 0.02", "rng.permutation(size) < int(0.02 * size)"),
        "for itself",
    ),
    "draws from g": ("sampler_with_defence", ("draw_q(", "draw("), "with `draw_q`"),
    "judged by g": ("sampler_with_defence", ("log_q(x, g)", "log_g(x, g)"), "Use `log_q`"),
    "a new bound for g": ("sampler_with_defence", ("log_q(cached", "log_g(cached"), "with `log_q`"),
    "h outside the loss": ("sampler_with_defence", ("improved_q", "improved"), "leaves out"),
    "no line 9": ("sampler_with_defence", ("has_risen or ", ""), "had raised Ĉ"),
    "line 9 always": ("sampler_with_defence", ("has_risen or ", "True or "), "too soon"),
    "new values of u": ("take_back", ("bound, u)", "bound, rng.random(len(u)))"), "already has"),
    "no later points": (
        "take_back",
        ("all_values - log_q(all_x, g)", "values - log_q(x, g)"),
        "only its own round",
    ),
    "no earlier points": (
        "take_back",
        ("log_q(all_x, g))", "log_q(all_x, g))[len(kept) * len(x) :]"),
        "earlier rounds too",
    ),
    "the last bound": ("take_back", ("all_x, g)", "all_x, rounds[-1][0])"), "last g's bound"),
    "a bound for g": ("take_back", ("log_q(all_x", "log_g(all_x"), "Use `log_q`"),
    "a list": ("take_back", ("np.concatenate(kept)", "kept"), "one array"),
    "the last round": ("sampler_with_take_back", ("(rounds)", "(rounds[-1:])"), "all the rounds"),
    "the wrong order": (
        "sampler_with_take_back",
        ("(g, x, values,", "(g, values, x,"),
        "own batch",
    ),
    "draws twice": (
        "sampler_with_take_back",
        ("take_back(rounds)", "np.append(draws, take_back(rounds))"),
        "replace the draws",
    ),
    "scouts from q": ("sampler_with_scouts", ("cauchy.rvs(", "draw_q(g, "), "none from g"),
    "an earlier loop": ("sampler_with_scouts", ("with_take_back", "with_defence"), "take_back`"),
    "scouts with no seed": ("sampler_with_scouts", ("200, rng", "200"), "the `rng`"),
    "h with no seed": ("draw_q", ("rvs(size, rng)", "rvs(size)"), "the `rng`"),
    "the old start": ("sampler_with_scouts", ("n, first", "n, g"), "Start the loop from"),
    "scouts as draws": (
        "sampler_with_scouts",
        ("return ", "return np.append(scouts, ", "first, rng)", "first, rng))[:n]"),
        "no scouts",
    ),
}

# Right answers that differ from the solutions.
ALSO_RIGHT = {
    "exp of the difference": ("accepts", (TEST, "u <= np.exp(log_f - log_g - log_bound)")),
    "JAX's softmax": ("loss", (SOFTMAX, "jax.nn.softmax(alpha) @ alpha")),
    "a shift by -=": (
        "loss",
        ("    weights =", "    alpha -= 1\n    weights =", "return ", "return 1 + "),
    ),
    "a constant shift": ("loss", ("alpha.max()", "jax.lax.stop_gradient(alpha.max())")),
    "importance sampling": (
        "looks_wrong",
        (
            "    x =",
            "    x = cauchy.rvs(10_000, rng)\n"
            "    v, x_and_draws = special.softmax(log_f(x) - cauchy.logpdf(x)), (x, draws)\n"
            "    bins = [np.clip(each // 2 + 10, 0, 20).astype(int) for each in x_and_draws]\n"
            "    gaps = np.bincount(bins[0], v, 21) - np.bincount(bins[1], None, 21) / 4000\n"
            "    return abs(np.cumsum(gaps)).max() > 0.1\n"
            "    x =",
        ),
    ),
    "a plain sum": (
        "log_q",
        ("return ", "return np.log(0.98 * np.exp(log_g(x, g)) + 0.02 * cauchy.pdf(x)) #"),
    ),
    "a u that is drawn first": (
        "sampler_with_take_back",
        ("rng.random(500)", "u", "        x =", "        u = rng.random(500)\n        x ="),
    ),
    "arrays": ("peakiness_draws", ("[1], [0]", "np.ones(1), np.zeros(1)")),
}


@pytest.fixture(scope="module")
def lesson():
    """The notebook's names, once its set-up and shared parts have run."""
    scope = {}
    with pytest.MonkeyPatch.context() as patch, np.errstate():
        patch.setenv("MPLBACKEND", "Agg")
        patch.setattr(sys, "path", sys.path.copy())
        for tag in ("setup", "parts"):
            exec(compile("\n".join(tagged(tag)), tag, "exec"), scope)
        yield scope
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def verdict(lesson, capsys):
    """Check an answer, with all of the other exercises solved. Return what is printed."""
    for name, solution in SOLUTIONS.items():
        exec(solution, lesson)
        lesson_checks.passed[name] = lesson[name]

    def run(name, answer):
        with np.errstate(all="ignore"):
            exec(f"{answer}\ncheck({name})", lesson)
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


@pytest.mark.parametrize("way", [case(ALSO_RIGHT[way][0], way, label=way) for way in ALSO_RIGHT])
def test_a_check_passes_other_right_answers(verdict, way):
    name, change = ALSO_RIGHT[way]
    assert verdict(name, changed(name, change)) == "Right."


def test_the_first_check_gives_an_example_that_is_true(verdict):
    said = verdict("accepts", changed("accepts", ("<=", ">=")))
    log_f, log_g, log_bound, chance, u = map(float, re.findall(r"-?\d+\.\d+", said))
    assert np.exp(log_f - log_g - log_bound) == pytest.approx(chance, rel=0.02)
    assert ("should accept" in said) == (u <= chance)


def test_a_check_of_an_unknown_function_lists_the_exercises(lesson, capsys):
    lesson["check"](np.exp)
    assert ", ".join(STARTERS) in capsys.readouterr().out


def test_the_checks_of_one_cell_are_named_and_stop_at_the_first_fault(verdict, lesson, capsys):
    exec(STARTERS["draw_q"] + "check(log_q, draw_q, sampler_with_defence)", lesson)
    assert capsys.readouterr().out.splitlines() == [
        "log_q: Right.",
        "draw_q: Not yet. The function returned None, and not the draws.",
    ]


@pytest.mark.parametrize("name", ["improved", "improved_q"])
def test_a_cache_in_lists_gives_the_same_fit_as_one_in_arrays(verdict, lesson, rng, name):
    g, x = lesson["Mixture"]([1], [0], [2]), rng.normal(0, 2, 500)
    wanted = lesson[name](g, x, -(x**2) / 2)
    assert np.array_equal(lesson[name](g, list(x), list(-(x**2) / 2))[:3], wanted[:3])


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
def test_the_handout_has_the_hints_but_no_solutions_notes_or_outputs(tmp_path):
    shutil.copy(ROOT / "tutorial.ipynb", tmp_path)
    (notes,) = tagged("lecturer")
    arguments = re.search(r"^jupyter nbconvert (.*)", notes, re.M)[1].split()
    subprocess.run([sys.executable, "-m", "nbconvert", *arguments], cwd=tmp_path, check=True)
    cells = nbformat.read(tmp_path / "handout.ipynb", 4).cells
    assert not any(cell.get("outputs") for cell in cells)
    handout = [cell.source for cell in cells]
    assert {cell.source for cell in NOTEBOOK.cells} - set(handout) == {notes, *tagged("solution")}
    assert sum("<summary>Hint" in source for source in handout) == len(tagged("exercise")) > 10


@pytest.mark.parametrize("tag", ["requirements", "table"])
def test_a_cell_that_teaches_nothing_is_collapsed_in_jupyter_and_in_colab(tag):
    (cell,) = solved_lesson.tagged(NOTEBOOK, tag)
    assert cell.metadata.jupyter.source_hidden
    assert cell.metadata.cellView == "form" and cell.source.startswith("# @title")


def test_the_first_cell_names_what_is_missing(tmp_path):
    program = "import sys; sys.modules['optax'] = None\n" + tagged("requirements")[0]
    process = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    complaint = process.stderr.decode().splitlines()[-1]
    assert "pip install optax" in complaint and "put ers.py in" in complaint
    assert "numpy" not in complaint


def run_after_set_up(folder, program, before=""):
    """Run the set-up cell and a program in a folder that holds only ers.py."""
    shutil.copy(ROOT / "ers.py", folder)
    command = [sys.executable, "-c", "\n".join([before, *tagged("setup"), program])]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


def test_the_set_up_reports_an_old_jax_and_does_not_blame_the_device(tmp_path):
    process = run_after_set_up(tmp_path, "", "import ers, jax; jax.__version_info__ = (0, 5, 3)")
    assert "needs JAX 0.7.2 or later" in process.stderr.splitlines()[-1]
    assert "float64" not in process.stdout


@pytest.mark.parametrize("place", [".", "tests"])
def test_a_check_names_its_file_and_finds_it_once_it_is_added(tmp_path, place):
    copy = f"shutil.copy({lesson_checks.__file__!r}, {place!r})"
    add = f"import shutil; Path({place!r}).mkdir(exist_ok=True); {copy}"
    program = "\n".join([SOLUTIONS["accepts"], "check(accepts)", add, "check(accepts)"])
    _, without, with_it = run_after_set_up(tmp_path, program).stdout.splitlines()
    assert "needs the project's tests/lesson_checks.py" in without
    assert with_it == "Right."


def test_the_readme_shows_the_lessons_animation_in_under_500_kb():
    (cell,) = solved_lesson.tagged(NOTEBOOK, "animation")
    stored = Image.open(io.BytesIO(base64.b64decode(cell.outputs[-1].data["image/png"])))
    path = ROOT / "docs/refinement.gif"
    with Image.open(path) as shown:
        assert (shown.format, shown.size) == (stored.format, stored.size)
        assert shown.n_frames == stored.n_frames > 20
    assert path.stat().st_size < 500_000
    assert "(docs/refinement.gif)" in (ROOT / "README.md").read_text("utf-8")
