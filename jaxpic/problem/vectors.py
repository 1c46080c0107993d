"""Columns as the rows of a NumPy array, in float64: their standardisation and their rank."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxpic.core.design.blocks import is_whole, working_dtype
from jaxpic.core.numerics import epsilon
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import Observed

SINGLE = epsilon(np.float32)
DOUBLE = epsilon(np.float64)


class Standardised(NamedTuple):
    """row = centre + scale * values / sqrt(weights)"""

    values: np.ndarray  # centred, weighted and of length one; zero if the row is constant
    centre: np.ndarray
    scale: np.ndarray
    noise: np.ndarray  # the rounding error of `values`, from the input's type and from float64
    level: np.ndarray  # the input's size over its spread; zero for whole numbers, which are exact


def standardise(values: np.ndarray, weights: np.ndarray) -> Standardised:
    """Centre each row of `values`, weight it and scale it to length one.

    A row is first shifted by its first value and divided by its peak, so that a distant row keeps
    its digits and no square overflows.
    """
    dtype = working_dtype(values.dtype)
    rounding = epsilon(values.dtype) if values.dtype == dtype else 0
    origin = values[:, 0].astype(float)
    sample = values[:, :: max(values.shape[1] // 16, 1)].astype(float)
    with np.errstate(invalid="ignore", over="ignore"):  # The caller checks the scales.
        values = np.subtract(values, origin[:, None], order="C")
        peak = np.maximum(np.maximum(values.max(axis=1), -values.min(axis=1)), np.finfo(float).tiny)
        values /= peak[:, None]
        mean = values @ (weights / weights.sum())
        values -= mean[:, None]
        values *= np.sqrt(weights)
        length = np.sqrt(squares(values))
        centre = origin + peak * mean
        spread = length / np.sqrt(weights.sum())
        rounded = ~is_whole(np, sample, peak, dtype)
        constant = spread <= np.maximum(rounded * rounding * np.abs(centre) / peak, 1e-14)
        level = rounded * (1 + np.abs(centre) / np.where(constant, np.inf, peak * spread))
        values *= np.where(constant, 0, 1 / np.where(constant, 1, length))[:, None]
        return Standardised(
            values=values,
            centre=centre,
            scale=np.where(constant, 1, peak * length),
            noise=DOUBLE + max(rounding, DOUBLE) * level,
            level=level,
        )


def standardise_response(
    observed: Observed, weights: np.ndarray, y: np.ndarray | None = None
) -> Standardised:
    """The response, or `y` in its place, less the offset, as one row."""
    net = observed.y if y is None else y
    if observed.offset is not None:
        net = net - observed.offset
    return standardise(net[None], weights)


def rounding_bound(noise: float) -> float:
    """The longest residual that is only rounding, given the `noise` of y and of the fit."""
    return float(min(32 * noise, 1e-6))


def read_standardised(design: Design, columns: np.ndarray, weights: np.ndarray) -> Standardised:
    return standardise_checked(design, columns, design.read(columns), weights)


def standardise_checked(
    design: Design, columns: np.ndarray, raw: np.ndarray, weights: np.ndarray
) -> Standardised:
    """Standardise `raw`, these `columns` of the `design`. A value that is not finite raises."""
    found = standardise(raw, weights)
    finite = np.isfinite(found.centre + found.scale)
    if not finite.all():
        raise design.not_finite_error(int(columns[~finite].min()))
    return found


def adjusted(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """`vectors` (..., n) less their part along the orthonormal rows of `basis`."""
    return vectors - (vectors @ basis.T) @ basis if len(basis) else vectors


def squares(vectors: np.ndarray) -> np.ndarray:
    """Each row's squared length."""
    return np.einsum("ij,ij->i", vectors, vectors)


def remainders(vectors: np.ndarray, basis: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Each row's squared length after regression on `basis`.

    It comes from the row's `loadings` on the basis, unless that would lose digits to cancellation.
    """
    whole = squares(vectors)
    left = whole - squares(loadings)
    short = left < 1e-6 * whole
    left[short] = squares(adjusted(vectors[short], basis))
    return left


def independent(
    vectors: np.ndarray, cutoff: float, most: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` rows that are not collinear with earlier ones, as positions and a basis.

    A row is collinear if regression on the earlier ones leaves a length of at most `cutoff`.
    """
    if 8 < len(vectors) <= min(most, vectors.shape[1]):
        with suppress(np.linalg.LinAlgError):  # Far quicker, if the rows are far from dependent.
            root = np.linalg.cholesky(vectors @ vectors.T)
            whitener = np.linalg.inv(root)
            if np.abs(whitener).max() < 10:
                return np.arange(len(vectors)), whitener @ vectors
            if np.abs(whitener).max() < min(1e4, 0.1 / max(cutoff, DOUBLE)):
                return independent(whitener @ vectors, 0.0)  # Once more, to remove the rounding.
    if 16 < len(vectors) <= min(most, vectors.shape[1]):  # The halves may be independent.
        half = len(vectors) // 2
        first, known = independent(vectors[:half], cutoff)
        second, more = independent(adjusted(adjusted(vectors[half:], known), known), cutoff)
        return np.append(first, second + half), np.vstack([known, adjusted(more, known)])
    chosen: list[int] = []
    basis = np.zeros((int(min(*vectors.shape, most)), vectors.shape[1]))
    for i, vector in enumerate(vectors):
        known = basis[: len(chosen)]
        if len(chosen) == len(basis):
            break
        for _ in range(2):  # The second pass removes the rounding of the first.
            vector = adjusted(vector, known)
        if vector @ vector > cutoff**2:
            basis[len(chosen)] = vector / np.linalg.norm(vector)
            chosen.append(i)
    return np.array(chosen, int), basis[: len(chosen)]


def first_of_equals(X: np.ndarray, cutoff: float, among: np.ndarray | None = None) -> np.ndarray:
    """False for a row that is a multiple of an earlier one, both being `among` those marked.

    Multiples have equal products with random probes, once they have length one. So the rows are
    sorted by the first probe, and only neighbours that also agree on the second are compared.
    """
    rows = np.flatnonzero(np.ones(len(X), bool) if among is None else among)
    lengths = np.maximum(np.sqrt(squares(X)), 1e-300)
    probes = np.abs(X @ np.random.default_rng(0).normal(size=(X.shape[1], 2))) / lengths[:, None]
    rows = rows[np.argsort(probes[rows, 0])]
    first = np.ones(len(X), bool)
    for run in np.split(rows, np.flatnonzero(np.diff(probes[rows, 0]) > 1e-6) + 1):
        if len(run) < 2:
            continue
        for j in np.sort(run)[:-1]:
            if not first[j]:
                continue
            near = run[(run > j) & (np.abs(probes[run, 1] - probes[j, 1]) < 1e-4)]
            rest = adjusted(X[near] / lengths[near, None], X[j, None] / lengths[j])
            first[near[(squares(rest) <= cutoff**2) & X[near].any(axis=1)]] = False
    return first
