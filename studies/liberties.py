"""Why we accept more than the paper does: `python benchmarks.py --liberties`.

Each row runs a copy of ers.py on peakiness-20, with one more choice of the authors' code.
"""

import sys
from pathlib import Path
from types import ModuleType
from unittest import mock

import numpy as np

import ers
from studies.acceptance import Outcome, Row, cells, judge
from studies.tables import WIDTH, print_head, print_row

# An edit is a piece of the text of ers.py, and what takes its place.
Edit = tuple[str, str]
NO_SECOND_REFIT_RULE = (" or np.log(n_accepted) > 2 * n_components", "")
MEANS_IN_THE_BOX = ("box.low - 5 * scales, box.high + 5 * scales", "box.low, box.high")
NO_TRUNCATED_MASS = ("np.sqrt(2 * pi) * (cdf_high - cdf_low)", "np.sqrt(2 * pi)")

VARIANTS = {
    "ours": [NO_SECOND_REFIT_RULE],
    "means stay in the box": [NO_SECOND_REFIT_RULE, MEANS_IN_THE_BOX],
    "and g ignores truncation": [NO_SECOND_REFIT_RULE, MEANS_IN_THE_BOX, NO_TRUNCATED_MASS],
}


def edited_ers(edits: list[Edit]) -> ModuleType:
    """A new module, so that JAX cannot reuse anything that it compiled before the edits."""
    source = Path(ers.__file__).read_text("utf-8")
    for old, new in edits:
        if source.count(old) != 1:
            raise LookupError(f"ers.py should have {old!r} exactly once.")
        source = source.replace(old, new)
    module = sys.modules["edited_ers"] = ModuleType("edited_ers")  # A dataclass looks for it there.
    exec(source, vars(module))
    return module


def typical_mean(g: ers.TruncatedMixture) -> float:
    """The weighted median of μ / σ over the components. Below zero, μ is outside the half-line."""
    ratios, weights = np.ravel(g.means / np.exp(g.log_scales)), np.exp(g.log_weights)
    return float(np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf"))


def run_variant(edits: list[Edit], n: int, keys: int) -> tuple[Outcome, list[float]]:
    """The measurements, and for each seed the typical mean of its last g."""
    edited, means = edited_ers(edits), []

    def sample(*arguments: object, **options: object) -> ers.Result:
        result = edited.sample(*arguments, **options)
        means.append(typical_mean(result.proposal.mixture))
        return result

    with mock.patch.object(ers, "sample", sample):
        return judge(Row("peakiness-20", "published", n, keys)), means


def liberties(n: int, keys: int) -> None:
    shown = ["accepted here, %", "fit test p", "false accepts", "the draws are"]
    head = ["ers.py".ljust(max(map(len, VARIANTS))), "typical μ / σ", *shown]
    widths = [max(WIDTH, len(heading)) for heading in head]
    print_head(*head)
    for label, edits in VARIANTS.items():
        outcome, means = run_variant(edits, n, keys)
        figures = map(cells(outcome).get, shown)
        print_row(label, f"{np.median(means):.1f}", *figures, widths=widths)
