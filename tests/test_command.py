"""The flags and the errors of benchmarks.py, and the plan and picture of --full."""

import re

import numpy as np
import pytest
from matplotlib import image

import benchmarks
from studies import acceptance, picture, protocol, targets
from studies.acceptance import Outcome, Row
from studies.samplers import Measurements

# A command line for each mode, the study that it runs, and the arguments that this gets.
MODES = [
    ("--ablation", "ablation.ablation", ([], 100_000, 5, None, "default")),
    (
        "--ablation ring -n 2e3 --keys 4 --only 12 --config extended",
        "ablation.ablation",
        (["ring"], 2000, 4, [12], "extended"),
    ),
    ("--reach --keys 4", "search.reach", (4, ["default", "extended"])),
    ("--reach --config default", "search.reach", (20, ["default"])),
    ("--needles --keys 4", "search.needles", (4, ["default", "extended"])),
    ("--needles --config extended", "search.needles", (10, ["extended"])),
    ("--lost --keys 4", "search.lost_modes", (4,)),
    ("--shortfall -n 2e3 --keys 4", "shortfall.shortfall", (2000, 4)),
    ("--liberties -n 2e3 --keys 4", "liberties.liberties", (2000, 4)),
    ("--constants", "constants.constants", (100_000, 1)),
    ("--overhead -n 2e3", "overhead.overhead", (2000,)),
    ("--small-runs --keys 4", "small_runs.small_runs", (4,)),
    ("--peers --keys 4", "timing.peers", (4,)),
    ("--curved ring -n 2e3 --keys 4", "curved.curved", (["ring"], 2000, 4)),
    ("--child default sine-1d 10 0", "timing.child", ("default", "sine-1d", "10", "0")),
]


@pytest.mark.parametrize("line, study, arguments", MODES)
def test_a_mode_reaches_its_study(line, study, arguments, monkeypatch):
    calls = []
    monkeypatch.setattr(f"studies.{study}", lambda *a, **named: calls.append((*a, *named.values())))
    benchmarks.main(line.split())
    assert calls == [arguments]


@pytest.fixture
def measured(monkeypatch, tmp_path):
    """The rows that the command asks for. Each gets made-up figures, and is not run."""
    rows = []

    def judge(row):
        rows.append(row)
        return made_up(row, np.full(row.keys, 0.5))

    monkeypatch.setattr(acceptance, "judge", judge)
    monkeypatch.chdir(tmp_path)
    return rows


def made_up(row, rates, **figures):
    ones = np.ones(len(rates))
    runs = Measurements(np.array(rates), ones, ones, 0 * ones, 0 * ones)
    return Outcome(row, runs._replace(**{k: np.array(v) for k, v in figures.items()}), "right")


@pytest.mark.parametrize("mode", ["", "--full"])
@pytest.mark.parametrize("config", ["default", "published", "extended"])
def test_the_options_of_the_tables(mode, config, measured):
    benchmarks.main(f"{mode} sine-7d -n 2e3 --keys 4 --config {config}".split())
    assert measured == [Row("sine-7d", config, 2000, 4)]


@pytest.mark.parametrize(
    "line, cause",
    [
        ("--only 2", "the default table does not use --only"),
        ("--full --only 2", "--full does not use --only"),
        ("--ablation --only 9", "from 1 to 8"),
        ("--ablation --only 99 --config extended", "from 1 to 12"),
        ("--config paper", "invalid choice"),
        ("--peers --config default", "--peers does not use --config"),
        ("--lost -n 100000", "--lost does not use -n"),
        ("--overhead --keys 2", "--overhead does not use --keys"),
        ("--liberties sine-2d", "--liberties does not use TARGET"),
        ("--curved peakiness-20", "only the unbounded targets in 2-D: clutter-2d, ridge, banana"),
        ("sine-8d", "no such target: sine-8d"),
    ],
)
def test_an_option_that_would_be_ignored_or_would_crash_is_an_error(line, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        benchmarks.main(line.split())
    assert cause in capsys.readouterr().err


def test_the_full_plan_is_the_papers_wherever_a_run_takes_under_a_minute(measured, capsys):
    benchmarks.main(["--full"])
    assert len(measured) == 3 * len(targets.BENCHMARKS)
    for row in measured:
        at_full_size = protocol.expected_seconds(row._replace(n=100_000, keys=1))
        assert ((row.n, row.keys) == (100_000, 10)) == (at_full_size < 60)
    minutes = re.match(r"These \d+ runs should take about (\d+) min", capsys.readouterr().out)[1]
    assert 30 < int(minutes) < 120


def test_full_measures_each_sampler_and_draws_the_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    benchmarks.main(["--full", "peakiness-5", "-n", "1000", "--keys", "2"])
    table = capsys.readouterr().out
    false_accepts = re.findall(r"peakiness-5 *\|(?:[^|]*\|){5} (\S+)", table)
    assert false_accepts[0] == "0" and false_accepts[1].isdigit() and false_accepts[2:] == ["-"]
    assert image.imread(tmp_path / "acceptance.png").std() > 0


def test_a_row_gives_the_range_of_the_false_accepts():
    outcome = made_up(
        Row("sine-3d", "published", 1000, 3), [0.4, 0.5, 0.6], false_accepts=[7, 1200, 3]
    )
    cells = acceptance.cells(outcome)
    assert (cells["false accepts"], cells["accepted here, %"]) == ("3 to 1,200", "50.00 ± 8.16")


def test_only_right_runs_count_toward_a_rate_and_the_others_are_counted():
    figures = {"p_value": [0.5, 0.2, 0, np.nan], "refused": [0, 0, 0, 1]}
    outcome = made_up(Row("sine-1d", "published", 100, 4), [0.7, 0.8, 0.99, np.nan], **figures)
    assert acceptance.cells(outcome)["accepted here, %"] == "75.00 ± 5.00"
    assert outcome.runs.count_faults() == {"wrong": 1, "refused": 1, "not tested": 0}
    curve, *_ = picture.draw_picture([outcome], n=100, keys=4).axes[1].containers[0]
    np.testing.assert_allclose(curve.get_xydata(), [[1, 75]])


def test_the_picture_has_error_bars_and_marks_each_reduced_point():
    outcomes = [
        made_up(Row("sine-7d", "published", 50, 2), [0.1, 0.3]),
        made_up(Row("sine-1d", "published", 100, 2), [0.9, 0.9]),
        made_up(Row("peakiness-15", "default", 100, 1), [0.8]),
        made_up(Row("clutter-2d", "default", 100, 2), [0.7, 0.7]),
    ]
    left, right = picture.draw_picture(outcomes, n=100, keys=2).axes
    curve, _, (bars,) = right.containers[0]
    np.testing.assert_allclose(curve.get_xydata(), [[1, 90], [7, 20]])
    np.testing.assert_allclose(bars.get_segments()[1], [[7, 10], [7, 30]])
    np.testing.assert_allclose(left.containers[0][0].get_xydata(), [[15, 80]])
    assert [text.get_text() for text in left.texts] == ["100 × 1"]
    assert [text.get_text() for text in right.texts] == ["50 × 2"]


def test_the_uniform_rate_on_peakiness_is_the_share_of_the_rectangle():
    x = np.linspace(0, 30, 10**6)
    area = np.cumsum(np.exp(-x) / (1 + x) ** 5) * x[1]
    end = x[area.searchsorted((1 - picture.LEFT_OUT) * area[-1])]
    assert picture.uniform_rate_on_peakiness(5) == pytest.approx(area[-1] / end, rel=1e-3)
