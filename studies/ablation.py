"""What each part of a sampler buys: `python benchmarks.py --ablation`."""

import math
from functools import cache, partial

import numpy as np

from studies import departures, parts
from studies.samplers import Measurement, Measurements, measure, repeat
from studies.tables import print_head, print_row
from studies.targets import named
from studies.variants import Variant, replaced

VARIANTS = {
    "default": parts.safeguards_and_economies(),
    "published": parts.steps_of_the_paper(),
    "extended": departures.departures(),
}
HEAD = {"part": 25, "target": 18, "n": 0, "as it is, %": 28, "changed, %": 28, "time ratio": 0}


def measure_variant(config: str, variant: Variant, name: str, n: int, key: int) -> Measurement:
    if config != "extended":
        with replaced(variant.changes, parts.OWNERS):
            return measure(named(name), n, key, config)
    if variant.changes is departures.NO_STACK:
        return measure(named(name), n, key, "default")
    with departures.changed(variant.changes) as settings:
        options: dict[str, object] = {"config": settings, "max_evaluations": 3 * n + variant.search}
        try:
            return measure(named(name), n, key, config, options)
        except np.linalg.LinAlgError:  # Without a departure, the package may break down.
            return Measurement(math.nan, math.nan, math.nan, True, math.nan)


def describe(runs: Measurements) -> str:
    faults = [f"{count} {what}" for what, count in runs.count_faults().items() if count]
    rate = [runs.describe_rate(digits=1)] if len(runs.right_rates()) else []
    return ", ".join([*rate, *faults])


def ablation(names: list[str], n: int, keys: int, only: list[int] | None, config: str) -> None:
    """Change each part in turn, on its own targets or on those named."""

    def run(variant: Variant, name: str, n: int) -> Measurements:
        return repeat(name, keys, partial(measure_variant, config, variant, name, n))

    @cache
    def unchanged(name: str, n: int, search: int) -> Measurements:
        return run(Variant("", [name], {}, n, search), name, n)

    print("The mean acceptance of the right runs, and a count of the others.")
    print("The time ratio is the changed sampler's median time over the usual one's.\n")
    widths = print_head(*(heading.ljust(width) for heading, width in HEAD.items()))
    for number, variant in enumerate(VARIANTS[config], 1):
        if only and number not in only:
            continue
        size = n if names else variant.n or n
        for name in names or variant.targets:
            usual, changed = unchanged(name, size, variant.search), run(variant, name, size)
            ratio = np.median(changed.seconds) / np.median(usual.seconds)
            # The time that it takes to refuse a run says nothing.
            time = "" if usual.refused.any() or changed.refused.any() else f"{ratio:.1f}"
            figures = f"{size:,}", describe(usual), describe(changed), time
            print_row(variant.label, name, *figures, widths=widths)
