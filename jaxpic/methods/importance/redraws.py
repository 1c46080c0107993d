"""New values for each input, as they might have been given the other inputs.

A row takes them from other rows, its *donors*. A label, or a number with few values, is copied from
a donor of the level that its logistic model draws. For any other number, the donors are rows in
which it is predicted alike, and the new value is the row's own prediction plus the donor's
residual (Schenker and Taylor 1996). So a spread that grows with the mean is kept, and so is the tie
between the columns of a group. No value leaves the range that its column has.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.shapes import bends
from jaxpic.methods.importance.conditional import chances_of_levels, predict_inputs

_FEW_VALUES = 10
_MOST_LEVELS = 32  # for a logistic model. An input with more is copied from the nearest rows.
_NEAREST = 12  # The rows from which the values of a group may be taken.
_BAND = 48  # Those for a single number. The shift corrects for their distance.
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
    predictors: np.ndarray  # (predictors, n) standardised
    chosen: list[np.ndarray]  # (k, predictors) which of those predict each of its design columns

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
        further = _standardised(further)[0]
        found, is_chosen = predict_inputs(plain.T, further.T, owners, units, rng)
        return cls(
            values=values,
            is_copied=is_copied,
            predictions=np.split(found.T, firsts[1:]),
            scales=scales[firsts],
            predictors=np.vstack([plain, further]),
            chosen=np.split(is_chosen.T, firsts[1:]),
        )

    def redraw(self, columns: np.ndarray, count: int, rng: np.random.Generator) -> Redraw:
        """So many new values for each row, of the input that consists of these `columns`."""
        is_copied = self.is_copied[columns]
        donors = self._donors(columns, _even_shares(count, self.values.shape[1], rng), rng)
        redrawn = self.values[columns].take(donors, axis=1)
        for i in np.flatnonzero(~is_copied):
            own = self.values[columns[i]]
            predicted = self.predictions[columns[i]][0] * self.scales[columns[i]]
            shifted = redrawn[i] + (predicted - predicted.take(donors))
            shifted = shifted.clip(np.nanmin(own), np.nanmax(own))
            redrawn[i] = shifted if np.any(np.abs(own - np.rint(own)) > 0) else np.rint(shifted)
        return Redraw(columns, donors, redrawn, is_copied)

    def _donors(
        self, columns: np.ndarray, shares: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        predictions = np.vstack([self.predictions[j] for j in columns])
        if self.is_copied[columns].all():
            known = np.nan_to_num(self.values[columns], nan=np.inf)
            _, examples, levels = np.unique(known, return_index=True, return_inverse=True, axis=1)
            if len(examples) <= _MOST_LEVELS:
                is_chosen = np.vstack([self.chosen[j] for j in columns]).any(axis=0)
                predictors = np.vstack([predictions, self.predictors[is_chosen]])
                below = chances_of_levels(levels.ravel(), predictors.T).cumsum(axis=1)[:, :-1]
                return examples[np.sum(shares[..., None] >= below, axis=2)]
        residuals = self.values[columns[0]]
        if not self.is_copied[columns[0]]:
            residuals = residuals - predictions[0] * self.scales[columns[0]]
            if len(columns) == 1:
                return _donors_in_bands(predictions[0], residuals, shares, rng)
        return _nearest_donors(predictions, residuals, shares, rng)


def _standardised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row centred and of variance one, or else zero, and what it was divided by."""
    centred = values - values[:, :1]
    peaks = np.maximum(np.abs(centred).max(axis=1, keepdims=True), 1e-300)
    centred /= peaks
    centred -= centred.mean(axis=1, keepdims=True)
    spreads = np.maximum(centred.std(axis=1, keepdims=True), 1e-300)
    return centred / spreads, (spreads * peaks)[:, 0]


def _even_shares(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Quantiles (count, n) that are each uniform on a stratum, and mirror each other in pairs.

    A row's donors stand at these among its candidates. So a few do as well as dozens at random.
    """
    lower = (rng.random((-(-count // 2), n)) + np.arange(-(-count // 2))[:, None]) / count
    return np.vstack([lower, 1 - lower[: count // 2]]).clip(0, 1 - 1e-9)


def _donors_in_bands(
    predictions: np.ndarray, residuals: np.ndarray, shares: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Cut the rows into bands by their `predictions`, and rank each band by its `residuals`."""
    n = len(predictions)
    n_bands = max(n // _BAND, 1)
    order = np.argsort(predictions + 1e-9 * rng.random(n))
    bands = np.empty(n, np.int32)
    bands[order] = np.arange(n) * n_bands // n
    starts = -(-np.arange(n_bands + 1) * n // n_bands)
    ranks = np.empty(n, np.int64)
    ranks[np.argsort(residuals)] = np.arange(n)
    ranked = np.argsort(bands * np.int64(n) + ranks)
    return ranked.take(starts[bands] + (shares * np.diff(starts)[bands]).astype(int))


def _nearest_donors(
    predictions: np.ndarray, residuals: np.ndarray, shares: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Rank the other rows with the nearest `predictions` (k, n). Ties go by chance."""
    from scipy.spatial import KDTree  # Its import is slow, and nothing else needs it.

    centred = predictions - predictions.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(centred @ centred.T)[1][:, -4:]  # More would leave no row near another.
    points = np.column_stack([centred.T @ axes, 1e-6 * rng.random(centred.shape[1])])
    nearest = KDTree(points).query(points, k=range(2, _NEAREST + 2))[1].T
    ranked = np.take_along_axis(nearest, np.argsort(residuals[nearest], axis=0), axis=0)
    return np.take_along_axis(ranked, (shares * _NEAREST).astype(int), axis=0)
