"""What two liberties of Part I are worth: `python benchmarks.py --liberties`.

Each row takes one liberty out of the gradient step, on peakiness-20.
"""

from collections.abc import Sequence
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import optax

import ers
from ers import Box, Carried, Data, Parameters, TruncatedMixture
from studies.acceptance import measure_as_published, repeat, trouble
from studies.tables import print_head, print_row
from studies.targets import named

LEAST = 1e-6  # for a weight or a variance that a plain step would make negative


def descend_plainly(
    g: TruncatedMixture, minibatches: Data, rate: float, checkpoints: Sequence[int]
) -> list[TruncatedMixture]:
    """As `ers.descend`, but the steps are in w and Σ themselves, as Algorithm 3 is written."""
    optimizer = optax.adabelief(rate, eps=ers.ADABELIEF_EPS)
    is_padding = g.log_weights == -jnp.inf

    def in_logs(plain: Parameters) -> Parameters:
        weights, means, variances = plain
        log_weights = jnp.where(is_padding, -jnp.inf, jnp.log(weights.clip(LEAST)))
        return log_weights, means, jnp.log(variances.clip(LEAST)) / 2

    def loss(plain: Parameters, minibatch: Data) -> jax.Array:
        return ers.softmax_loss(ers.valid_mixture(*in_logs(plain), g.box), *minibatch)

    def step(carried: Carried, minibatch: Data) -> tuple[Carried, Parameters]:
        (log_weights, means, log_scales), memory = carried
        plain = (jax.nn.softmax(log_weights), means, jnp.exp(2 * log_scales))
        updates, memory = optimizer.update(jax.grad(loss)(plain, minibatch), memory)
        parameters = in_logs(optax.apply_updates(plain, updates))
        return (parameters, memory), parameters

    _, path = jax.lax.scan(step, (g[:3], optimizer.init(g[:3])), minibatches)
    return [ers.valid_mixture(*ers.take_rows(path, each - 1), g.box) for each in checkpoints]


def liberties(n: int, keys: int) -> None:
    descend = ers.descend

    def descend_uncut(
        g: TruncatedMixture, minibatches: Data, rate: float, checkpoints: Sequence[int]
    ) -> list[TruncatedMixture]:
        uncut = g._replace(box=Box(g.box.low - jnp.inf, g.box.high + jnp.inf))
        refined = descend(uncut, minibatches, rate, checkpoints)
        return [ers.valid_mixture(*each[:3], g.box) for each in refined]

    steps = {"steps in w and Σ": descend_plainly, "loss ignores truncation": descend_uncut}
    print_head("without a liberty", "accepted %", "worst seed %", "trouble")
    for label, step in steps.items():
        with mock.patch.object(ers, "descend", step):
            runs = repeat(label, keys, partial(measure_as_published, named("peakiness-20"), n))
        mean = f"{100 * runs.rate.mean():.1f} ± {100 * runs.rate.std():.1f}"
        print_row(label, mean, f"{100 * runs.rate.min():.1f}", trouble(runs) or "none")
