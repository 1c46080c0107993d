"""A few huge values in a column, such as a missing-value code, for models fitted by iteration.

Beside a value of 1e10 the rest of a standardised column is all but lost, and Newton's method
stalls. But the exact size of such a value does not matter to the fit. If it agrees with the slope
that the other rows suggest, its row is fitted perfectly, as it would be with a value that is merely
large. If it disagrees, it forces the slope to nearly zero, and only the product of the two counts.

So the path runs on columns whose huge values are moved towards the median. Each model is then
converted back to the true values, and its deviance on them shows whether that changed the fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpic.core.design.blocks import has_extremes, working_dtype
from jaxpic.core.families.model import Model
from jaxpic.core.kernels import kernel
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import Observed
from jaxpic.inputs.types import ArrayLike
from jaxpic.results.records import Equation, as_tuples

# In typical distances from the column's median:
_NEWTON_TOP = 1e6  # The farthest value is moved here, if it was ten times as far.
_LOSS_TOP = 1e5  # The same for a model whose deviance is no sum over rows.
_NEAR = 1e3  # Values up to here are not moved. Beyond ten times this, float32 is too coarse.


@kernel(0)
def deviance_at(
    model: Model, eta: ArrayLike, y: ArrayLike, weights: ArrayLike | None, nuisance: ArrayLike
) -> Array:
    return model.deviance(eta, model.bind(y, nuisance), weights)


class Shrinkage(NamedTuple):
    """A value's distance from `centre` is multiplied by `factor`, but is not taken below `near`."""

    centre: float
    near: float
    factor: float


@dataclass(frozen=True)
class Clipped(Design):
    """A design that reads some of its columns with their huge values drawn in."""

    shrinkages: dict[int, Shrinkage] = field(default_factory=dict)

    def read(self, columns: np.ndarray) -> np.ndarray:
        values = super().read(columns).astype(float)
        for i in np.flatnonzero(np.isin(columns, list(self.shrinkages))):
            centre, near, factor = self.shrinkages[columns[i]]
            offsets = values[i] - centre
            drawn_in = centre + np.sign(offsets) * np.maximum(np.abs(offsets) * factor, near)
            values[i] = np.where(np.abs(offsets) > near, drawn_in, values[i])
        return values

    def restore(self, model: Model, inputs: Inputs, equation: Equation) -> Equation:
        """A model of this design, with the slopes that suit the true values and its deviance there.

        A slope stays if the huge rows are fitted perfectly, and shrinks as the values grow if not.
        """
        places = [i for i, j in enumerate(equation.columns) if j in self.shrinkages]
        if not places:
            return equation
        true_values = inputs.design.read(np.array(equation.columns))

        def ordinary_effect(place: int) -> float:
            """How far the column's slope moves a row that is not huge."""
            near = self.shrinkages[equation.columns[place]].near
            return np.abs(equation.slopes[place]).max() * near

        places.sort(key=ordinary_effect)  # The first are the likeliest to need shrinking.
        trials = [self._shrunk(equation, places[:count]) for count in range(len(places) + 1)]
        trials.append(self._pinned(equation, places, true_values))
        trials = [_evaluated(model, inputs.observed, trial, true_values) for trial in trials]
        best = min(trials, key=lambda trial: trial.deviance)
        share = best.deviance / equation.deviance if equation.deviance else 1
        return replace(best, explained=1 - (1 - equation.explained) * share)

    def _shrunk(self, equation: Equation, places: list[int]) -> Equation:
        """Shrink the slopes at these `places` as much as their columns' huge values were shrunk."""
        slopes = np.array(equation.slopes)
        intercept = np.array(equation.intercept)
        for i in places:
            shrinkage = self.shrinkages[equation.columns[i]]
            intercept += slopes[i] * (1 - shrinkage.factor) * shrinkage.centre
            slopes[i] *= shrinkage.factor
        return replace(equation, slopes=as_tuples(slopes), intercept=as_tuples(intercept))

    def _pinned(self, equation: Equation, places: list[int], true_values: np.ndarray) -> Equation:
        """Change those slopes as little as restores the moderate predictions of huge rows."""
        slopes = np.array(equation.slopes)
        clipped = self.read(np.array(equation.columns))
        sizes = np.abs(np.atleast_2d(_predictor(equation, clipped))).max(axis=0)
        rows = np.any(clipped != true_values, axis=0) & (sizes < 100 * (1 + np.median(sizes)))
        shortfalls = (clipped - true_values)[:, rows].T @ slopes
        slopes[places] += np.linalg.lstsq(true_values[places][:, rows].T, shortfalls)[0]
        return replace(equation, slopes=as_tuples(slopes))

    @property
    def notes(self) -> tuple[str, ...]:
        names = [repr(self.schema.design_name(j)) for j in self.shrinkages]
        return (
            *super().notes,
            f"A few values in {', '.join(names[:5])}{' and more' * (len(names) > 5)} lie over a "
            "million times as far from the median as is typical. Check that they are not codes "
            "for missing values.",
        )

    def doubts(self, model: Model, inputs: Inputs, equations: list[Equation]) -> tuple[str, ...]:
        """A note, if one of the `equations` has another deviance on the true values."""
        restored = [self.restore(model, inputs, equation).deviance for equation in equations]
        fitted = [equation.deviance for equation in equations]
        if np.allclose(restored, fitted, rtol=1e-4, atol=0.01):
            return ()
        return (
            "Some fits did not converge because of a few huge values in X, so the selection and "
            "the coefficients may be wrong. Remove those rows, or transform their columns.",
        )


def _evaluated(
    model: Model, observed: Observed, equation: Equation, values: np.ndarray
) -> Equation:
    """The `equation` with its deviance on these `values` of its columns."""
    eta = _predictor(equation, values)
    if observed.offset is not None:
        eta = eta + observed.offset
    y = observed.y.astype(float)
    found = deviance_at(model, eta, y, observed.weights, np.array(equation.nuisance))
    deviance = float(np.nan_to_num(np.asarray(found), nan=np.inf, posinf=np.inf))
    return replace(equation, deviance=deviance)


def _predictor(equation: Equation, values: np.ndarray) -> np.ndarray:
    return (values.T @ np.array(equation.slopes) + equation.intercept).T


def is_too_wide_for_float32(design: Design) -> bool:
    """Whether a column has values so far out that float32 loses the rest. It reads all of X."""
    return any(np.isfinite(column).all() for _, column in _extreme_columns(design, 10 * _NEAR))


def _extreme_columns(design: Design, distance: float) -> Iterator[tuple[int, np.ndarray]]:
    """The position and the values of each column that may have a value this far from the rest."""
    n, p = design.shape
    columns = np.arange(p)
    source = design.source
    holds_genotypes = source is not None and source.kind == "genotypes"
    if holds_genotypes or design.dtype.itemsize == 1:  # Only columns beside a source can be wider.
        columns = columns[design.schema.owners >= (source.shape[1] if source else p)]
    for slab in np.array_split(columns, len(columns) * n // 2**18 + 1):
        values = design.read(slab)
        values = values.astype(working_dtype(values.dtype), copy=False)
        with np.errstate(invalid="ignore", over="ignore"):  # Values not finite are reported later.
            marked = has_extremes(np, values, distance)
        yield from zip(slab[marked].tolist(), values[marked].astype(float), strict=True)


def clip_huge_values(model: Model, design: Design) -> Design:
    """The `design`, or a `Clipped` one if it needs that. This takes a pass over X."""
    top = _NEWTON_TOP if model.sums_over_rows else _LOSS_TOP
    found: dict[int, Shrinkage] = {}
    for j, column in _extreme_columns(design, top):
        if not np.isfinite(column).all():  # It is reported when the column is read.
            continue
        centre = np.median(column)
        distances = np.abs(column - centre)
        typical = np.median(distances[distances > 0])
        peak = distances.max()
        are_few = np.mean(distances > _NEAR * typical) <= 0.25
        if peak > 10 * top * typical and are_few:
            found[j] = Shrinkage(centre=centre, near=_NEAR * typical, factor=top * typical / peak)
    if not found:
        return design
    # Columns share one factor where they can, so a row of several huge values keeps its direction.
    common = min(own.factor for own in found.values())
    shrinkages = {
        j: own._replace(factor=max(common, own.factor * 10 * _NEAR / top))
        for j, own in found.items()
    }
    unchanged = {each.name: getattr(design, each.name) for each in fields(design)}
    return Clipped(**unchanged, shrinkages=shrinkages)
