"""The paper's two plots of acceptance, with each of our samplers."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import optimize, special

from studies.acceptance import Outcome
from studies.samplers import SAMPLERS

# The colour, marker and marker size of each sampler. The last is drawn on top, and is the smallest.
STYLES = {
    "extended": ("#009E73", "s", 8),
    "published": ("#D55E00", "D", 6),
    "default": ("#0072B2", "o", 6),
}
LEFT_OUT = 1e-5  # A uniform proposal needs an end, so on the half-line it omits this much of f.
# The paper prints these rates for a = 20, in %. Its other points are only plotted.
PRINTED = {"ERS": (75.7, "*"), "PRS": (2, "^"), "NNARS": (0.2, "v")}


def uniform_rate_on_peakiness(a: int) -> float:
    """∫f over the area of the rectangle, which has height f(0) = 1."""
    total = special.expn(a, 1)
    end = optimize.brentq(
        lambda x: (1 + x) ** (1 - a) * special.expn(a, 1 + x) / total - LEFT_OUT, 0, 100
    )
    return math.e * total / end


def draw_curves(axes: Axes, family: str, outcomes: list[Outcome], n: int, keys: int) -> None:
    """A curve for each sampler's right runs. A point with a smaller n or fewer seeds is hollow."""
    for config, (colour, marker, size) in STYLES.items():
        by_position = {
            int(each.row.name.removeprefix(family).strip("-d")): each
            for each in outcomes
            if each.row.config == config and each.row.name.startswith(family)
            if len(each.runs.right_rates())
        }
        if not by_position:
            continue
        positions = sorted(by_position)
        rates = [by_position[x].runs.right_rates() for x in positions]
        means, spreads = [each.mean() for each in rates], [each.std() for each in rates]
        axes.errorbar(positions, means, spreads, color=colour, capsize=3, label=SAMPLERS[config])
        for x, mean in zip(positions, means):
            row = by_position[x].row
            is_reduced = row.n < n or row.keys < keys
            fill = "white" if is_reduced else colour
            axes.plot(
                x, mean, marker, color=colour, markerfacecolor=fill, markersize=size, zorder=3
            )
            if is_reduced:
                note = f"{row.n:,} × {row.keys}"
                axes.text(x, mean + 2, note, fontsize=7, color=colour, rotation=20)


def draw_picture(outcomes: list[Outcome], n: int, keys: int) -> Figure:
    """Acceptance against the peakiness a and the dimension d, as mean ± standard deviation."""
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    draw_curves(left, "peakiness", outcomes, n, keys)
    draw_curves(right, "sine", outcomes, n, keys)

    peakiness, dims = range(1, 21), np.arange(1, 8)
    uniform_rates = [100 * uniform_rate_on_peakiness(a) for a in peakiness]
    left.plot(peakiness, uniform_rates, "--", color="grey", label="a uniform proposal")
    right.plot(dims, 100 / 2.0**dims, "--", color="grey")
    for method, (rate, marker) in PRINTED.items():
        left.plot(20, rate, marker, color="black", label=f"the paper's {method}: {rate}%")

    left.set(title="Peakiness (Equation 1)", xlabel="a", xticks=[1, 5, 10, 15, 20])
    left.set(ylabel="Draws per 100 evaluations of f", ylim=(-3, 103))
    right.set(title="Sine product (Equation 2)", xlabel="Dimension d", xticks=dims, xlim=(0.6, 8.2))
    for axes in (left, right):
        axes.grid(alpha=0.25)
    entries = {
        label: handle
        for axes in (right, left)
        for handle, label in zip(*axes.get_legend_handles_labels())
    }
    hollow = Line2D([], [], linestyle="", marker="o", color="grey", markerfacecolor="white")
    entries[f"less than {n:,} draws × {keys} seeds"] = hollow
    left.legend(entries.values(), entries.keys(), loc="center left")
    return figure
