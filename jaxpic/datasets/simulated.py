"""The simulation designs of the papers."""

from typing import Any, NamedTuple

import numpy as np

from jaxpic.core.options import as_generator, check_choice, check_count


class Simulation(NamedTuple):
    """Simulated predictors `X` and response `y`, with the true slopes `coef`."""

    X: np.ndarray
    y: np.ndarray
    coef: np.ndarray  # the true slopes


def two_clusters(n: int = 150, *, h: int = 2, rho: float = 0.0, key: Any = 0) -> Simulation:
    """The design of Wu, Boos and Stefanski (2007) and of Lysen (2009, section 6.1).

    There are 21 normal columns with correlations rho^|i - j|. Around the 7th and the 14th, the
    slope at distance j, |j| < h, is proportional to (h - j)^2. The errors have variance 1, and R^2
    is 0.75 unless h is 0.

    Returns:
        The named tuple `(X, y, coef)` of NumPy arrays, in which `coef` has the true slopes.

    >>> import jaxpic
    >>> X, y, coef = jaxpic.datasets.two_clusters(h=2)
    >>> coef.nonzero()[0].tolist()
    [5, 6, 7, 12, 13, 14]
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

    Returns:
        The named tuple `(X, y, coef)` of NumPy arrays, in which `coef` has the true slopes.

    >>> import jaxpic
    >>> X, y, coef = jaxpic.datasets.sparse_wide()
    >>> X.shape, len(coef.nonzero()[0])
    ((72, 256), 8)
    """
    rng, coef = as_generator(key), np.zeros(256)
    X = rng.standard_normal((72, 256))
    X /= np.linalg.norm(X, axis=0)
    coef[rng.choice(256, 8, replace=False)] = rng.choice([-1, 1], 8) * (
        1 + np.abs(rng.normal(size=8))
    )
    return Simulation(X, X @ coef + rng.standard_normal(72) / 9, coef)


def scenario(name: str, n: int | None = None, *, p: int = 60, key: Any = 0) -> Simulation:
    """Scenario "A", "B" or "C" of Cai, Tsay and Chen (2009), by default on 150, 300 or 10,000 rows.

    A has six clusters of correlated columns. In B, y depends on 30 columns that are sums of the
    others. C is like B, but has nearly collinear decoys for p = 90, 120, ..., 300.

    Returns:
        The named tuple `(X, y, coef)` of NumPy arrays, in which `coef` has the true slopes.

    >>> import jaxpic
    >>> X, y, coef = jaxpic.datasets.scenario("B")
    >>> X.shape
    (300, 60)
    """
    check_choice("name", name, ["A", "B", "C"])
    check_choice("p", p, range(60, 301 if name == "C" else 61, 30))
    n = {"A": 150, "B": 300, "C": 10_000}[name] if n is None else check_count("n", n, 1)
    rng, coef = as_generator(key), np.zeros(p)
    X = rng.standard_normal((n, 64))
    if name == "A":
        clusters = np.repeat(rng.normal(0, 2**0.5, (n, 6)), 10, axis=1)
        X = 2**0.5 * X[:, :60] + rng.normal(0, 2, (n, 1)) + clusters
        coef[[0, 1, 2, 3, 10, 11, 12, 20, 21]] = 1
    else:
        X[:, :30] += rng.standard_normal((n, 1)) * (name == "C")
        for j in range(34):
            mix = np.array([0.3, 0.5, 0.7, 0.9, 1.1])
            mix[2 if name == "C" else (2, 3, 1, 1)[j // 10]] *= -1
            X[:, 30 + j] += X[:, j : j + 5] @ mix
        mixes = rng.uniform(0.6, 1.2, (30, 5)) * rng.choice([-1, 1], (30, 5))
        mixes *= 2 / np.linalg.norm(mixes, axis=1, keepdims=True)
        decoys = [
            X[:, 30 + j : 35 + j] @ mixes[(i + j) % 30] + rng.normal(0, 0.5, n)
            for i in range(p // 30 - 2)
            for j in range(30)
        ]
        X, coef[30:60] = np.column_stack([X[:, :60], *decoys]), 1
    return Simulation(X, 1 + X @ coef + rng.normal(0, 30 if name == "C" else 10, n), coef)
