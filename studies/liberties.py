"""What two liberties of Part I are worth: `python benchmarks.py --liberties`.

Each row takes one liberty out of the gradient step, on peakiness-20.
"""

from functools import partial

import jax
import jax.numpy as jnp
import optax

import ers
from ers import Box, JaxArray, Progress
from studies.acceptance import measure_as_published, repeat, trouble
from studies.constants import replaced
from studies.tables import print_head, print_row
from studies.targets import named

LEAST = 1e-6  # for a weight or a variance that a plain step would make negative


def in_logs(plain: list[JaxArray]) -> list[JaxArray]:
    weights, means, variances = plain
    return [jnp.log(weights.clip(LEAST)), means, jnp.log(variances.clip(LEAST)) / 2]


def descend_plainly(progress: Progress, box: Box, x: JaxArray, log_f: JaxArray) -> Progress:
    """As `ers.descend`, but the step is in w and Σ themselves, as Algorithm 3 is written."""
    log_weights, means, log_scales = progress.parameters
    plain = [jax.nn.softmax(log_weights), means, jnp.exp(2 * log_scales)]

    def loss(plain: list[JaxArray]) -> jax.Array:
        return ers.softmax_loss(ers.valid_mixture(*in_logs(plain), box), x, log_f)

    optimizer = ers.adabelief(ers.LEARNING_RATE)
    updates, memory = optimizer.update(jax.grad(loss)(plain), progress.memory)
    return Progress(in_logs(optax.apply_updates(plain, updates)), memory)


def liberties(n: int, keys: int) -> None:
    descend = ers.descend

    def descend_uncut(progress: Progress, box: Box, x: JaxArray, log_f: JaxArray) -> Progress:
        return descend(progress, Box(box.low - jnp.inf, box.high + jnp.inf), x, log_f)

    steps = {"steps in w and Σ": descend_plainly, "loss ignores truncation": descend_uncut}
    print_head("without a liberty", "accepted %", "worst seed %", "trouble")
    for label, step in steps.items():
        with replaced("descend", step):
            runs = repeat(label, keys, partial(measure_as_published, named("peakiness-20"), n))
        mean = f"{100 * runs.rate.mean():.1f} ± {100 * runs.rate.std():.1f}"
        print_row(label, mean, f"{100 * runs.rate.min():.1f}", trouble(runs) or "none")
