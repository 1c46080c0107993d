"""The search of `discover` for a linear response with single columns, on shared passes.

Its small fits are made in NumPy, in float64, with the kept columns regressed out. Its draws are
those that `discover` makes from the same key, and each test takes only as many as decide it.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.families.model import FitStatus
from jaxpic.core.references.flip import Flip
from jaxpic.core.references.permutation import Permutation, grid
from jaxpic.core.references.reference import Reference
from jaxpic.core.scan import move_residual
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import constant_error, out_of_range_error, require_squarable
from jaxpic.methods.discover.evidence import Evidence, WorkingFit
from jaxpic.methods.discover.search import SignalSearch, Terms
from jaxpic.methods.scan.passes import Fakes, Products, Request, Squares, Wait
from jaxpic.problem.precision import FIRST_RUN
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import (
    Standardised,
    adjusted,
    independent,
    rounding_bound,
    squares,
    standardise_checked,
    standardise_response,
)
from jaxpic.results.records import Equation, as_tuples

# Draws are made in pieces, of which the last repeats, three at a time if so many are wanted.
# They add up to 160 and then to 1,000.
PIECES = 40, 120, 280
_FAINT = 1e-4  # A column with a smaller d^2 is looked at again, on the response's own rows.


class Rows:
    """What the responses with the same rows share: the kept columns' basis, and the references.

    `design` has the rows of the whole job, over which a missing value's mean is taken.
    """

    def __init__(self, design: Design, inputs: Inputs, key: Array, n_draws: int) -> None:
        self.design, observed, self._key, self._n_draws = design, inputs.observed, key, n_draws
        self.present = np.isin(design.rows, inputs.design.rows)
        self.n, self.length = len(inputs.design.rows), len(design.rows)
        self.weights = np.ones(self.n) if observed.weights is None else observed.weights
        self._labels = observed.strata, observed.clusters
        kept = self.read(inputs.kept_columns)
        chosen, basis = independent(kept.values, FIRST_RUN.cutoff())
        self.kept_columns = inputs.kept_columns[chosen]
        self.kept = Standardised._make(part[chosen] for part in kept)
        self.basis = np.vstack([np.sqrt(self.weights / self.weights.sum()), basis])
        self.inverse_r = np.linalg.inv(self.kept.values @ basis.T)
        self._slots = len(inputs.kept_columns) + 1

    def read(self, columns: np.ndarray) -> Standardised:
        raw = self.design.read(columns)
        raw = raw if self.n == self.length else raw[:, self.present]
        return standardise_checked(self.design, columns, raw, self.weights)

    def spread(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors (k, n) in the rows of the job, with zeros in those that are missing."""
        spread = np.zeros((len(vectors), self.length), np.float32)
        spread[:, self.present] = vectors
        return spread

    def padded(self, vectors: np.ndarray, slots: int) -> np.ndarray:
        """Vectors (k, n) with zeros after them and below them, so that all have one shape."""
        widths = (0, slots - len(vectors)), (0, self.length - self.n)
        return np.pad(vectors.astype(np.float32), widths)

    @cached_property
    def references(self) -> tuple[Reference, Reference]:
        strata, clusters = self._labels
        labels = pad_rows(strata, self.length, self.n), pad_rows(clusters, self.length, 0)
        permutation: Any = Permutation(self._key, *labels)
        flip = Flip(self._key, *labels)
        if self.n < self.length:  # A table of all the orders would seldom be used twice.
            return jax.device_put((replace(permutation, cells=grid(self.n)), flip))
        whole = replace(permutation, n_rows=np.int32(self.n)).prepared(self.n, self._n_draws)
        return jax.device_put((whole, flip))

    @cached_property
    def on_device(self) -> tuple[Array, Array | None]:
        """The basis and the places, as `move_residual` takes them."""
        places = np.where(self.present, np.cumsum(self.present) - 1, self.n).astype(np.int32)
        basis = self.padded(self.basis, self._slots)
        return jax.device_put((basis, places if self.n < self.length else None))

    def squares(self, window: range) -> Squares:
        if self.n == self.length:
            return Squares(window, None)
        basis = np.pad(self.spread(self.basis), [(0, self._slots - len(self.basis)), (0, 0)])
        return Squares(window, jax.device_put((self.present.astype(np.float32), basis)))


class LinearFit(WorkingFit):
    precision = 0.0

    def __init__(self, problem: Problem, rows: Rows, y: Standardised, columns: list[int]) -> None:
        self.problem, self._rows, self._y = problem, rows, y
        read = rows.read(np.array(columns, int))
        rest = adjusted(adjusted(read.values, rows.basis), rows.basis)
        chosen, self._basis = independent(rest, problem.precision.cutoff())
        self.columns = np.array(columns, int)[chosen]
        self._read = Standardised._make(part[chosen] for part in read)
        self.duals = np.linalg.inv(rest[chosen] @ self._basis.T)
        self.fitted = y.values @ self._basis.T
        self._residual = adjusted(adjusted(y.values, rows.basis), self._basis)
        self.rank, self.deviance = len(rows.basis) + len(chosen), float(np.sum(self._residual**2))
        self._slopes = self.fitted[0] @ self.duals
        noise = y.noise[0] + np.abs(self._slopes) @ self._read.noise + rows.kept.noise.sum()
        self.exact = self.deviance <= rounding_bound(noise) ** 2

    @property
    def basis(self) -> np.ndarray:
        return self._basis

    @property
    def residual(self) -> np.ndarray:
        return self._residual

    def read(self, columns: np.ndarray) -> np.ndarray:
        return adjusted(self._rows.read(columns).values, self._rows.basis)

    def equation(self) -> Equation:
        rows, y, own = self._rows, self._y, self._read
        kept = (rows.basis[1:] @ (y.values[0] - self._slopes @ own.values)) @ rows.inverse_r
        slopes = y.scale[0] * np.append(kept / rows.kept.scale, self._slopes / own.scale)
        intercept = y.centre[0] - slopes @ np.append(rows.kept.centre, own.centre)
        columns = (*rows.kept_columns.tolist(), *self.columns.tolist())
        fit = float(self.deviance * y.scale[0] ** 2), 1 - self.deviance, int(FitStatus.CONVERGED)
        return Equation(columns, as_tuples(slopes), float(intercept), *fit)


class LinearSearch(SignalSearch):
    """Only the design columns in `window` are searched."""

    draws_ahead = False
    first_counts = PIECES[0], PIECES[0] + PIECES[1]

    def __init__(self, problem: Problem, rows: Rows, window: range, *settings: Any) -> None:
        super().__init__(problem, *settings)
        self._rows, self._window, self.n_columns = rows, window, len(window)
        self.references, observed = rows.references, problem.inputs.observed
        self._y = standardise_response(observed, rows.weights)
        if not np.isfinite(self._y.scale + self._y.centre).all():
            raise out_of_range_error(observed, problem.inputs.design.rows, np.zeros(1, bool))
        if not self._y.values.any():
            raise constant_error(observed.y[0].tolist())
        require_squarable(float(self._y.scale[0]))
        self.squares: np.ndarray | None = None  # each column's d^2, after the first survey
        self._surveyed: tuple[Terms, Evidence] | None = None
        self._fakes = dict[Terms, np.ndarray]()

    def new_fit(self, columns: list[int]) -> LinearFit:
        return LinearFit(self.problem, self._rows, self._y, columns)

    def equation(self, terms: Terms) -> Equation:
        return self._fit(terms).equation()

    def name_term(self, columns: np.ndarray) -> tuple[str, tuple[int, ...]]:
        schema = self.problem.inputs.design.schema
        return schema.name(owner := int(schema.owners[columns[0]])), (owner,)

    def name_terms(self, terms: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        schema = self.problem.inputs.design.schema
        return tuple(map(schema.name, schema.owners[terms].tolist())), schema.owners[terms]

    async def select(self) -> Terms:
        terms, stopped = Terms(), np.zeros((len(self.references), self.n_draws), bool)
        while len(terms) < self.limit and not (fit := self.fit(terms)).exact:
            evidence = await self.survey(terms)
            if not (shares := evidence.beside.shares).any():
                break
            best = int(evidence.terms[evidence.best(shares)])
            share, direction = fit.test(self.columns(best))
            # Such a step needs no draws, since every signal is tested again in the end.
            is_sure = terms and self.is_beyond_doubt(fit, direction, 1)
            if not (is_sure or await self._survives(terms, share, stopped)):
                break
            terms |= {best}
        return terms

    async def beats_fakes(self, terms: Terms, share: float) -> bool:
        stopped = np.zeros((len(self.references), self.n_draws), bool)
        return await self._survives(terms, share, stopped) and await super().beats_fakes(
            terms, share
        )

    async def _survives(self, terms: Terms, share: float, stopped: np.ndarray) -> bool:
        """Mark the draws that reach this `share` as `stopped`, and say whether enough are left."""
        count = min(2 * self.most_stopped + 1, self.first_counts[-1])
        while True:
            (fakes,) = await self.fakes([terms], count)
            stopped[:, : fakes.shape[1]] |= fakes >= share
            if (most := stopped.sum(axis=1).max()) > self.most_stopped:
                return False
            if fakes.shape[1] == self.n_draws:
                return True
            count = int(fakes.shape[1] * (self.most_stopped + 1) / (most + 1)) + 1

    async def survey(self, terms: Terms) -> Evidence:
        if self._surveyed and self._surveyed[0] == terms:
            return self._surveyed[1]
        fit, window, rows = self._fit(terms), self._window, self._rows
        vectors = rows.spread(np.vstack([fit.basis, fit.residual / fit.rss**0.5]))
        requests: list[Request] = [Products(window, vector) for vector in vectors]
        found = await Wait(requests + ([rows.squares(window)] if self.squares is None else []))
        self.squares = found.pop() if self.squares is None else self.squares
        block = np.array(found).T[:, None], self.squares[:, None, None]
        columns = np.arange(window.start, window.stop, dtype=np.int32)
        self._surveyed = terms, Evidence(fit, columns, [block], fit.columns, fit.duals, fit.fitted)
        return self._surveyed[1]

    async def fakes(self, models: list[Terms], count: int) -> list[np.ndarray]:
        empty = np.zeros((len(self.references), 0))
        asked = [(terms, each) for terms in models for each in self._missing(terms, count)]
        await Wait([request for _, request in asked])
        for terms, request in asked:
            shares = request.found.astype(float).reshape(len(empty), -1) ** 2
            self._fakes[terms] = np.hstack([self._fakes.get(terms, empty), shares])
        return [self._fakes[terms][:, : self.n_draws] for terms in models]

    def has_lost_columns(self) -> bool:
        """Whether rows that the response lacks so dwarf a column that a tile cannot resolve it."""
        assert self.squares is not None
        rows, fit = self._rows, self.fit(Terms())
        faint = np.flatnonzero(self.squares < _FAINT if rows.n < rows.length else [])
        for part in np.array_split(faint, len(faint) * rows.length // 2**20 + 1):
            own = squares(fit.read(part + self._window.start))
            if np.any(own > 1000 * np.maximum(self.squares[part], 1e-9)):
                return True
        return False

    def _missing(self, terms: Terms, count: int) -> list[Fakes]:
        """Requests for the pieces of the first `count` draws that have not been made."""
        first = self._fakes[terms].shape[1] if terms in self._fakes else 0
        if first >= (count := min(count, self.n_draws)):
            return []
        fit, rows, (kept, places) = self._fit(terms), self._rows, self._rows.on_device
        slots = max(1 << len(fit.basis).bit_length(), 8)
        residual, bases = rows.padded(fit.residual, 1)[0], (kept, rows.padded(fit.basis, slots))
        weights, requests = self._weights(terms), []
        while first < count:
            size = PIECES[int(np.searchsorted(self.first_counts, first, "right"))]
            size *= 3 if size == PIECES[-1] and count - first > 2 * size else 1
            numbers = np.int32(first), np.int32(self.n_draws - 1)
            make = partial(move_residual, size, numbers, self.references, residual, bases, places)
            requests.append(Fakes(self._window, size * len(self.references), make, weights))
            first += size
        return requests

    def _weights(self, terms: Terms) -> np.ndarray:
        """Each column's 1 / d in the model of `terms`, or zero if it cannot enter."""
        assert self._surveyed
        whole, evidence = self._surveyed
        ((products, gram),), own = evidence.blocks, evidence.directions(whole - terms)
        loadings, start = products[:, 0, :-1].astype(float), gram[:, 0, 0]
        left = start - squares(loadings) + squares(loadings @ own)
        return (np.where(left > evidence.rounding * start, left, np.inf) ** -0.5).astype("f4")

    def _fit(self, terms: Terms) -> LinearFit:
        return cast(LinearFit, self.fit(terms))
