"""Every term's score beside a model, and in the place of each of its terms, from one pass over X.

Let e be the model's residual. Let U be the directions that one of its terms adds to the others, and
b the fitted values along them. Without that term, a column x with the adjusted length d explains

    share = (x'e + x'U b)^2 / (d^2 + |U'x|^2) / (|e|^2 + |b|^2)

of what is left. So the products of X with the model's basis serve for all its terms. That is exact
for least squares. For other families it holds in the working linear model, which is close for the
columns that matter: those that would fit nearly as well as the term.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpic.core.numerics import epsilon
from jaxpic.problem.backends.fit import Columns, Fit
from jaxpic.problem.backends.tails import Residual
from jaxpic.problem.vectors import adjusted, squares

_MOST_REMEMBERED = 2**22  # Scores that one survey keeps, in case they are asked for again.


class Products(NamedTuple):
    """What a pass over X finds for some terms of m columns each, in the working linear model."""

    columns: np.ndarray  # (terms, m) of the design, padded with -1
    # (terms, m, rank) The rows of the kept columns may be left out if X is adjusted for them.
    with_basis: np.ndarray
    with_residual: np.ndarray  # (terms, m, classes) for the residual over the root of `Fit.rss`
    gram: np.ndarray  # (terms, m, m) the products of each term's columns with each other


class Scores(NamedTuple):
    """A value for each of `Survey.terms`, as the next term of some model."""

    shares: np.ndarray  # restated on one degree of freedom; zero for a term that cannot enter
    ranks: np.ndarray  # how many dimensions it would add; zero for a term that cannot enter
    # For `Survey.without`: its squared partial correlation with the columns that were taken out.
    likeness: np.ndarray
    degrees: float  # A small share times this is a chi-square statistic.
    gains: np.ndarray  # the sums of squares, before they are restated as shares
    left: Residual  # what the gains are measured against


class Units(NamedTuple):
    """For each design column, what was taken from it and what it was then divided by."""

    centre: np.ndarray
    scale: np.ndarray  # negative if the products are those of minus the column


class Entries(NamedTuple):
    """For each term, the regression of the model's residual on it, in the working model."""

    terms: np.ndarray
    gains: np.ndarray  # the sum of squares that it explains
    ranks: np.ndarray
    products: np.ndarray  # x'e, for its first column and the first class
    squares: np.ndarray  # d^2, for its first column
    is_reread: np.ndarray  # whether those two are for a column that was scaled anew, not by `Units`


class _Adjusted(NamedTuple):
    """Some terms after regression on the model. The terms are along the last axis."""

    terms: np.ndarray
    loadings: np.ndarray  # (m, own, terms) on the rows of the basis that are not the kept columns'
    with_residual: np.ndarray  # (m, classes, terms)
    gram: np.ndarray  # (m, m, terms)
    least: np.ndarray  # (m, terms) the squared length up to which a column adds nothing
    is_reread: bool = False


class Survey:
    """The scores that follow from the `products` of every candidate with the model `fit`."""

    def __init__(self, fit: Fit, products: Iterable[Products], units: Units | None = None) -> None:
        self.fit = fit
        self.units = units  # Only the estimates in the user's units need them.
        # Scores that differ by less than this share of themselves are tied.
        self.rounding = max(100 * fit.epsilon, 1e-12)
        self._parts: list[_Adjusted] = []
        constant = []
        for block in products:
            self.rounding = max(self.rounding, 100 * epsilon(block.gram.dtype))
            self._parts += _adjust(fit, block)
            lengths = np.einsum("taa->ta", block.gram)
            constant.append(block.columns[(lengths == 0) & (block.columns >= 0)])
        self.constant = np.concatenate(constant)  # the design columns that do not vary
        listed = np.concatenate([part.terms for part in self._parts])
        self._order = np.argsort(listed, kind="stable")[np.count_nonzero(listed < 0) :]
        self.terms = listed[self._order].astype(int)  # in the order of X
        self._remembered: dict[frozenset[int], Scores] = {}

    @cached_property
    def beside(self) -> Scores:
        """Every term's score as the next term of the whole model."""
        return self._scores(np.zeros((len(self.fit.columns), 0)))

    @property
    def chance_likeness(self) -> float:
        """Chance alone seldom gives two terms a greater likeness than this."""
        return float(np.clip(15 / max(self.fit.df, 1), 0.02, 0.1))

    def without(self, columns: np.ndarray) -> Scores:
        """Every term's score as the next term of the model without these design `columns`."""
        wanted = frozenset(columns.tolist())
        if wanted in self._remembered:
            return self._remembered[wanted]
        scores = self._scores(self.fit.own_directions(columns))
        if len(self._remembered) * len(self.terms) < _MOST_REMEMBERED:
            self._remembered[wanted] = scores
        return scores

    def entries(self) -> Entries:
        """What each term would do as the next of the whole model, with nothing restated."""
        found = []
        for part in self._parts:
            products = part.with_residual * self.fit.rss**0.5
            forms, ranks = quadratic_forms(part.gram, products, part.least)
            entries = Entries(
                terms=part.terms.astype(int),
                gains=forms.sum(axis=0),
                ranks=ranks,
                products=products[0, 0],
                squares=part.gram[0, 0],
                is_reread=np.full(len(ranks), part.is_reread),
            )
            found.append(entries)
        return Entries._make(np.concatenate(each)[self._order] for each in zip(*found, strict=True))

    def linkage(self, columns: np.ndarray) -> np.ndarray:
        """Each term's squared correlation with these `columns` of the model, given the kept ones.

        A term of several columns goes by its first.
        """
        fit = self.fit
        own = columns[np.isin(columns, fit.columns)]
        span = np.linalg.qr(fit.own_basis @ fit.weighted(fit.read(own)).values.T)[0]
        found = []
        for part in self._parts:
            loadings = part.loadings[0]
            whole = part.gram[0, 0] + np.sum(loadings**2, axis=0)
            shared = np.sum((span.T @ loadings) ** 2, axis=0)
            found.append(shared / np.where(whole > part.least[0], whole, np.inf))
        return np.concatenate(found)[self._order]

    def best(self, scores: Scores, tie: float | None = None) -> int | None:
        """The best term, if any can enter. Of tied terms it is the first in X."""
        if not scores.ranks.any():
            return None
        is_tied = scores.shares >= scores.shares.max() * (1 - (tie or self.rounding))
        return int(self.terms[np.argmax(is_tied & (scores.ranks > 0))])

    def place(self, term: int) -> int:
        """Where a term's values stand in `Scores`."""
        return int(np.searchsorted(self.terms, term))

    def reduced(self, columns: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the model without the design `columns`: the `others` adjusted, and the residual."""
        fit = self.fit
        directions = self.fit.own_directions(columns)
        freed = directions.T @ fit.own_basis
        values = fit.weighted(fit.read(others)).values
        rest = adjusted(values, fit.basis) + values @ freed.T @ freed
        return rest, fit.residual + fit.fitted @ directions @ freed

    def _scores(self, directions: np.ndarray) -> Scores:
        """The scores in the model without these `directions`: U in the formula at the top."""
        fit = self.fit
        n_freed = directions.shape[1]
        along = fit.fitted @ directions
        left = replace(fit.left, total=fit.rss + float(np.sum(along**2)), df=fit.df + n_freed)
        gains = []
        spanned = []
        ranks = []
        for part in self._parts:
            freed = directions.T @ part.loadings
            gram = part.gram + np.einsum("akt,bkt->abt", freed, freed)
            with_residual = part.with_residual * fit.rss**0.5 + along @ freed
            sides = np.concatenate([with_residual, freed], axis=1)
            forms, rank = quadratic_forms(gram, sides, part.least)
            gains.append(forms[: len(along)].sum(axis=0))
            spanned.append(forms[len(along) :].sum(axis=0))
            ranks.append(rank)
        gain = np.concatenate(gains)[self._order]
        span = np.concatenate(spanned)[self._order]
        rank = np.concatenate(ranks)[self._order]
        likeness = span / np.maximum(rank, max(n_freed, 1))
        rank[rank >= left.df] = 0  # One degree of freedom stays with the residual.
        gain = np.minimum(gain, left.total * (1 - self.rounding)) * (rank > 0)
        degrees = left.total if fit.has_known_variance else left.df
        return Scores(left.shares(gain, rank), rank, likeness, degrees, gain, left)


def multiply(fit: Fit, plan: np.ndarray, columns: Columns) -> Products:
    """The `Products` of the terms in `plan` (terms, m), whose `columns` are in memory."""
    values = columns.values.reshape(*plan.shape, -1)
    vectors = np.vstack([fit.basis, fit.residual / fit.rss**0.5])
    weighted = values
    if fit.root is not None:
        vectors *= fit.root
        weighted = values * fit.root**2
    products = (columns.values @ vectors.T).reshape(*plan.shape, -1)
    if plan.shape[1] == 1:
        gram = np.einsum("tan,tbn->tab", weighted, values)
    else:
        gram = weighted @ values.swapaxes(1, 2)
    rank = len(fit.basis)
    return Products(plan, products[..., :rank], products[..., rank:], gram)


def quadratic_forms(
    matrices: np.ndarray, sides: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """s' M^-1 s for each M (m, m, ...) and each of its `sides` (m, k, ...), and the rank of M.

    A pivot of up to `least` (m, ...) counts as zero.
    """
    forms = np.zeros_like(sides[0])
    ranks = np.zeros(sides.shape[2:], int)
    for floor in least:
        pivot = matrices[0, 0]
        counts = pivot > floor
        inverse = counts / np.where(counts, pivot, 1)
        forms += sides[0] ** 2 * inverse
        ranks += counts
        row = (matrices[1:, 0] * inverse)[:, None]
        sides = sides[1:] - row * sides[0]
        matrices = matrices[1:, 1:] - row * matrices[0, 1:]
    return forms, ranks


def _adjust(fit: Fit, block: Products) -> Iterator[_Adjusted]:
    """The block's terms after regression on the model."""
    loadings = block.with_basis.astype(float)
    if block.columns.shape[1] == 1:
        left = block.gram - squares(loadings[:, 0])[:, None, None]
    else:
        left = block.gram - loadings @ loadings.swapaxes(1, 2)
    lengths = np.einsum("taa->at", block.gram)
    eps = max(epsilon(block.gram.dtype), fit.epsilon)
    terms = block.columns[:, 0].copy()
    if block.columns.shape[1] == 1:
        # That difference cancels for a column that is nearly in the model, so it is read again.
        is_short = (left[:, 0, 0] < 3 * eps**0.5 * lengths[0]) & (lengths[0] > 0) & (terms >= 0)
        short = terms[is_short]
        terms[is_short] = -1
        if len(short):
            for slab in np.array_split(short, len(short) * fit.n // 2**22 + 1):
                yield _measure_again(fit, slab)
    own = block.with_basis[..., loadings.shape[2] - len(fit.columns) :]
    yield _Adjusted(
        terms=terms,
        loadings=np.ascontiguousarray(np.moveaxis(own, 0, -1)),
        with_residual=np.moveaxis(block.with_residual, 0, -1).astype(float),
        gram=np.moveaxis(left, 0, -1),
        least=np.where(lengths > 0, 100 * eps * lengths, np.inf),
    )


def _measure_again(fit: Fit, terms: np.ndarray) -> _Adjusted:
    """Read these single columns again, and regress them on the model in float64."""
    columns = fit.weighted(fit.read(terms))
    rest = adjusted(adjusted(columns.values, fit.basis), fit.basis)
    return _Adjusted(
        terms=terms,
        loadings=(fit.own_basis @ columns.values.T)[None],
        with_residual=(fit.residual @ rest.T / fit.rss**0.5)[None],
        gram=squares(rest)[None, None],
        least=columns.floors[None] ** 2,
        is_reread=True,
    )
