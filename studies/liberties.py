"""Why Part I accepts more than the paper did: `python benchmarks.py --liberties`.

Each row takes one liberty out of the gradient step, on the target where the gap is widest.
"""

from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import optax

import ers
from studies.acceptance import measure_as_published, repeat, trouble
from studies.tables import print_head, print_row
from studies.targets import Array, named

LEAST = 1e-6  # for a weight or a variance that a plain step would make negative


def in_logs(plain: list) -> list:
    weights, means, variances = plain
    return [jnp.log(weights.clip(LEAST)), means, jnp.log(variances.clip(LEAST)) / 2]


@jax.jit
def descend_plainly(parameters: list, memory: Any, box: Any, x: Array, log_f: Array) -> tuple:
    """As `ers.descend`, but the step is in w and Σ themselves, as Algorithm 3 is written."""
    log_weights, means, log_scales = parameters
    plain = [jax.nn.softmax(log_weights), means, jnp.exp(2 * log_scales)]

    def loss(plain: list) -> Array:
        return ers.softmax_loss(ers.valid_mixture(*in_logs(plain), box=box), x, log_f)

    updates, memory = ers.OPTIMIZER.update(jax.grad(loss)(plain), memory)
    return in_logs(optax.apply_updates(plain, updates)), memory


def liberties(n: int, keys: int) -> None:
    descend = ers.descend

    def descend_uncut(parameters: list, memory: Any, box: Any, x: Array, log_f: Array) -> tuple:
        return descend(parameters, memory, ers.Box(box.low - jnp.inf, box.high + jnp.inf), x, log_f)

    steps = {"steps in w and Σ": descend_plainly, "loss ignores truncation": descend_uncut}
    print_head("without a liberty", "accepted %", "worst key %", "trouble")
    for label, step in steps.items():
        with mock.patch.object(ers, "descend", step):
            runs: Any = repeat(label, keys, partial(measure_as_published, named("peakiness-20"), n))
        mean = f"{100 * runs.rate.mean():.1f} ± {100 * runs.rate.std():.1f}"
        print_row(label, mean, f"{100 * runs.rate.min():.1f}", trouble(runs) or "none")
