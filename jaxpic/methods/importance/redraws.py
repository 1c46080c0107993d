"""New values for each input, as they might have been given the other inputs.

A row takes them from other rows, its *donors*. A label, or a number with few values, is copied from
a donor of the level that its logistic model draws. For any other number, the donors are rows in
which it is predicted alike, and the new value is the row's own prediction plus the donor's
residual (Schenker and Taylor 1996). So a spread that grows with the mean is kept, and so is the tie
between the columns of a group. No value leaves the range that its column has.

A number may also be in a *state*: missing, or at one value that many rows share, such as zero. The
state is then drawn first, as a label would be.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.shapes import bends
from jaxpic.methods.importance.conditional import chances_of_levels, predict_inputs

_FEW_VALUES = 10
_COMMON = 0.1  # The share of the rows from which one value is a state.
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
    states: np.ndarray  # (columns, n) 1 for a missing number, 2 for its common value, or else 0
    predictions: list[np.ndarray]  # (k, n) of its standardised design columns, and then its states
    scales: np.ndarray  # the standard deviations
    predictors: np.ndarray  # (predictors, n) standardised
    chosen: list[np.ndarray]  # (k, predictors) which of those predict each of these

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
        numbers = np.flatnonzero(~is_copied)
        states = np.zeros(values.shape, np.int8)
        for j in numbers:
            states[j] = _states(values[j])
        stated, kinds = np.nonzero(np.any(states[:, None] == np.array([[1], [2]]), axis=2))
        targets = np.vstack([plain, _standardised(1.0 * (states[stated] == 1 + kinds[:, None]))[0]])
        curves = _standardised(_bends(plain[firsts[numbers]]))[0]
        owners = np.concatenate([schema.owners, stated])
        terms = np.arange(schema.n_columns) if inputs.terms.codes is None else inputs.terms.codes
        found, is_chosen = predict_inputs(
            targets.T, curves.T, terms[np.append(owners, numbers)], units, rng
        )
        return cls(
            values=values,
            is_copied=is_copied,
            states=states,
            predictions=[found.T[owners == j] for j in range(schema.n_columns)],
            scales=scales[firsts],
            predictors=np.vstack([targets, curves]),
            chosen=[is_chosen.T[owners == j] for j in range(schema.n_columns)],
        )

    def redraw(self, columns: np.ndarray, count: int, rng: np.random.Generator) -> Redraw:
        """So many new values for each row, of the input that consists of these `columns`."""
        is_copied = self.is_copied[columns]
        donors = self._donors(columns, _even_shares(count, self.values.shape[1], rng), rng)
        redrawn = self.values[columns].take(donors, axis=1)
        for i in np.flatnonzero(~is_copied):
            is_plain = self.states[columns[i]] == 0
            own = self.values[columns[i], is_plain]
            predicted = self._predicted(columns[i])
            shifted = (redrawn[i] + (predicted - predicted.take(donors))).clip(own.min(), own.max())
            shifted = np.rint(shifted) if np.all(own == np.rint(own)) else shifted
            redrawn[i] = np.where(is_plain.take(donors), shifted, redrawn[i])
        return Redraw(columns, donors, redrawn, is_copied)

    def _predicted(self, column: int) -> np.ndarray:
        """A number's predictions in its own units, up to a constant."""
        return self.predictions[column][0] * self.scales[column]

    def _donors(
        self, columns: np.ndarray, shares: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        first = columns[0]
        if self.is_copied[columns].all():
            known = np.nan_to_num(self.values[columns], nan=np.inf)
            if np.unique(known, axis=1).shape[1] <= _MOST_LEVELS:
                return self._donors_by_level(columns, known, shares)[0]
        residuals = self.values[first] - (0 if self.is_copied[first] else self._predicted(first))
        if len(columns) > 1 or self.is_copied[first]:
            predictions = np.vstack([self.predictions[j] for j in columns])
            return _nearest_donors(predictions, residuals, shares, rng)
        is_plain = self.states[first] == 0
        in_bands = partial(_donors_in_bands, self.predictions[first][0], residuals, is_plain)
        if is_plain.all():
            return in_bands(shares, rng)
        by_state, within = self._donors_by_level(columns, self.states[columns], shares)
        return np.where(is_plain[by_state], in_bands(within, rng), by_state)

    def _donors_by_level(
        self, columns: np.ndarray, known: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the `known` values (k, n) as one label. Also return the `shares` within a level."""
        _, examples, levels = np.unique(known, return_index=True, return_inverse=True, axis=1)
        is_chosen = np.vstack([self.chosen[j] for j in columns]).any(axis=0)
        predictors = np.vstack(
            [*(self.predictions[j] for j in columns), self.predictors[is_chosen]]
        )
        chances = chances_of_levels(levels.ravel(), predictors.T)
        ends = chances.cumsum(axis=1)
        drawn = np.sum(shares[..., None] >= ends[:, :-1], axis=2)
        rows = np.arange(len(chances))
        within = 1 - (ends[rows, drawn] - shares) / np.maximum(chances[rows, drawn], 1e-300)
        return examples[drawn], within.clip(0, 1 - 1e-9)


def _states(values: np.ndarray) -> np.ndarray:
    is_missing = np.isnan(values)
    distinct, counts = np.unique(values[~is_missing], return_counts=True)
    # A whole number's mode is no state, unless it stands well above the other values.
    is_state = counts.max() >= max(_COMMON * len(values), 3 * np.sort(counts)[-2])
    return is_missing + 2 * (is_state & (values == distinct[counts.argmax()]))


def _bends(numbers: np.ndarray) -> np.ndarray:
    """For each of these standardised rows, the bend of a spline with three knots."""
    if not len(numbers):
        return numbers
    knots = np.quantile(numbers, [0.1, 0.5, 0.9], axis=1).T
    knots = np.where(np.diff(knots).min(axis=1, keepdims=True) > 0.01, knots, [-1, 0, 1])
    return bends(numbers[:, None], knots[..., None])[:, 0]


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
    predictions: np.ndarray,
    residuals: np.ndarray,
    may_give: np.ndarray,
    shares: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Band the rows that `may_give` by their `predictions`, and rank each band by `residuals`."""
    order = np.argsort(predictions + 1e-9 * rng.random(len(predictions)))
    size = int(may_give.sum())
    n_bands = max(size // _BAND, 1)
    bands = np.empty(len(order), np.int64)
    bands[order] = np.maximum(may_give[order].cumsum() - 1, 0) * n_bands // size
    starts = -(-np.arange(n_bands + 1) * size // n_bands)
    givers = np.flatnonzero(may_give)
    givers = givers[np.argsort(residuals[givers])]
    ranked = givers[np.argsort(bands[givers] * size + np.arange(size))]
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
