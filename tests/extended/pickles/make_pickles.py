"""Write today's format: `PYTHONPATH=. python tests/extended/pickles/make_pickles.py`.

Run it once for a new format, and never again. Each older file was written by the commit that has
its format: 2f67291 for version 1, c1d6e17 for 2, 9aa3de4 for 3, and a96f151 for the
PublishedResult. The release e7db048 wrote three more of version 3, which version 4 has too:

    resumed      A run that resumed version_1_sheared_in_a_box, so its stack has a sheared proposal.
    config       A Config with scouts=7. In version 3 it also has refit_growth=9.
    collection   A dict with that Config, the release's PAPER, and two older results, stored again.

The files `ers_version_1_*` hold a Result of `ers.sample`, and the argument `ers` writes only those.
The `.npz` beside a result holds what its release read from it: the fields, and the log-density of
each round's proposal at some points.
"""

import pickle
import sys
from pathlib import Path

import numpy as np

import ers
from ers_extended import Config, load, sample

VERSION = 4
FIGURES = [
    "samples",
    "log_densities",
    "n_evaluations",
    "acceptance_rate",
    "log_normalizer",
    "log_normalizer_error",
    "log_bound",
]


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
    "resumed": (ridge, {"dim": 2, "low": -30, "high": 30}),
}


# For each stored Result of `ers.sample`: its case, and whether it has safeguards.
ERS_CASES = {
    "poles": ("bounded", True),
    "ridge": ("sheared", True),
    "paper": ("paper_config", False),
}


def write_pickle(name, value, prefix=f"version_{VERSION}"):
    path = Path(__file__).with_name(f"{prefix}_{name}.pickle")
    path.write_bytes(pickle.dumps(value))
    return path


def write_figures(path, result, near):
    points = np.concatenate([near, 3 * near, -40 * near])
    np.savez_compressed(
        path.with_suffix(".npz"),
        points=points,
        log_g=[each.proposal.log_prob(points) for each in result.history],
        last_log_g=result.proposal.log_prob(points),
        history=[each[1:] for each in result.history],
        **{figure: getattr(result, figure) for figure in FIGURES},
    )


def write_result(name, **options):
    log_density, domain = CASES[name]
    result = sample(log_density, 200, key=0, vectorized=True, **domain, **options)
    write_figures(write_pickle(name, result), result, result.proposal.sample(50, key=0))


def write_ers_results():
    for name, (case, safeguards) in ERS_CASES.items():
        log_density, domain = CASES[case]
        result = ers.sample(
            log_density, 900, key=0, vectorized=True, safeguards=safeguards, **domain
        )
        write_figures(write_pickle(name, result, "ers_version_1"), result, result.samples[:50])


if __name__ == "__main__" and sys.argv[1:] == ["ers"]:
    write_ers_results()
elif __name__ == "__main__":
    write_result("bounded", config=Config(min_draws=2000))
    write_result("slanted", config=Config(min_draws=2000))
    write_result(
        "resumed", start=load(Path(__file__).with_name("version_1_sheared_in_a_box.pickle"))
    )
    write_pickle("config", Config(scouts=7))
    write_pickle("collection", load(Path(__file__).with_name("version_3_collection.pickle")))
