"""From a problem and a kinship to the whitened problem, and the search on it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxpic.core.families import FAMILIES
from jaxpic.core.families.model import Model
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.response import Observed, require_squarable
from jaxpic.inputs.types import KinshipLike
from jaxpic.problem.mixed.reml import Heritability, fit_heritability
from jaxpic.problem.mixed.spectrum import Spectrum, decompose
from jaxpic.problem.mixed.whitening import (
    absences_and_intercept,
    conditional_whitener,
    whiten,
    whitened_design,
    whitener,
)
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import independent, read_standardised, standardise_response

T = TypeVar("T")

_MOST_SEARCHES = 3
_NOTABLE_CHANGE = 0.05  # in the heritability. A smaller one hardly moves the whitened rows.


def require_mixable(model: Model | None, *, has_offset: bool, **vectors: object) -> None:
    """Refuse what the mixed model cannot honour. `vectors` are weights, blocks and clusters."""
    remedies = {
        "weights": "Leave them out: the sign flips allow for unequal variances.",
        "blocks": "Pass their label in covariates.",
        "clusters": "Add a constant to the kinship of every pair in one cluster.",
    }
    for name in (name for name, values in vectors.items() if values is not None):
        raise ValueError(f"kinship does not go with {name}. {remedies[name]}")
    if model is None or model.least_squares:
        return
    if model != FAMILIES["binomial"]:
        name = model.link if model.name == "binomial" else model.name
        raise ValueError(
            f'kinship takes family="gaussian", or "binomial" for two labels, and not the '
            f"{name} family. Pass one of those, and transform a skewed y, as by "
            "jaxpic.inverse_normal."
        )
    if has_offset:
        raise ValueError("With kinship, two labels take no offset. Pass it in covariates.")


def with_kinship(inputs: Inputs, kinship: KinshipLike) -> tuple[Inputs, Spectrum]:
    """Decompose the `kinship` of these rows. The inputs gain a note on where it came from."""
    spectrum = decompose(kinship, inputs)
    return inputs.with_note(spectrum.note) if spectrum.note else inputs, spectrum


def mixed_searches(
    problem: Problem,
    spectrum: Spectrum,
    search: Callable[[Problem, int], T],
    columns_found: Callable[[T], Sequence[int]],
) -> Iterator[T]:
    """Yield the `search` of the whitened problem, and then those at a refitted heritability.

    Until they are in the model, the signals count towards the heritability, and the kinship takes
    more from every column than it should. `search` also gets the number of the searches before it,
    and `columns_found` gives the design columns of what it has found.
    """
    problem = _linear(problem, null := heritability(problem.inputs, spectrum, ()))
    h = null.value
    for number in range(_MOST_SEARCHES):
        found = search(_whitened(problem, spectrum, h), number)
        yield found
        if not len(columns := columns_found(found)):
            return
        refitted = heritability(problem.inputs, spectrum, columns).value
        if abs(refitted - h) < _NOTABLE_CHANGE:
            return
        h = refitted


def heritability(inputs: Inputs, spectrum: Spectrum, columns: Sequence[int]) -> Heritability:
    """Of what the kept columns and these design `columns` leave of y."""
    design = inputs.design
    present = np.isin(spectrum.rows, design.rows)
    ones = np.ones(len(design.rows))
    used = np.union1d(inputs.kept_columns, columns).astype(int)
    basis = independent(read_standardised(design, used, ones).values, 1e-6)[1]
    y = standardise_response(inputs.observed, ones)
    require_squarable(float(y.scale[0]))
    own = np.vstack([basis, y.values]) @ spectrum.vectors[present]
    fixed = np.vstack([absences_and_intercept(present) @ spectrum.vectors, own[:-1]])
    return fit_heritability(_eigenvalues(spectrum, present), fixed, own[-1])


def held_out_rows(
    problem: Problem, spectrum: Spectrum, columns: Sequence[int], held: np.ndarray
) -> tuple[Model, Inputs]:
    """The `held` rows, whitened, and without what their relatives among the others tell of them.

    The family that fits them comes first. `columns` are those of the design that were selected.
    """
    linear = _linear(problem, heritability(problem.inputs, spectrum, ()))
    h = heritability(problem.inputs, spectrum, columns).value
    matrix = conditional_whitener(spectrum.vectors, h * spectrum.values + 1 - h, held)
    inputs = linear.inputs
    design = whitened_design(inputs.design, matrix, inputs.design.rows[held], holds=False)
    observed = _whitened_response(inputs.observed, matrix)
    return linear.model, replace(inputs, design=design, observed=observed)


def _linear(problem: Problem, null: Heritability) -> Problem:
    """The problem as one of least squares, in which two labels are the numbers 0 and 1."""
    observed = problem.inputs.observed
    outcome = replace(
        observed.outcome,
        link="identity" if problem.model.least_squares else "linear",
        heritability=null.value,
        heritability_error=null.standard_error,
    )
    inputs = replace(problem.inputs, observed=replace(observed, outcome=outcome))
    return replace(problem, model=FAMILIES["gaussian"], inputs=inputs)


def _whitened(problem: Problem, spectrum: Spectrum, h: float) -> Problem:
    inputs = problem.inputs
    present = np.isin(spectrum.rows, inputs.design.rows)
    matrix = whitener(spectrum.vectors, h * _eigenvalues(spectrum, present) + 1 - h, present)
    whitened = replace(
        inputs,
        design=whitened_design(inputs.design, matrix, inputs.design.rows),
        observed=_whitened_response(inputs.observed, matrix),
    )
    return replace(problem, whitened=whitened)


def _whitened_response(observed: Observed, matrix: np.ndarray) -> Observed:
    net = observed.y if observed.offset is None else observed.y - observed.offset
    return replace(observed, y=whiten(net[None], matrix)[0], offset=None)


def _eigenvalues(spectrum: Spectrum, present: np.ndarray) -> np.ndarray:
    """Scaled so that the rows that are `present` have a mean variance of one."""
    if present.all():
        return spectrum.values
    return spectrum.values / max(spectrum.mean_variance(present), 1e-9)
