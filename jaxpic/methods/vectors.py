"""Columns as the rows of a NumPy array, in float64: their standardisation and their rank."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxpic.core.design.blocks import working_dtype
from jaxpic.core.numerics import epsilon
from jaxpic.core.subsets.sweep import PIVOT
from jaxpic.inputs.design import Design


class Standardised(NamedTuple):
    """row = centre + scale * values / sqrt(weights)"""

    values: np.ndarray  # centred, weighted and of length one; zero if the row is constant
    centre: np.ndarray
    scale: np.ndarray


def standardise(values: np.ndarray, weights: np.ndarray) -> Standardised:
    rounding = epsilon(values.dtype) if values.dtype == working_dtype(values.dtype) else 0
    origin = values[:, 0].astype(float)
    shares = weights / weights.sum()
    with np.errstate(invalid="ignore", over="ignore"):  # The caller checks the scales.
        values = np.subtract(values, origin[:, None], order="C")
        peak = np.maximum(np.maximum(values.max(axis=1), -values.min(axis=1)), np.finfo(float).tiny)
        values /= peak[:, None]
        values -= (mean := values @ shares)[:, None]
        values *= np.sqrt(weights)
        length = np.sqrt(squares(values))
        centre = origin + peak * mean
        spread = length / np.sqrt(weights.sum())
        constant = spread <= np.maximum(rounding * np.abs(centre) / peak, 1e-14)
        values *= np.where(constant, 0, 1 / np.where(constant, 1, length))[:, None]
        return Standardised(values, centre, np.where(constant, 1, peak * length))


def read_standardised(design: Design, columns: np.ndarray, weights: np.ndarray) -> Standardised:
    return standardise_checked(design, columns, design.read(columns), weights)


def standardise_checked(
    design: Design, columns: np.ndarray, raw: np.ndarray, weights: np.ndarray
) -> Standardised:
    """`raw` holds these `columns` of the `design`, which names a value that is not finite."""
    found = standardise(raw, weights)
    if not (finite := np.isfinite(found.centre + found.scale)).all():
        raise design.not_finite_error(int(columns[~finite].min()))
    return found


def adjusted(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """`vectors` (..., n) less their part along the orthonormal rows of `basis`."""
    return vectors - (vectors @ basis.T) @ basis if len(basis) else vectors


def squares(vectors: np.ndarray) -> np.ndarray:
    """Each row's squared length."""
    return np.einsum("ij,ij->i", vectors, vectors)


def independent(vectors: np.ndarray, most: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` rows that add to those before them: their positions, and a basis."""
    if 8 < len(vectors) <= min(most, vectors.shape[1]):
        with suppress(np.linalg.LinAlgError):  # Far quicker, if the rows are far from dependent.
            root = np.linalg.cholesky(vectors @ vectors.T)
            if np.abs(whitener := np.linalg.inv(root)).max() < 10:
                return np.arange(len(vectors)), whitener @ vectors
    chosen = list[int]()
    basis = np.zeros((int(min(*vectors.shape, most)), vectors.shape[1]))
    for i, vector in enumerate(vectors):
        known = basis[: len(chosen)]
        if len(chosen) == len(basis):
            break
        for _ in range(2):
            vector = adjusted(vector, known)
        if vector @ vector > PIVOT:
            basis[len(chosen)] = vector / np.linalg.norm(vector)
            chosen.append(i)
    return np.array(chosen, int), basis[: len(chosen)]


def first_of_equals(X: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
    """False for a row that is a multiple of an earlier one, both being `among` those marked."""
    rows = np.flatnonzero(np.ones(len(X), bool) if among is None else among)
    lengths = np.maximum(np.sqrt(squares(X)), 1e-300)
    probes = np.abs(X @ np.random.default_rng(0).normal(size=(X.shape[1], 2))) / lengths[:, None]
    rows = rows[np.argsort(probes[rows, 0])]
    first = np.ones(len(X), bool)
    for run in np.split(rows, np.flatnonzero(np.diff(probes[rows, 0]) > 1e-6) + 1):
        for j in np.sort(run)[:-1] if len(run) > 1 else ():
            near = run[(run > j) & (np.abs(probes[run, 1] - probes[j, 1]) < 1e-4) & first[j]]
            first[near[1 - (X[near] @ X[j] / lengths[near] / lengths[j]) ** 2 <= PIVOT]] = False
    return first
