"""Write the pickles of one version: `PYTHONPATH=. python tests/pickles/make_pickles.py 3`.

Run it once, with that version's ers.py on the path, and never again. Version 1 is commit 2f67291,
where a Proposal holds one table of components. In version 2, c1d6e17, it holds a
FramedBlend, and in version 3 a stack.

Each `.pickle` is a Result. The `.npz` beside it holds what that release read from the Result: its
fields, and the log-density of each round's proposal at some points.

With `published` in place of a number, it writes a PublishedResult instead. Version 1 is a96f151.
"""

import pickle
import sys
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import ers

FIGURES = [
    "samples",
    "log_densities",
    "n_evaluations",
    "acceptance_rate",
    "log_normalizer",
    "log_normalizer_error",
    "n_revoked",
    "log_bound",
]
PUBLISHED_FIGURES = ["samples", "n_evaluations", "acceptance_rate", "log_limits"]


def bounded(x: np.ndarray) -> np.ndarray:
    """Beta(1/2, 2) by an exponential."""
    return -np.log(x[:, 0]) / 2 + np.log(1 - x[:, 0]) - x[:, 1]


def parabola(x: np.ndarray) -> np.ndarray:
    return np.log(x * (1 - x))


def cauchy(x: np.ndarray) -> np.ndarray:
    return -np.log1p(x**2)


def ridge(x: np.ndarray) -> np.ndarray:
    return -((x[:, 0] - 3) ** 2 + (20 * (x[:, 1] + 2 * x[:, 0])) ** 2) / 2


def banana(x: np.ndarray) -> np.ndarray:
    return -(x[:, 0] ** 2 + (3 * (x[:, 1] - x[:, 0] ** 2)) ** 2) / 2


CASES = {
    "bounded": (bounded, {"low": [0, 0], "high": [1, np.inf]}),
    "heavy_tailed": (cauchy, {}),
    "sheared": (ridge, {"dim": 2}),
    "sheared_in_a_box": (ridge, {"dim": 2, "low": -30, "high": 30}),
    "paper_config": (parabola, {"low": 0, "high": 1}),
    "slanted": (banana, {"dim": 2}),
}
STORED = {
    1: ["bounded", "heavy_tailed", "sheared", "sheared_in_a_box", "paper_config"],
    2: ["sheared_in_a_box", "slanted"],
    3: ["bounded", "slanted"],
}


def write_published_result() -> None:
    """A run on the paper's sine product, which has some false accepts."""
    result = ers.sample_as_published(
        lambda x: jnp.log(1 - jnp.cos(4 * np.pi * x)).sum(), 3000, low=[0, 0], high=[1, 1]
    )
    points = result.samples[:50]
    path = Path(__file__).with_name("published_version_1")
    path.with_suffix(".pickle").write_bytes(pickle.dumps(result))
    with ers.float64():
        log_g = [each.proposal.log_prob(points) for each in result.history]
    np.savez_compressed(
        path,
        points=points,
        log_g=log_g,
        history=[each[1:] for each in result.history],
        false_accepts=result.false_accepts(),
        **{figure: getattr(result, figure) for figure in PUBLISHED_FIGURES},
    )


def write_results(version: int) -> None:
    for name in STORED[version]:
        log_density, domain = CASES[name]
        config = replace(ers.PAPER if name == "paper_config" else ers.Config(), min_draws=2000)
        result = ers.sample(log_density, 200, key=0, vectorized=True, config=config, **domain)
        near = result.proposal.sample(50, key=0)
        points = np.concatenate([near, 3 * near, -40 * near])
        path = Path(__file__).with_name(f"version_{version}_{name}")
        path.with_suffix(".pickle").write_bytes(pickle.dumps(result))
        np.savez_compressed(
            path,
            points=points,
            log_g=[each.proposal.log_prob(points) for each in result.history],
            last_log_g=result.proposal.log_prob(points),
            history=[each[1:] for each in result.history],
            **{figure: getattr(result, figure) for figure in FIGURES},
        )


if __name__ == "__main__":
    if sys.argv[1] == "published":
        write_published_result()
    else:
        write_results(int(sys.argv[1]))
