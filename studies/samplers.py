"""Our three samplers, under the names that `--config` gives them, and one measured run."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from studies.targets import Array, Benchmark

# A sampler is imported only where it is used, so that a timed process loads no other.
if TYPE_CHECKING:
    import ers
    import ers_extended

WRONG = 1e-4  # A run is wrong if its fit test gives a lower p-value.
SAMPLERS = {
    "default": "ers.sample",
    "published": "safeguards=False",
    "extended": "ers_extended.sample",
}
SAFE_SAMPLERS = ["default", "extended"]
SAMPLER_HEADING = "sampler".ljust(max(map(len, SAMPLERS.values())))


def sampler(config: str) -> Callable[..., "ers.Result | ers_extended.Result"]:
    """The `sample` function for a key of SAMPLERS, with no progress bar."""
    if config == "extended":
        from ers_extended import sample

        return partial(sample, progress=False)
    import ers

    return partial(ers.sample, progress=False, safeguards=config == "default")


class Measurement(NamedTuple):
    """One run. A figure that it does not have is NaN."""

    rate: float
    p_value: float
    seconds: float
    refused: bool
    false_accepts: float


def measure(
    benchmark: Benchmark, n: int, key: int, config: str, options: dict[str, object] | None = None
) -> Measurement:
    """Run a sampler once, and test its draws."""
    import ers

    sample = partial(sampler(config), key=key, **benchmark.domain, **(options or {}))
    began = time.perf_counter()
    try:
        result = sample(benchmark.log_density, n)
    except ers.SamplingError:
        return Measurement(math.nan, math.nan, time.perf_counter() - began, True, math.nan)
    seconds = time.perf_counter() - began
    # The test for more than two axes needs many draws.
    is_testable = n >= 1000 or result.samples[0].size <= 2
    p_value = benchmark.fit_test(result.samples) if is_testable else math.nan
    false_accepts = result.false_accepts() if isinstance(result, ers.Result) else math.nan
    return Measurement(result.acceptance_rate, p_value, seconds, False, false_accepts)


class Measurements(NamedTuple):
    """The fields of a Measurement, with one entry for each seed."""

    rate: Array
    p_value: Array
    seconds: Array
    refused: Array
    false_accepts: Array

    def right_rates(self) -> Array:
        """The acceptance in % of the right runs. A run that lost a mode had an easier target."""
        return 100 * self.rate[~(self.p_value < WRONG) & (self.refused == 0)]

    def describe_rate(self, digits: int) -> str:
        """The mean of those rates, with their standard deviation if there are several."""
        rates = self.right_rates()
        mean = f"{rates.mean():.{digits}f}" if len(rates) else "-"
        return f"{mean} ± {rates.std():.{digits}f}" if len(rates) > 1 else mean

    def count_faults(self) -> dict[str, int]:
        return {
            "wrong": int(np.sum(self.p_value < WRONG)),
            "refused": int(self.refused.sum()),
            "not tested": int(np.sum(np.isnan(self.p_value) & (self.refused == 0))),
        }


def repeat(label: str, keys: int, run: Callable[[int], Measurement]) -> Measurements:
    """Measure once for each seed."""
    from tqdm import trange

    runs = [run(key) for key in trange(keys, desc=label, leave=False, disable=None)]
    return Measurements(*np.array(runs).T)
