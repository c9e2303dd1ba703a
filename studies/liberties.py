"""Why we accept more than the paper does: `python benchmarks.py --liberties`.

Each row runs the paper's method on peakiness-20, with one more choice of the authors' code.
"""

from math import inf

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import ers
from ers import Batch, Box, JaxArray, State, TruncatedMixture, improve, sample, valid_mixture
from studies.acceptance import Outcome, Row, cells, judge
from studies.parts import OWNERS
from studies.tables import print_head, print_row
from studies.variants import replaced

log_components = TruncatedMixture.log_components


def improve_by_one_rule(
    state: State, cache: Batch, safeguards: bool, rng: Generator
) -> tuple[State, ers.Outcome]:
    """Fit a new mixture only when A has grown. The authors' code lacks the rule log |A| > 2 K."""
    has_grown = cache.accepted.sum() > ers.REFIT_GROWTH * state.n_at_last_fit
    with replaced({} if has_grown else {"EM_STEPS": 0}, OWNERS):
        return improve(state, cache, safeguards, rng)


def mixture_in_the_box(
    log_weights: JaxArray, means: JaxArray, log_scales: JaxArray, box: Box
) -> TruncatedMixture:
    return valid_mixture(log_weights, jnp.clip(means, *box), log_scales, box)


def untruncated_components(g: TruncatedMixture, x: JaxArray) -> jax.Array:
    everywhere = Box(np.full(g.box.dim, -inf), np.full(g.box.dim, inf))
    return log_components(g._replace(box=everywhere), x)


ONE_RULE: dict[str, object] = {"improve": improve_by_one_rule}
IN_THE_BOX = ONE_RULE | {"valid_mixture": mixture_in_the_box}
VARIANTS = {
    "ours": ONE_RULE,
    "means stay in the box": IN_THE_BOX,
    "and g ignores truncation": IN_THE_BOX | {"log_components": untruncated_components},
}


def typical_mean(g: TruncatedMixture) -> float:
    """The weighted median of μ / σ over the components. Below zero, μ is outside the half-line."""
    ratios, weights = np.ravel(g.means / np.exp(g.log_scales)), np.exp(g.log_weights)
    return float(np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf"))


def run_variant(changes: dict[str, object], n: int, keys: int) -> tuple[Outcome, list[float]]:
    """The measurements, and for each seed the typical mean of its last g."""
    means = []

    def record(*arguments: object, **options: object) -> ers.Result:
        result = sample(*arguments, **options)  # type: ignore[arg-type]
        means.append(typical_mean(result.proposal.mixture))
        return result

    with replaced(changes | {"sample": record}, OWNERS):
        return judge(Row("peakiness-20", "published", n, keys)), means


def liberties(n: int, keys: int) -> None:
    shown = ["fit test p", "false accepts", "the draws are"]
    head = ["ers.py".ljust(max(map(len, VARIANTS))), "typical μ / σ", "accepted, %", *shown]
    widths = print_head(*head)
    for label, changes in VARIANTS.items():
        outcome, means = run_variant(changes, n, keys)
        # Wrong runs count here too, as it is their rate that we want to explain.
        rate = f"{100 * outcome.runs.rate.mean():.1f} ± {100 * outcome.runs.rate.std():.1f}"
        figures = map(cells(outcome).get, shown)
        print_row(label, f"{np.median(means):.1f}", rate, *figures, widths=widths)
