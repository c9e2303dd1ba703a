"""Acceptance rates and fit tests: `python benchmarks.py`."""

from typing import NamedTuple

import numpy as np

from studies.samplers import SAMPLER_HEADING, SAMPLERS, WRONG, Measurements, measure, repeat
from studies.tables import print_head, print_row
from studies.targets import Array, lacks_a_mode, named

WIDE_COLUMNS = {"sampler": len(SAMPLER_HEADING), "the draws are": 18}
LEGEND = f"""\
"Accepted" is draws divided by all evaluations of the density. The fit test compares the draws with
the exact distribution, and calls them wrong if p < {WRONG}. A false accept is a draw that a later
bound would have rejected. Only runs that were right count toward a rate.
"""
LEGEND_FOR_SEEDS = "Over the seeds, we give the least p and the range of the false accepts.\n"


class Row(NamedTuple):
    """What to measure for one row of the table."""

    name: str  # of the target
    config: str  # a key of SAMPLERS
    n: int
    keys: int


class Outcome(NamedTuple):
    """A row with its measurements."""

    row: Row
    runs: Measurements
    verdict: str  # whether the draws were right, in words


def judge(row: Row) -> Outcome:
    """Run a sampler once for each seed, and say in words whether its draws were right."""
    lost = []

    def fit_test(draws: Array) -> float:
        p_value = named(row.name).fit_test(draws)
        lost.append(p_value < WRONG and lacks_a_mode(row.name, draws))
        return p_value

    benchmark = named(row.name)._replace(fit_test=fit_test)
    runs = repeat(row.name, row.keys, lambda key: measure(benchmark, row.n, key, row.config))
    counts = runs.count_faults() | {"lost a mode": sum(lost)}
    faults = [what for what, count in counts.items() if count]
    if row.keys > 1:
        faults = [f"{what} on {counts[what]} of {row.keys}" for what in faults]
    return Outcome(row, runs, ", ".join(faults) or "right")


def cells(outcome: Outcome) -> dict[str, str]:
    """The text under each heading."""
    row, runs, verdict = outcome
    rates, in_paper = runs.right_rates(), named(row.name).published
    p_values, counts = (each[~np.isnan(each)] for each in (runs.p_value, runs.false_accepts))
    least_and_most = sorted({counts.min(), counts.max()}) if len(counts) else []
    return {
        "target": row.name,
        "sampler": SAMPLERS[row.config],
        "n × seeds": f"{row.n:,} × {row.keys}",
        "accepted here, %": runs.describe_rate(digits=2),
        "worst seed, %": f"{rates.min():.2f}" if len(rates) else "-",
        "in the paper, %": f"{100 * in_paper:.1f}" if in_paper else "not given",
        "fit test p": f"{p_values.min():.2g}" if len(p_values) else "-",
        "false accepts": " to ".join(f"{count:,.0f}" for count in least_and_most) or "-",
        "seconds": f"{np.median(runs.seconds):.1f}",
        "the draws are": verdict,
    }


def acceptance(rows: list[Row]) -> list[Outcome]:
    """Measure each row, and print it."""
    sizes = {(row.n, row.keys) for row in rows}
    has_seeds = any(row.keys > 1 for row in rows)
    head = ["target", "sampler", *(["n × seeds"] if len(sizes) > 1 else []), "accepted here, %"]
    head += ["worst seed, %"] if has_seeds else []
    head += ["in the paper, %", "fit test p", "false accepts", "seconds", "the draws are"]
    if len(sizes) == 1:
        print(f"Each run makes {rows[0].n:,} draws.")
    print(LEGEND + (LEGEND_FOR_SEEDS if has_seeds else ""))
    widths = print_head(*(heading.ljust(WIDE_COLUMNS.get(heading, 0)) for heading in head))
    outcomes = []
    for row in rows:
        outcomes.append(judge(row))
        print_row(*map(cells(outcomes[-1]).get, head), widths=widths)
    return outcomes
