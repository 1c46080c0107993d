"""New values for each input, as they might have been given the other inputs.

A row takes them from *donors*: rows in which the input has about the same prediction. A label, or a
number with few values, is copied. Any other number is the row's own prediction plus the donor's
residual (Schenker and Taylor 1996). So a spread that grows with the mean is kept, and so is the tie
between the columns of a group. No value leaves the range that its column has.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.shapes import bends
from jaxpic.methods.importance.conditional import predict_inputs

_FEW_VALUES = 10
_WIDER = 4  # A shifted value may come from so many times as far, since the shift corrects for that.
_MOST_COLUMNS = 3000  # of the design, whose products are held as a matrix


class Redraw(NamedTuple):
    """One input's new values."""

    columns: np.ndarray  # of X
    donors: np.ndarray  # (redraws, n)
    values: np.ndarray  # (columns, redraws, n), with a factor's as its level numbers
    is_copied: np.ndarray  # (columns,) whether the values are exactly the donors'


@dataclass(frozen=True)
class Redrawer:
    """What redraws are made from. The arrays have a row for each column of X."""

    values: np.ndarray  # (columns, n), with NaN where one is missing
    is_copied: np.ndarray
    predictions: list[np.ndarray]  # (k, n) of the column's standardised design columns
    scales: np.ndarray  # the standard deviations

    @classmethod
    def of(cls, inputs: Inputs, units: np.ndarray, rng: np.random.Generator) -> "Redrawer":
        design = replace(inputs.design, impute=True)
        schema = design.schema
        if design.shape[1] > _MOST_COLUMNS:
            raise ValueError(
                f"X has {design.shape[1]:,} columns and dummies, and importance takes "
                f"{_MOST_COLUMNS:,}. Apply it to fewer features, or screen them with discover."
            )
        values = design.raw(np.arange(schema.n_columns)).astype(float)
        if np.isinf(values).any():
            raise design.not_finite_error()
        is_copied = np.sum(np.diff(np.sort(values), axis=1) > 0, axis=1) < _FEW_VALUES
        is_copied[list(schema.levels)] = True
        plain, scales = _standardised(design.read(np.arange(design.shape[1])).astype(float))
        firsts = np.searchsorted(schema.owners, np.arange(schema.n_columns))
        # The further predictors are a bend of each number, and whether a value is missing.
        numbers = plain[firsts[~is_copied], None]
        knots = np.moveaxis(np.quantile(numbers[:, 0], [0.1, 0.5, 0.9], axis=1), 0, -1)
        knots = np.where(np.diff(knots).min(axis=1, keepdims=True) > 0.01, knots, [-1, 0, 1])
        gapped = np.flatnonzero(np.isnan(values).any(axis=1))
        further = np.vstack([bends(numbers, knots[..., None])[:, 0], np.isnan(values[gapped])])
        owners = np.concatenate([schema.owners, np.flatnonzero(~is_copied), gapped])
        codes = inputs.terms.codes
        owners = owners if codes is None else codes[owners]
        found = predict_inputs(plain.T, _standardised(further)[0].T, owners, units, rng)
        return cls(values, is_copied, np.split(found.T, firsts[1:]), scales[firsts])

    def redraw(self, columns: np.ndarray, count: int, rng: np.random.Generator) -> Redraw:
        """So many new values for each row, of the input that consists of these `columns`."""
        is_copied = self.is_copied[columns]
        predictions = np.vstack([self.predictions[j] for j in columns])
        if len(columns) == 1 and not is_copied[0]:
            residuals = self.values[columns[0]] - predictions[0] * self.scales[columns[0]]
            donors = _spread_donors(predictions[0], residuals, count, rng)
        else:
            donors = _nearest_donors(predictions, count, rng)
        redrawn = self.values[columns].take(donors, axis=1)
        for i in np.flatnonzero(~is_copied):
            own = self.values[columns[i]]
            predicted = self.predictions[columns[i]][0] * self.scales[columns[i]]
            shifted = redrawn[i] + (predicted - predicted.take(donors))
            shifted = shifted.clip(np.nanmin(own), np.nanmax(own))
            redrawn[i] = shifted if np.any(np.abs(own - np.rint(own)) > 0) else np.rint(shifted)
        return Redraw(columns, donors, redrawn, is_copied)


def _standardised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row with a mean of zero and a variance of one, or else zero, and what it was divided by."""
    centred = values - values[:, :1]
    peaks = np.maximum(np.abs(centred).max(axis=1, keepdims=True), 1e-300)
    centred /= peaks
    centred -= centred.mean(axis=1, keepdims=True)
    spreads = np.maximum(centred.std(axis=1, keepdims=True), 1e-300)
    return centred / spreads, (spreads * peaks)[:, 0]


def _spread_donors(
    predictions: np.ndarray, residuals: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Donors (count, n) from the row's band of like predictions, evenly spread by their residuals.

    So few redraws do as well as many random ones. A row may be its own donor, as any other is.
    """
    n = len(predictions)
    order = np.lexsort([rng.random(n), predictions])
    bands = np.empty(n, int)
    bands[order] = np.arange(n) * max(n // (_WIDER * count), 1) // n
    sizes = np.bincount(bands)
    starts = sizes.cumsum() - sizes
    by_residual = np.lexsort([residuals, bands])
    shares = (rng.random(n) + np.arange(count)[:, None]) / count
    return by_residual.take(starts[bands] + (shares * sizes[bands]).astype(int), mode="clip")


def _nearest_donors(predictions: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Donors (count, n): the other rows whose `predictions` (k, n) are nearest. Ties go by chance."""
    from scipy.spatial import KDTree  # Its import is slow, and nothing else needs it.

    centred = predictions - predictions.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(centred @ centred.T)[1][:, -4:]  # More would leave no row near another.
    points = np.column_stack([centred.T @ axes, 1e-6 * rng.random(centred.shape[1])])
    return KDTree(points).query(points, k=range(2, count + 2))[1].T
