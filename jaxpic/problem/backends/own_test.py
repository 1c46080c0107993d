"""A term's own test, which ignores the search and needs no draws.

Its p-value is the greater of two: that of the ordinary test, and that of all the sign flips of the
term's own products with the residual, by the saddlepoint approximation (Robinson 1982). The first
guards against skewed errors, and the second against unequal variances.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.vectors import adjusted, squares

SMALLEST = 1e-300
_MOST_INFLATION = 100  # of one row's residual
_NOTABLE_INFLATION = 1.3  # Up to here, a term's variance is taken for that of equal variances.
_CLIP = 6  # A column's cells are drawn in to so many times their median distance from its median.


class OwnTest(NamedTuple):
    """A term's test on its own, as if no other had been searched."""

    pvalue: float
    least: float  # No test by sign flips can give it a smaller p-value than this.
    n_rows: float  # the effective number of rows that it rests on


def own_test(fit: Fit, columns: np.ndarray, n_carriers: int) -> OwnTest:
    """Test the term with these design `columns` as the next term of the model `fit`.

    `n_carriers` is the number of rows, or of clusters, in which the term leaves its usual value.
    """
    gain = fit.gain(columns)
    degrees = max(gain.rank, 1) * len(fit.residual)
    ordinary = ordinary_pvalue(fit.chi_square(gain.share))
    if fit.plain is not fit:  # The outliers of y may be this very term's doing.
        plain = ordinary_pvalue(fit.plain.chi_square(fit.plain.gain(columns).share))
        ordinary = min(ordinary, plain)
    direction = gain.direction
    flipped = _flip_test(fit, direction, degrees)
    if (tamed := _without_extremes(fit, direction)) is not None:
        # A few extreme cells leave the flips few patterns, though the other rows may agree too.
        by_the_rest = 10 * _flip_test(fit, tamed, degrees)
        if by_the_rest < flipped:
            flipped = by_the_rest
            direction = tamed
    least = max(flipped, 0.5 ** (n_carriers - 1), SMALLEST)
    leverages = np.sum(direction**2, axis=0)
    n_rows = leverages.sum() ** 2 / max(leverages @ leverages, SMALLEST)
    return OwnTest(max(float(ordinary), least), least, float(n_rows))


def inflation(whole: Fit, columns: np.ndarray) -> float:
    """The sandwich variance of a term of the `whole` model over its usual one, or else one."""
    if whole.is_exact or (whole.has_known_variance and whole.clusters is None):
        return 1.0
    own = whole.own_directions(columns)
    along = whole.fitted @ own
    direction = along @ own.T @ whole.own_basis / max(np.linalg.norm(along), 1e-300)
    sums = whole.flipped_sums(direction)
    dispersion = whole.rss / whole.degrees * whole.df / whole.n
    ratio = float(sums @ sums) / dispersion
    return ratio if ratio > _NOTABLE_INFLATION else 1.0


def ordinary_pvalue(chi_square: np.ndarray | float) -> np.ndarray:
    """The upper tail of the chi-square distribution on one degree of freedom."""
    return special.erfc(np.sqrt(chi_square / 2))


def _flip_test(fit: Fit, direction: np.ndarray, degrees: int) -> float:
    """The p-value of the residual's product with `direction`, among all its sign flips.

    A row that the model fits nearly alone hides its error, and bends the fit of the other rows. So
    it is flipped at the size of its leave-one-out residual, relative to a typical row's.
    """
    left = np.maximum(1 - squares(fit.basis.T), 1e-12)
    sizes = np.clip(fit.df / fit.n / left, 1, _MOST_INFLATION)
    total = float(np.sum(direction * fit.residual))
    return flip_pvalue(fit.flipped_sums(direction * sizes), degrees, total)


def flip_pvalue(products: np.ndarray, degrees: int = 1, total: float | None = None) -> float:
    """The chance that random signs give the `products` a sum as far from zero as the `total`.

    That is their own sum by default. If they lie along a direction that was chosen among several,
    `degrees` counts those.
    """
    length = max(float(np.linalg.norm(products)), SMALLEST)
    total = float((products.sum() if total is None else total) / length)
    products = products / length
    if total < 0.1:
        return 1.0
    sizes = np.abs(products[products != 0])
    least = 0.5 ** (len(sizes) - 1)  # Only the two patterns without a minus may reach it.
    deviate = -special.ndtri(max(least, SMALLEST) / 2)
    if total < sizes.sum() - 1e-9:
        deviate = min(deviate, _saddlepoint_deviate(sizes, total))
    return float(special.chdtrc(degrees, deviate**2))


def _saddlepoint_deviate(sizes: np.ndarray, total: float) -> float:
    """The normal deviate for the chance that the `sizes`, with random signs, reach the `total`."""
    tilt = total
    for _ in range(60):  # The mean is concave in the tilt, so Newton's method climbs to the root.
        means = np.tanh(tilt * sizes)
        variance = max(sizes**2 @ (1 - means**2), SMALLEST)
        step = (total - sizes @ means) / variance
        if step < 1e-6 * tilt:
            break
        tilt += step
    cumulant = np.sum(np.logaddexp(tilt * sizes, -tilt * sizes) - np.log(2))
    root = np.sqrt(2 * max(tilt * total - cumulant, 1e-6))
    # The correction is negative only where a few large products make the sum lumpy.
    return float(max(root + np.log(tilt * np.sqrt(variance) / root) / root, 0.5 * root))


def _without_extremes(fit: Fit, direction: np.ndarray) -> np.ndarray | None:
    """The `direction` with its extreme cells drawn in. None if they hold under half of it."""
    centred = direction - np.median(direction, axis=1, keepdims=True)
    limit = _CLIP * np.median(np.abs(centred))
    tamed = np.clip(centred, -limit, limit)
    if not 1e-12 < np.sum(tamed**2) < 0.5 * np.sum(centred**2):
        return None
    return adjusted(tamed, fit.basis)
