"""The simulation designs of the papers."""

from typing import Any, NamedTuple

import numpy as np

from jaxpic.core.options import as_generator, check_count


class Simulation(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    coef: np.ndarray  # the true slopes


def two_clusters(n: int = 150, *, h: int = 2, rho: float = 0.0, key: Any = 0) -> Simulation:
    """The design of Wu, Boos and Stefanski (2007) and of Lysen (2009, section 6.1).

    There are 21 normal columns with correlations rho^|i - j|. Around the 7th and the 14th, the
    slope at distance j, |j| < h, is proportional to (h - j)^2. The errors have variance 1, and R^2
    is 0.75 unless h is 0.
    """
    if check_count("h", h, 0) > 4 or not -1 < rho < 1:
        raise ValueError(f"h must be from 0 to 4 and rho between -1 and 1, not {h} and {rho}.")
    rng, places = as_generator(key), np.arange(21)
    root = np.linalg.cholesky(rho ** np.abs(places[:, None] - places))
    X = rng.standard_normal((check_count("n", n, 1), 21)) @ root.T
    coef, j = np.zeros(21), np.arange(1 - h, h)
    coef[6 + j] = coef[13 + j] = (h - j) ** 2
    coef *= np.sqrt(3 * n) / np.linalg.norm(X @ coef) if h else 0
    return Simulation(X, X @ coef + rng.standard_normal(n), coef)


def sparse_wide(*, key: Any = 0) -> Simulation:
    """The design of Candes and Tao (2007) and of Lysen (2009, section 6.2).

    There are 72 rows and 256 normal columns of length one. Eight have slopes of random sign and
    size 1 + |normal|. The errors have standard deviation 1/9.
    """
    rng, coef = as_generator(key), np.zeros(256)
    X = rng.standard_normal((72, 256))
    X /= np.linalg.norm(X, axis=0)
    coef[rng.choice(256, 8, replace=False)] = rng.choice([-1, 1], 8) * (
        1 + np.abs(rng.normal(size=8))
    )
    return Simulation(X, X @ coef + rng.standard_normal(72) / 9, coef)
