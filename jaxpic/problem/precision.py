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
    design, observed = inputs.design, inputs.observed
    n, reach = design.shape[0], 0.0 if precision.is_careful else reach
    if len(model) + 3 > n:
        return Audit()
    weighted = residual is None and observed.weights is not None
    weights = np.asarray(observed.weights) if weighted else np.ones(n)
    held = read_standardised(design, model, weights)
    noise = held.noise
    basis, triangle = (part.T for part in np.linalg.qr(held.values.T))
    inverse_r = (
        solve_triangular(triangle, np.eye(len(model)), lower=True) if len(model) else triangle
    )
    own = squares(inverse_r.T) ** -0.5  # Each column's remainder beside all the others.
    if residual is None:
        response = standardise_response(observed, weights)
        residual = adjusted(adjusted(response.values[0], basis), basis)
        slopes = basis @ response.values[0] @ inverse_r
        rounding = rounding_bound(response.noise[0] + np.abs(slopes) @ noise)
        length = np.linalg.norm(residual)
        # A fit that looks exact may still hide a term, or a residual, that is more than rounding.
        parts = np.append(np.abs(slopes) * own, length)
        if reach and length < GRAM_REACH and np.any((rounding < parts) & (parts < GRAM_REACH)):
            return Audit(finer=precision.refined())
        residual = residual * (length > rounding)
    residual = residual.reshape(-1, n)[0]
    if np.any((own < reach) & (own > 2 * noise)):
        return Audit(finer=precision.refined())

    def measure(columns: np.ndarray) -> _Remainders:
        theirs = read_standardised(design, columns, weights)
        sizes = np.abs(theirs.values @ basis.T @ inverse_r)
        vectors = adjusted(adjusted(theirs.values, basis), basis)
        errors = rounding_errors(theirs) + sizes @ rounding_errors(held)
        # The next power of a variable is a modest combination of the powers before it.
        depends = (sizes > 1e-3) & (sizes.max(axis=1, initial=0, keepdims=True) < 100)
        barely = own < np.minimum(_BARELY * np.maximum(noise, theirs.noise[:, None]), SINGLE_REACH)
        found = columns, vectors, errors, (depends.sum(axis=1) > 1) & (depends & barely).any(axis=1)
        lengths = np.sqrt(squares(vectors))
        short = (lengths < max(cutoff, reach)) & ((lengths > errors[:, 0]) | found[-1])
        return _Remainders._make(part[short] for part in found)

    suspects = np.setdiff1d(suspects, model)
    slabs = np.array_split(suspects, len(suspects) * n // 2**22 + 1)
    found = list[_Remainders]()
    for slab in slabs:
        if len(slab) and sum(len(part.columns) for part in found) < _MOST_SHORT:
            found.append(measure(slab))
    if not found:
        return Audit()
    short = _Remainders._make(np.concatenate(f)[:_MOST_SHORT] for f in zip(*found, strict=True))
    lost, wanted = _follow_up(short, residual, n - 1 - len(model), precision, cutoff)
    if wanted is not None and (not precision.is_careful or wanted < cutoff / 2):
        return Audit(finer=precision.refined(wanted))
    return Audit(notes=(_note(inputs, lost),)) if len(lost) else Audit()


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
    columns, vectors, errors, ill_conditioned = short
    waiting, finer = np.ones(len(columns), bool), list[float]()
    lost = ill_conditioned.copy()
    # Chance gives such an F about once in 2000 times. A careful run takes weaker evidence.
    significant = (4 if precision.is_careful else 12) + 2 * np.log(max(len(columns), 1))
    while waiting.any():
        lengths = np.sqrt(squares(vectors))
        j = np.argmax(np.where(waiting, lengths, -1))
        waiting[j], (stored, doubtful) = False, errors[j]
        if lengths[j] <= stored:
            continue
        lost[j], direction = False, vectors[j] / lengths[j]
        gain = (direction @ residual) ** 2
        if lengths[j] > min(doubtful, cutoff):
            finer.append(lengths[j] / 30 if lengths[j] > doubtful else np.inf)
        if gain * (df - 1) > significant * (residual @ residual - gain):
            finer.append(lengths[j] / 30)
        loadings = vectors @ direction
        errors = errors + np.abs(loadings / lengths[j])[:, None] * errors[j]
        vectors = vectors - loadings[:, None] * direction
        if lengths[j] < _BARELY * stored:  # Only an equal column loses all of its remainder.
            lost |= waiting & (np.abs(loadings) > 1e-3 * lengths[j]) & (squares(vectors) > 1e-38)
        residual, df = adjusted(residual, direction[None]), df - 1
    return columns[lost], min(finer, default=None)


def _note(inputs: Inputs, columns: np.ndarray) -> str:
    """A note on design columns that rounding cannot tell from a combination of others."""
    names = ", ".join(repr(inputs.design.schema.design_name(j)) for j in np.sort(columns)[:5])
    return (
        f"Within the precision of this method and of X's {inputs.design.dtype} values, {names}"
        f"{' and more' * (len(columns) > 5)} cannot be told from a combination of other, nearly "
        "collinear columns, so the model may lack a term. Centre a variable before taking its "
        "powers or products, and compute them in float64."
    )
