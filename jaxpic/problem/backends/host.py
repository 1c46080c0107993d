"""The back end for small jobs: X is one array in NumPy, and nothing is compiled.

It scores the fakes as `device.py` does. For least squares, and for sign flips, a draw moves the
unit residual to v, and a term with the adjusted orthonormal columns Z has the share

    |Z v|^2 / (1 - |Q v|^2),

where the rows of Q span the model. A permutation in any other family moves the columns instead,
and `core/statistics/score.py` has that formula.

Call it within `one_blas_thread`. Most products here are too small for BLAS's threads, which slow
them many times over on a busy machine. The large ones are shared out among threads by draw.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxpic.core.numerics import epsilon
from jaxpic.core.statistics.score import score_rounding
from jaxpic.problem.backends.base import Candidates, Draws, HeldTerms
from jaxpic.problem.backends.discounts import count_effective_rows
from jaxpic.problem.backends.draws import HostReference, Permutations, host_reference
from jaxpic.problem.backends.fit import Columns, Fit, add_to
from jaxpic.problem.backends.fitters import Fitter
from jaxpic.problem.backends.on_rows import RowBackEnd
from jaxpic.problem.backends.survey import Survey, quadratic_forms
from jaxpic.problem.running.placement import across_cores, count_workers
from jaxpic.problem.running.progress import report
from jaxpic.problem.vectors import adjusted, independent, squares

_WORK_PER_THREAD = 2**25  # Multiplications that are worth a thread of their own.
_SCRATCH = 2**18  # Entries of a working array. More would leave the processor's cache.


class _Open(NamedTuple):
    """Terms that can enter a model, and would each add m dimensions."""

    whitened: np.ndarray  # (terms, m, n) orthonormal, and adjusted for the working model
    unadjusted: np.ndarray  # (terms, m, n) the columns that add anything, if they will be permuted
    is_coupled: bool  # whether a permuted term gets its exact information
    discounts: np.ndarray  # (terms,) of `unadjusted`. Those of `whitened` have been applied.


class HostBackEnd(RowBackEnd):
    """A back end that holds all of X in NumPy. It makes the products with the fakes in `dtype`."""

    def __init__(
        self, fitter: Fitter, candidates: Candidates, draws: Draws, dtype: np.dtype
    ) -> None:
        super().__init__(fitter, candidates, draws)
        rows = fitter.rows
        self._dtype = dtype
        self._held = HeldTerms(fitter, candidates)
        self.references = [host_reference(kind, draws.key, rows) for kind in draws.references]

    def survey(self, fit: Fit) -> Survey:
        return self._held.survey(fit)

    def fakes(self, fits: Sequence[Fit], numbers: range) -> list[np.ndarray]:
        tables = [reference.table(numbers) for reference in self.references]
        found = []
        for done, fit in enumerate(fits):
            report("permuting", done / len(fits))
            found.append(np.array(self.best_fakes(fit, tables, len(fit.basis))))
        return found

    def measure_rows(self) -> tuple[np.ndarray, np.ndarray]:
        kept = self.fitter.rows.kept.basis
        rows = []
        for plan, columns in self._held.parts:
            if plan.shape[1] == 1:
                rest = adjusted(columns.values, kept)
                rest /= np.sqrt(np.maximum(squares(rest), 1e-300))[:, None]
                rows.append(count_effective_rows(rest[:, None]))
            else:
                for places in _places_by_term(columns, len(plan)):
                    term = Columns(columns.values[places], columns.floors[places])
                    rows.append(count_effective_rows(add_to(kept, term).basis[None]))
        return np.concatenate([plan[:, 0] for plan, _ in self._held.parts]), np.concatenate(rows)

    def best_fakes(
        self, fit: Fit, tables: list[np.ndarray], rescaled_for: int, dtype: DTypeLike | None = None
    ) -> list[np.ndarray]:
        """For each reference, the best fake's share in each of the draws of its table.

        A moved residual gets back the length that it loses to the first `rescaled_for` rows of the
        basis. The products are made in `dtype`, if that is given.
        """
        dtype = np.dtype(self._dtype if dtype is None else dtype)
        terms = list(self._open_terms(fit, dtype))

        def best(job: tuple[HostReference, np.ndarray]) -> np.ndarray:
            reference, table = job
            if not fit.is_least_squares and isinstance(reference, Permutations):
                shares = _permute_columns(fit, terms, reference, table, dtype)
            else:
                shares = _move_residual(
                    fit, terms, reference, table, fit.basis[:rescaled_for].astype(dtype)
                )
            gains = {rank: own * np.sum(fit.residual**2) for rank, own in shares.items()}
            return fit.left.best_shares(gains, len(table))

        work = self.candidates.n_columns * fit.n * max(map(len, tables))
        n_parts = max(min(work // _WORK_PER_THREAD, count_workers()), 1)
        jobs = [
            (reference, part)
            for reference, table in zip(self.references, tables, strict=True)
            for part in np.array_split(table, n_parts)
        ]
        found = list(across_cores(best, jobs) if n_parts > 1 else map(best, jobs))
        return [np.concatenate(found[k : k + n_parts]) for k in range(0, len(found), n_parts)]

    def _open_terms(self, fit: Fit, dtype: np.dtype) -> Iterator[_Open]:
        for plan, columns in self._held.parts:
            width = plan.shape[1]
            discounts = self.discounts(fit, plan[:, 0])
            if width > 1:
                yield from _open_wide(fit, columns, discounts, self.draws.couples(width), dtype)
            elif fit.df > 1:
                yield _open_singles(fit, columns, discounts, dtype)


def _open_singles(fit: Fit, columns: Columns, discounts: np.ndarray, dtype: np.dtype) -> _Open:
    rest = adjusted(fit.weighted(columns).values, fit.basis)
    lengths = np.sqrt(squares(rest))
    is_open = lengths > columns.floors
    rest *= (discounts / np.where(is_open, lengths, np.inf))[:, None]
    is_permuted = is_open & (not fit.is_least_squares)
    return _Open(
        whitened=rest[:, None].astype(dtype),
        unadjusted=columns.values[is_permuted, None].astype(dtype),
        is_coupled=True,
        discounts=discounts[is_permuted],
    )


def _open_wide(
    fit: Fit, columns: Columns, discounts: np.ndarray, is_coupled: bool, dtype: np.dtype
) -> Iterator[_Open]:
    """One `_Open` for each rank that the terms have."""
    by_rank = defaultdict[int, list[_Open]](list)
    terms = _places_by_term(columns, len(discounts))
    # One product adjusts all the terms for the model, and each is then made orthonormal alone.
    real = np.concatenate(terms)
    weighted = fit.weighted(Columns(columns.values[real], columns.floors[real])).values
    rest = adjusted(adjusted(weighted, fit.basis), fit.basis)
    parts = np.split(rest, np.cumsum([len(places) for places in terms[:-1]], dtype=int))
    for places, part, discount in zip(terms, parts, discounts, strict=True):
        addition = add_to(fit.basis[:0], Columns(part, columns.floors[places]))
        adding = columns.values[places[addition.places]]
        if not fit.is_least_squares and not is_coupled:
            adding = independent(adding, 0.0)[1]
        if 0 < len(adding) < fit.df:
            by_rank[len(adding)].append(
                _Open(discount * addition.basis, adding, is_coupled, discount)
            )
    for alike in by_rank.values():
        yield _Open(
            whitened=np.array([term.whitened for term in alike], dtype),
            unadjusted=np.array([term.unadjusted for term in alike], dtype),
            is_coupled=is_coupled,
            discounts=np.array([term.discounts for term in alike]),
        )


def _places_by_term(columns: Columns, n_terms: int) -> list[np.ndarray]:
    """Where each term's columns stand, without its padding."""
    is_real = np.asarray(columns.values.any(axis=1))
    return [own[is_real[own]] for own in np.split(np.arange(len(is_real)), n_terms)]


def _move_residual(
    fit: Fit, terms: list[_Open], reference: HostReference, table: np.ndarray, basis: np.ndarray
) -> dict[int, np.ndarray]:
    """The best share of each rank in each draw. What `basis` takes from a draw is given back."""
    dtype = basis.dtype
    sources = np.array([reference.source(residual, fit.basis) for residual in fit.residual])
    sources = (sources / np.sqrt(np.maximum(squares(sources), 1e-300))[:, None]).astype(dtype)
    sizes = squares(fit.residual) / max(np.sum(fit.residual**2), 1e-300)  # of the classes
    slack = max(8 * epsilon(dtype), 1e-11)  # Ties go to the fake.
    best: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(table)))
    for chunk in _chunks(len(table), sources.size):
        moved = reference.move(sources[:, None], table[chunk])  # (classes, draws, n)
        kept = 1 - np.sum((moved @ basis.T) ** 2, axis=2)
        scales = sizes[:, None] / np.maximum(kept, 64 * epsilon(dtype))
        for each in terms:
            _, m, n = each.whitened.shape
            for part in _slabs(len(each.whitened), m * scales.size):
                slab = each.whitened[part]
                products = slab.reshape(-1, n) @ moved.reshape(-1, n).T
                if m == 1 and len(moved) == 1:
                    longest = np.maximum(products.max(axis=0), -products.min(axis=0))
                    lengths = longest * np.sqrt(scales[0])
                else:
                    parts = products.reshape(len(slab), m, *scales.shape) ** 2 * scales
                    lengths = np.sqrt(parts.sum(axis=(1, 2)).max(axis=0))
                best[m][chunk] = np.maximum(best[m][chunk], (lengths + slack * m**0.5) ** 2)
    return best


def _permute_columns(
    fit: Fit, terms: list[_Open], reference: HostReference, table: np.ndarray, dtype: np.dtype
) -> dict[int, np.ndarray]:
    """The same for a family that is not least squares, under permutations."""
    assert fit.root is not None
    residual = fit.residual / max(np.linalg.norm(fit.residual), 1e-300)
    vectors = (np.vstack([fit.root, residual, fit.basis]) * fit.root).astype(dtype)
    best: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(table)))
    for chunk in _chunks(len(table), vectors.size // 4):
        moved = reference.move(vectors[:, None], table[chunk])
        for each in terms:
            _, m, n = each.unadjusted.shape
            width = m if each.is_coupled else 1
            for part in _slabs(len(each.unadjusted), m * max(width, 4) * moved.shape[1]):
                slab = each.unadjusted[part]
                shares = _permuted_shares(slab.reshape(-1, width, n), moved, len(residual))
                shares = shares.reshape(len(slab), -1, shares.shape[-1]).sum(axis=1)
                shares *= each.discounts[part, None] ** 2
                best[m][chunk] = np.maximum(best[m][chunk], shares.max(axis=0))
    return best


def _chunks(n_draws: int, entries: int) -> Iterator[slice]:
    """The draws a few at a time, if each needs so many `entries` of a working array."""
    size = int(np.clip(_SCRATCH // entries, 32, 256))
    return (slice(first, first + size) for first in range(0, n_draws, size))


def _slabs(n_terms: int, entries: int) -> Iterator[slice]:
    """The terms a few at a time, if each needs so many `entries` of a working array."""
    size = max(_SCRATCH // max(entries, 1), 1)
    return (slice(first, first + size) for first in range(0, n_terms, size))


def _permuted_shares(z: np.ndarray, moved: np.ndarray, n_classes: int) -> np.ndarray:
    """U' V^-1 U as (terms, draws), for the terms z (terms, m, n).

    `moved` (vectors, draws, n) has the permuted W, then the residuals and the basis times sqrt(W).
    """
    count, m, n = z.shape
    rounding = score_rounding(z.dtype, n)
    columns = z.swapaxes(0, 1).reshape(-1, n)
    products = (columns @ moved[1:].swapaxes(1, 2)).reshape(-1, m, count, moved.shape[1])
    scores = products[:n_classes].swapaxes(0, 1)
    loadings = products[n_classes:]
    whole = np.empty((m, m, count, moved.shape[1]), z.dtype)
    for a in range(m):
        pairs = (z[:, a, None] * z[:, a:]).swapaxes(0, 1).reshape(-1, n)
        whole[a, a:] = whole[a:, a] = (pairs @ moved[0].T).reshape(m - a, count, -1)
    information = whole - np.einsum("katd,kbtd->abtd", loadings, loadings)
    least = 4 * rounding * np.einsum("aatd->atd", whole)
    if m == 1:  # Ties go to the fake, so it gets the rounding error.
        gains = np.sum((np.abs(scores[0]) + rounding) ** 2, axis=0)
        return gains / np.where(information[0, 0] > least[0], information[0, 0], np.inf)
    shares = quadratic_forms(information, scores, least)[0].sum(axis=0)
    return (np.sqrt(shares) + rounding * m**0.5) ** 2
