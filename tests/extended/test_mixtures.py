"""Random mixtures of standard laws, which nobody chose to suit the sampler."""

import numpy as np
import pytest
from scipy import special, stats

from ers_extended import sample
from fit_tests import assert_fits, assert_near

N = 4000
LAWS = [
    stats.norm(),
    stats.t(3),
    stats.laplace(),
    stats.gamma(2, loc=-2),
    stats.beta(2, 4, loc=-2, scale=6),
    stats.uniform(-2, 4),
]


class RandomMixture:
    """Up to three products of those laws, each stretched, turned and shifted, in a random unit."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.dim, size = 1 + seed % 3, rng.integers(1, 4)
        unit = 10 ** rng.uniform(-2, 2)
        self.weights = special.softmax(rng.uniform(0, 2, size))
        self.laws = [LAWS[i] for i in rng.integers(len(LAWS), size=size)]
        self.centres = unit * rng.uniform(-4, 4, (size, self.dim))
        turns = np.linalg.qr(rng.normal(size=(size, self.dim, self.dim))).Q
        self.roots = unit * turns * rng.uniform(0.5, 2, (size, 1, self.dim))

    def log_density(self, x):
        terms = [
            law.logpdf(np.linalg.solve(root, (x - centre).T)).sum(axis=0)
            - np.linalg.slogdet(root).logabsdet
            for law, centre, root in zip(self.laws, self.centres, self.roots)
        ]
        return np.logaddexp.reduce(np.log(self.weights)[:, None] + terms)

    def simulate(self, size, rng):
        sizes = rng.multinomial(size, self.weights)
        groups = [
            centre + law.rvs((n, self.dim), random_state=rng) @ root.T
            for law, centre, root, n in zip(self.laws, self.centres, self.roots, sizes)
        ]
        return np.concatenate(groups)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(18))
def test_a_random_mixture_is_right_and_silent(seed, rng):
    mixture = RandomMixture(seed)
    result = sample(mixture.log_density, N, key=seed, dim=mixture.dim, vectorized=True)
    exact = mixture.simulate(25 * N, rng)
    for direction in rng.normal(size=(mixture.dim, mixture.dim)):
        assert_fits(stats.ks_2samp(result.samples @ direction, exact @ direction).pvalue)
    # The density is normalised, so a lost component would lower this. Where almost no candidate is
    # rejected, the standard error is too small by about one draw.
    assert_near(result.log_normalizer, 0, result.log_normalizer_error + 1 / N)
