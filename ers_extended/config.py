"""The constants of `sample` that a user may change, and the check of their values."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from ers import TINY, require


@dataclass(frozen=True)
class Config:
    """The main constants of `sample`. Few runs need to change one, so skip this at first.

    Each number in brackets is that of the departure which uses the field.

    Attributes
    ----------
    batch_size
        The first layer has about d times this many candidates (6).
    min_draws
        A fresh run makes at least this many draws, even for a smaller n (11). Below the
        default, the search has no large wave and no far climbs (3).
    min_gain
        A new fit is not made to save fewer evaluations than this for each draw (10).
    wide_weight
        The mass of the wide components, as a share of each layer after the first (4).
    probes
        The most candidates from each kind of probe in a layer, in thousands (9).
    grow
        Whether to put patches on the points that are worst covered (8).
    slots
        The most components in a fit, doubled if d > 1; and the most that the search may use (7).
    scouts
        The search starts with d² times this many scouts, and more if an axis is compact. The
        large wave grows in proportion (3).
    waves
        The most small waves, or further batches of scouts, that may follow the first (3).
    learning_rate
        The rate at the start of a refinement, and at its end (7).
    sharpness
        The loss's β starts at the first of these, and ends at the second divided by d (7).
    steps
        A refinement takes the product of the first two as its number of steps. The third is the
        number of points in a step (7).
    """

    batch_size: int = 150
    _: KW_ONLY
    min_draws: int = 4000
    min_gain: float = 0.004
    wide_weight: float = 0.002
    probes: float = 0.15
    grow: bool = True
    slots: tuple[int, int] = (16, 256)
    scouts: int = 50
    waves: int = 12
    learning_rate: tuple[float, float] = (0.04, 0.002)
    sharpness: tuple[float, float] = (1.0, 400.0)
    steps: tuple[int, int, int] = (8, 50, 1024)


POSITIVE_FIELDS = ("batch_size", "slots", "scouts", "steps", "learning_rate", "sharpness")
WHOLE_FIELDS = ("slots", "scouts", "waves", "steps")
UNLIMITED_FIELDS = ("min_gain",)  # An infinite `min_gain` means "never refit".


def check_config(config: Config) -> None:
    if not isinstance(config, Config):
        raise TypeError("config must be a Config.")
    for name, default in vars(Config()).items():
        value = np.asarray(getattr(config, name))
        kinds = "iu" if name in WHOLE_FIELDS else "biuf"
        least = TINY if name in POSITIVE_FIELDS else 0
        valid = value.shape == np.shape(default) and value.dtype.kind in kinds
        require(f"config.{name}", valid and value.min() >= least, f"positive, and like {default}")
        require(f"config.{name}", name in UNLIMITED_FIELDS or np.isfinite(value).all(), "finite")
    require("config.wide_weight", config.wide_weight < 1, "below 1")
