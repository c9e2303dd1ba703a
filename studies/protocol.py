"""The paper's experiments, as far as an hour allows: `python benchmarks.py --full`."""

from pathlib import Path
from typing import NamedTuple

from studies.acceptance import Row, acceptance

PAPER_N, PAPER_KEYS = 100_000, 10
PICTURE = Path("acceptance.png")


class Effort(NamedTuple):
    seconds: float  # for one run on one core, as in docs/benchmarks.md
    keys: int = PAPER_KEYS
    n: int = PAPER_N


# Where a run takes over a minute we use fewer seeds, and where it takes many minutes a smaller n.
# A target that is not listed counts as one of the "others".
PLAN = {
    "default": {
        "others": Effort(1.5),
        "sine-4d": Effort(3),
        "sine-5d": Effort(5),
        "sine-6d": Effort(11),
        "sine-7d": Effort(86, keys=3),
    },
    "published": {
        "others": Effort(3.5),
        "clutter-2d": Effort(7),
        "sine-2d": Effort(8),
        "sine-3d": Effort(15),
        "sine-4d": Effort(34),
        "sine-5d": Effort(123, keys=3),
        "sine-6d": Effort(59, keys=3, n=20_000),
        "sine-7d": Effort(79, keys=3, n=10_000),
    },
    "extended": {
        "others": Effort(1),
        "sine-2d": Effort(2),
        "sine-3d": Effort(6),
        "sine-4d": Effort(7),
        "sine-5d": Effort(9),
        "sine-6d": Effort(15),
        "sine-7d": Effort(34),
    },
}


def effort_for(name: str, config: str) -> Effort:
    efforts = PLAN[config]
    return efforts.get(name, efforts["others"])


def plan_row(name: str, config: str, n: int | None, keys: int | None) -> Row:
    """The plan's n and number of seeds, unless the user chose them."""
    effort = effort_for(name, config)
    return Row(name, config, n or effort.n, keys or effort.keys)


def expected_seconds(row: Row) -> float:
    """A rough figure, which takes the time to be proportional to n."""
    effort = effort_for(row.name, row.config)
    return row.keys * effort.seconds * row.n / effort.n


def protocol(pairs: list[tuple[str, str]], n: int | None, keys: int | None) -> None:
    """Measure each pair of a target and a sampler, and draw the paper's two plots."""
    from studies.picture import draw_picture  # If matplotlib is missing, fail before the long wait.

    rows = [plan_row(name, config, n, keys) for name, config in pairs]
    minutes = max(1, round(sum(map(expected_seconds, rows)) / 60))
    n_runs = sum(row.keys for row in rows)
    print(f"These {n_runs} runs should take about {minutes} min on one core.\n", flush=True)
    draw_picture(acceptance(rows), PAPER_N, PAPER_KEYS).savefig(PICTURE, dpi=110)
    print(f"\nThe picture is in {PICTURE}.")
