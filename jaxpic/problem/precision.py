"""Finds the terms that a run has lost to its collinearity cut-off or to rounding.

A column's *remainder* is its length after regression on the model, as a share of its length about
its mean. A first run is quick: it may work in float32 or on a Gram matrix, and it takes a column
with a remainder below the cut-off for collinear. That is right for a duplicate or a rounded sum,
and wrong for the cube of a calendar year. So `audit` measures those remainders again, in float64
and from the columns themselves. If one is more than rounding it asks for a finer `Precision`, and
`with_enough_precision` repeats the work as a *careful* run: in float64, without Gram matrices, and
with a cut-off below that remainder. What even that cannot resolve is said in a note.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jaxpic.core.numerics import GRAM_PIVOT, GRAM_REACH, SINGLE_REACH
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import Observed
from jaxpic.problem.vectors import (
    DOUBLE,
    SINGLE,
    Standardised,
    adjusted,
    read_standardised,
    rounding_bound,
    squares,
    standardise_response,
)

_BARELY = 1e4  # A remainder below this many times the rounding is barely resolved.
_MOST_SHORT = 100  # Columns with a short remainder that one audit follows up.


@dataclass(frozen=True)
class Precision:
    """How exactly a run works. The default is a first, quick run."""

    careful_cutoff: float | None = None  # the most that a careful run's cut-off may be

    @property
    def is_careful(self) -> bool:
        return self.careful_cutoff is not None

    def cutoff(self, usual: float = GRAM_PIVOT**0.5) -> float:
        """A unit column is collinear in this run if regression on the model leaves at most this."""
        return min(usual, self.careful_cutoff or usual)

    def refined(self, cutoff: float = np.inf) -> "Precision":
        """A careful run, with a cut-off of at most `cutoff` and no higher than in this one."""
        return Precision(min(cutoff, self.careful_cutoff or np.inf))


FIRST_RUN = Precision()


class Audit(NamedTuple):
    """What a second look at the columns has found. The default is that all is well."""

    notes: tuple[str, ...] = ()  # on what no precision would resolve
    finer: Precision | None = None  # if the run should be repeated, the precision to do it with


class _Remainders(NamedTuple):
    """The residuals of some columns after regression on the model."""

    columns: np.ndarray
    vectors: np.ndarray  # (columns, n)
    errors: np.ndarray  # (columns, 2) bounds on their rounding: see `rounding_errors`
    ill_conditioned: np.ndarray  # whether they depend on columns that are barely resolved


class _ExactModel:
    """The independent design `columns` of a model, read afresh and decomposed in float64."""

    def __init__(self, design: Design, columns: np.ndarray, weights: np.ndarray) -> None:
        self._design = design
        self._weights = weights
        self.columns = read_standardised(design, columns, weights)
        q, r = np.linalg.qr(self.columns.values.T)
        self.basis = q.T
        self.inverse_r = solve_triangular(r.T, np.eye(len(r)), lower=True) if len(r) else r.T
        self.remainders = squares(self.inverse_r.T) ** -0.5  # Each column's, beside all the others.

    def residuals(self, vectors: np.ndarray) -> np.ndarray:
        """What the model leaves of them. The second pass removes the rounding of the first."""
        return adjusted(adjusted(vectors, self.basis), self.basis)

    def fit(self, observed: Observed) -> tuple[np.ndarray, bool]:
        """The least-squares residual, or zeros if it is only rounding, and whether y hides a part.

        A fit that looks exact to a first run may hide a term, or a residual, beyond rounding.
        """
        response = standardise_response(observed, self._weights)
        residual = self.residuals(response.values[0])
        slopes = np.abs(self.basis @ response.values[0] @ self.inverse_r)
        rounding = rounding_bound(response.noise[0] + slopes @ self.columns.noise)
        length = np.linalg.norm(residual)
        parts = np.append(slopes * self.remainders, length)
        hides_a_part = length < GRAM_REACH and np.any((rounding < parts) & (parts < GRAM_REACH))
        return residual * (length > rounding), bool(hides_a_part)

    def short_remainders(self, columns: np.ndarray, longest: float) -> _Remainders:
        """Those remainders of other `columns` that are below `longest`, and may not be rounding."""
        others = read_standardised(self._design, columns, self._weights)
        slopes = np.abs(others.values @ self.basis.T @ self.inverse_r)
        vectors = self.residuals(others.values)
        errors = rounding_errors(others) + slopes @ rounding_errors(self.columns)
        # The next power of a variable is a modest combination of the powers before it.
        depends = (slopes > 1e-3) & (slopes.max(axis=1, initial=0, keepdims=True) < 100)
        noise = np.maximum(self.columns.noise, others.noise[:, None])
        barely_resolved = self.remainders < np.minimum(_BARELY * noise, SINGLE_REACH)
        ill_conditioned = (depends.sum(axis=1) > 1) & (depends & barely_resolved).any(axis=1)
        lengths = np.sqrt(squares(vectors))
        short = (lengths < longest) & ((lengths > errors[:, 0]) | ill_conditioned)
        return _Remainders(
            columns=columns[short],
            vectors=vectors[short],
            errors=errors[short],
            ill_conditioned=ill_conditioned[short],
        )


def audit(
    inputs: Inputs,
    model: np.ndarray,
    suspects: np.ndarray,
    precision: Precision,
    cutoff: float,
    reach: float = 0.0,
    residual: np.ndarray | None = None,
) -> Audit:
    """Ask for a careful run if it would do better, or else note what it would not resolve.

    Args:
        model: The independent design columns of a model that the run reached.
        suspects: Design columns that the run may have taken for collinear.
        precision: That of the run.
        cutoff: The one that the run used.
        reach: The least remainder that a first run handles accurately, if that exceeds its cut-off.
        residual: That of a model fitted by iteration. By default it is that of least squares.
    """
    n = inputs.design.shape[0]
    if len(model) + 3 > n:
        return Audit()
    if precision.is_careful:
        reach = 0.0
    weights = inputs.observed.weights
    if weights is None or residual is not None:
        weights = np.ones(n)
    exact = _ExactModel(inputs.design, model, weights)
    if residual is None:
        residual, hides_a_part = exact.fit(inputs.observed)
        if reach and hides_a_part:
            return Audit(finer=precision.refined())
    if np.any((exact.remainders < reach) & (exact.remainders > 2 * exact.columns.noise)):
        return Audit(finer=precision.refined())

    suspects = np.setdiff1d(suspects, model)
    if not len(suspects):
        return Audit()
    short = _first_short_remainders(exact, suspects, longest=max(cutoff, reach))
    first_class = residual.reshape(-1, n)[0]
    lost, wanted = _follow_up(short, first_class, n - 1 - len(model), precision, cutoff)
    if wanted is not None and (not precision.is_careful or wanted < cutoff / 2):
        return Audit(finer=precision.refined(wanted))
    return Audit(notes=(_note(inputs, lost),)) if len(lost) else Audit()


def _first_short_remainders(exact: _ExactModel, columns: np.ndarray, longest: float) -> _Remainders:
    """Read the `columns` a slab at a time, until `_MOST_SHORT` short remainders are found."""
    n = exact.basis.shape[1]
    found: list[_Remainders] = []
    for slab in np.array_split(columns, len(columns) * n // 2**22 + 1):
        if len(slab) and sum(len(part.columns) for part in found) < _MOST_SHORT:
            found.append(exact.short_remainders(slab, longest))
    by_field = zip(*found, strict=True)
    return _Remainders._make(np.concatenate(parts)[:_MOST_SHORT] for parts in by_field)


def rounding_errors(columns: Standardised) -> np.ndarray:
    """Two bounds on the rounding of unit columns, as (columns, 2).

    The first is for their own type, with room for the 15 digits of a text file. The second holds
    even if they have passed through float32 on their way.
    """
    stored = 16 * DOUBLE + np.minimum(32 * columns.noise, columns.noise + 1e-9)
    return np.column_stack([stored, stored + 8 * SINGLE * columns.level])


def _follow_up(
    short: _Remainders, residual: np.ndarray, df: int, precision: Precision, cutoff: float
) -> tuple[np.ndarray, float | None]:
    """The columns that rounding cannot tell from a combination of others, and a cut-off to ask for.

    It adds the columns to the model, the longest remainder first. It asks for a cut-off if one of
    them is more than rounding, or explains y far beyond chance.
    """
    vectors = short.vectors
    errors = short.errors
    lost = short.ill_conditioned.copy()
    waiting = np.ones(len(vectors), bool)
    wanted: list[float] = []
    # Chance gives such an F about once in 2000 times. A careful run takes weaker evidence.
    significant = (4 if precision.is_careful else 12) + 2 * np.log(max(len(vectors), 1))
    while waiting.any():
        lengths = np.sqrt(squares(vectors))
        j = np.argmax(np.where(waiting, lengths, -1))
        waiting[j] = False
        length = lengths[j]
        stored, doubtful = errors[j]
        if length <= stored:
            continue
        lost[j] = False
        direction = vectors[j] / length
        gain = (direction @ residual) ** 2
        explains_y = gain * (df - 1) > significant * (residual @ residual - gain)
        if length > doubtful or explains_y:
            wanted.append(length / 30)
        elif length > cutoff:
            wanted.append(np.inf)  # Float64 is enough, with the cut-off as it is.
        loadings = vectors @ direction
        errors = errors + np.abs(loadings / length)[:, None] * errors[j]
        vectors = vectors - loadings[:, None] * direction
        if length < _BARELY * stored:  # Only an equal column loses all of its remainder.
            lost |= waiting & (np.abs(loadings) > 1e-3 * length) & (squares(vectors) > 1e-38)
        residual = adjusted(residual, direction[None])
        df -= 1
    return short.columns[lost], min(wanted, default=None)


def _note(inputs: Inputs, columns: np.ndarray) -> str:
    """A note on design columns that rounding cannot tell from a combination of others."""
    names = ", ".join(repr(inputs.design.schema.design_name(j)) for j in np.sort(columns)[:5])
    return (
        f"Within the precision of this method and of X's {inputs.design.dtype} values, {names}"
        f"{' and more' * (len(columns) > 5)} cannot be told from a combination of other, nearly "
        "collinear columns, so the model may lack a term. Centre a variable before taking its "
        "powers or products, and compute them in float64."
    )
