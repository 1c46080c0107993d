"""The ordinary regression of y on each column, beside the kept columns alone.

One survey of the model without terms has all that least squares needs. With the residual e, and a
column's length d after regression on the kept ones,

    estimate = x'e / d^2,    standard error = sqrt(dispersion) / d.

In the working model of any other family these are the values after one step of Fisher's scoring,
and their test is Rao's. Logistic and Poisson fits go on from there to the maximum of the
likelihood, for as many of the strongest columns as is cheap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpic.core.numerics import greatest
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.fitters import Fitter
from jaxpic.problem.backends.newton import CANONICAL
from jaxpic.problem.backends.on_rows import RowBackEnd
from jaxpic.problem.backends.review import TermNames
from jaxpic.problem.backends.single_fits import fit_each_column
from jaxpic.problem.backends.survey import Entries, Survey
from jaxpic.problem.vectors import adjusted, squares
from jaxpic.results.columns import LEAST_PVALUE, Marginals

# The strongest columns are fitted again exactly: so many entries of X, or at least so many columns.
_REFITTED_ENTRIES = 2**17
_LEAST_REFITTED = 64
_SLAB = 2**15  # Entries that are worked on at a time, so that they stay in the processor's cache.


class _Table(NamedTuple):
    """A value for each term, in the user's units."""

    estimates: np.ndarray
    errors: np.ndarray
    pvalues: np.ndarray


def regress_on_each(back_end: RowBackEnd, first: Survey, names: TermNames) -> Marginals:
    """Each column's estimate, standard error and p-value, beside the kept columns alone.

    `first` is the search's survey without terms. It is reused unless its residuals were altered,
    as by clipping.
    """
    fitter = back_end.fitter
    fit = fitter.fit(np.zeros(0, int))
    survey = first if np.array_equal(first.fit.residual, fit.residual) else back_end.survey(fit)
    assert survey.units, "The estimates need a back end whose surveys have `units`."
    entries = survey.entries()
    is_open = (entries.ranks > 0) & (entries.ranks < fit.df) & (not fit.is_exact)
    entries = Entries._make(part[is_open] for part in entries)
    terms = entries.terms
    is_single = ~np.isin(terms, list(back_end.candidates.wide)) & (len(fit.residual) == 1)
    scales = np.where(is_single, survey.units.scale[terms], np.nan)
    table = _one_step(fitter, fit, entries, scales, np.sum(fit.residual**2) - entries.gains)

    most = max(_REFITTED_ENTRIES // fit.n, _LEAST_REFITTED)
    singles = np.flatnonzero(is_single)
    strongest = singles[greatest(entries.gains[singles], most)]
    # What a column leaves of the residual is a difference, which cancels if it leaves little.
    leaves_little = strongest[entries.gains[strongest] > fit.rss / 2]
    doubtful = np.union1d(leaves_little, singles[entries.is_reread[singles]])
    for places in _slabs(doubtful, fit.n):
        _fill(table, places, _one_step_on_host(fitter, fit, terms[places]))
    if fit.model in CANONICAL:
        _maximise_likelihood(fitter, fit, terms, strongest, table)
    return _by_column(table, terms, survey.units.centre[terms], names)


def _one_step(
    fitter: Fitter, fit: Fit, entries: Entries, scales: np.ndarray, left: np.ndarray
) -> _Table:
    """The table after one step of scoring from `fit`, which is exact for least squares.

    Each column was divided by its entry of `scales`. `left` is the residual sum of squares that
    each term leaves.
    """
    n_coefficients = entries.ranks * fit.model.width
    if fit.model.known_variance or fit.model in CANONICAL:
        dispersion = np.ones(len(left))
        pvalues = special.chdtrc(n_coefficients, entries.gains)
    else:
        df = fit.df - entries.ranks
        dispersion = np.maximum(left, 1e-300) / df
        pvalues = special.fdtrc(n_coefficients, df, entries.gains / n_coefficients / dispersion)
    units = fitter.scale / (fit.root_size * scales)
    lengths = np.where(np.isnan(scales), np.nan, entries.squares)
    return _Table(
        estimates=units * entries.products / lengths,
        errors=np.abs(units) * np.sqrt(dispersion / lengths),
        pvalues=pvalues,
    )


def _one_step_on_host(fitter: Fitter, fit: Fit, terms: np.ndarray) -> _Table:
    """The same for single columns, which are read again and worked on in float64."""
    columns = fitter.rows.standardised(terms)
    values = columns.values if fit.root is None else columns.values * fit.root
    rest = adjusted(adjusted(values, fit.basis), fit.basis)
    lengths = squares(rest)
    products = rest @ fit.residual[0]
    entries = Entries(
        terms=terms,
        gains=products**2 / lengths,
        ranks=np.ones(len(terms), int),
        products=products,
        squares=lengths,
        is_reread=np.ones(len(terms), bool),
    )
    left = squares(fit.residual - (products / lengths)[:, None] * rest)
    return _one_step(fitter, fit, entries, columns.scale, left)


def _maximise_likelihood(
    fitter: Fitter, fit: Fit, terms: np.ndarray, wanted: np.ndarray, table: _Table
) -> None:
    """Put exact fits and Wald's tests in the `wanted` places of the table, where they exist."""
    problem = fitter.problem
    base = fit.equation()
    kept = problem.design.read(np.array(base.columns, int))
    start = base.intercept + np.array(base.slopes) @ kept + problem.offset
    for places in _slabs(np.sort(wanted), fit.n):
        columns = fitter.rows.standardised(terms[places])
        slopes, errors = fit_each_column(problem, fitter.rows.kept.basis, start, columns.values)
        exists = np.isfinite(slopes)
        exact = _Table(
            estimates=(slopes / columns.scale)[exists],
            errors=(errors / columns.scale)[exists],
            pvalues=2 * special.ndtr(-np.abs(slopes / errors)[exists]),
        )
        _fill(table, places[exists], exact)


def _slabs(places: np.ndarray, n: int) -> Iterator[np.ndarray]:
    size = max(_SLAB // n, 1)
    return (places[first : first + size] for first in range(0, len(places), size))


def _fill(table: _Table, places: np.ndarray, part: _Table) -> None:
    for whole, values in zip(table, part, strict=True):
        whole[places] = values


def _by_column(table: _Table, terms: np.ndarray, means: np.ndarray, names: TermNames) -> Marginals:
    """Each column of X gets the values of its term."""
    schema = names.schema
    places = np.full(schema.n_columns, -1)
    places[schema.owners[terms]] = np.arange(len(terms))
    for term, own in names.candidates.wide.items():
        places[schema.owners[own]] = places[schema.owners[term]]
    places[list(names.excluded)] = -1
    columns = np.flatnonzero(places >= 0)
    places = places[columns]
    return Marginals(
        columns=columns,
        estimates=table.estimates[places],
        standard_errors=table.errors[places],
        pvalues=np.maximum(table.pvalues[places], LEAST_PVALUE),
        means=np.where(np.isnan(table.estimates), np.nan, means)[places],
    )
