"""The back end for a batch of responses, whose questions are answered by shared passes.

It serves single columns: under least squares, and with structured draws also in logistic and
Poisson models. Its fits and its draws are those that `discover` makes from the same key.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import jax
import numpy as np
from jax import Array

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.numerics import power_of_two
from jaxpic.core.references.permutation import Permutation, grid
from jaxpic.core.references.reference import Reference
from jaxpic.core.references.structured import Structured
from jaxpic.core.scan import LEAST_LEFT, Shared, move_on_rows
from jaxpic.core.statistics.score import Working
from jaxpic.core.statistics.strips import cosets_of, count_first
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import require_squarable
from jaxpic.methods.discover.fakes import FEWEST_DRAWS, FIRST_DRAWS
from jaxpic.methods.scan import requests
from jaxpic.problem.backends.base import Candidates, Draws
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.fitters import Fitter, LeastSquares
from jaxpic.problem.backends.newton import NewtonFitter
from jaxpic.problem.backends.on_rows import RowBackEnd
from jaxpic.problem.backends.rows import Rows
from jaxpic.problem.backends.survey import Products, Survey, Units
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import adjusted, squares

# Independent draws are made in pieces of a few sizes. The first two add up to `FIRST_DRAWS`. The
# last repeats, three at a time if so many are wanted, which makes 1,000.
LAST_PIECE = 280
_FAINT = 1e-4  # A column with a smaller d^2 is looked at again, on the response's own rows.


class SharedRows(Rows):
    """What the responses with the same rows share, among the rows of the whole job's `design`.

    A vector on a device has the job's length. It holds the response's rows first, and then zeros.
    """

    def __init__(self, problem: Problem, design: Design, draws: Draws) -> None:
        super().__init__(problem, design)
        self.length = len(design.rows)
        self.kept_columns = problem.inputs.kept_columns
        self.is_least_squares = problem.model.least_squares
        self._draws = draws
        self._slots = len(self.kept_columns) + 1

    @property
    def regressed_out(self) -> np.ndarray:
        """The basis for which tiles are adjusted. A GLM weighs the rows in its own way."""
        return self.kept.basis if self.is_least_squares else self.kept.basis[:1]

    @cached_property
    def structured(self) -> Shared | None:
        """What the kernels need of these rows, if all their draws are structured."""
        references = [each for each in self._references if isinstance(each, Structured)]
        if len(references) < len(self._references):
            return None
        rows = pad_rows(np.flatnonzero(self.present).astype(np.int32), self.length)
        basis = self._padded(self.kept.basis[: self._n_free], self._n_free)
        return Shared(references, *jax.device_put((basis, None if self.are_all_present else rows)))

    def working(self, fit: Fit) -> Working:
        """The fit's working model in one of a few shapes, without what the tiles are free of."""
        basis = fit.basis[self._n_free :]
        slots = power_of_two(2 * len(basis) - 1, 4, 2**30) if len(basis) else 0
        root = np.ones(self.n) if fit.root is None else fit.root
        return Working._make(
            [
                self._padded(basis, slots),
                np.int32(len(basis)),
                self._padded(fit.residual / max(np.linalg.norm(fit.residual), 1e-300), 1),
                self._padded(root[None], 1)[0],
            ]
        )

    @property
    def _n_free(self) -> int:
        """How many of the first rows of a model's basis the tiles are orthogonal to."""
        return len(self.kept.basis) if self.is_least_squares and self.are_all_present else 0

    def spread(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors (k, n) in the rows of the job, with zeros in those that are missing."""
        spread = np.zeros((len(vectors), self.length), np.float32)
        spread[:, self.present] = vectors
        return spread

    def kept_in_job(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the job's rows are present, and the kept basis spread over them."""
        basis = self.spread(self.kept.basis)
        padded = np.pad(basis, [(0, self._slots - len(basis)), (0, 0)])
        return self.present.astype(np.float32), padded

    def moved(self, fit: Fit, numbers: range) -> Array:
        """The fit's residual as these draws of each reference move it, in the rows of the job."""
        slots = power_of_two(2 * len(fit.columns) + 1, 8, 2**30)
        kept, places = self._on_device
        return move_on_rows(
            self._references,
            np.minimum(np.array(numbers, np.int32), self._draws.count - 1),
            self._padded(fit.residual / fit.rss**0.5, 1)[0],
            (kept, self._padded(fit.own_basis, slots)),
            places,
        )

    def _padded(self, vectors: np.ndarray, slots: int) -> np.ndarray:
        """Vectors (k, n) with zeros after them and below them, so that all have one shape."""
        padded = np.zeros((slots, self.length), np.float32)
        padded[: len(vectors), : self.n] = vectors
        return padded

    @cached_property
    def _on_device(self) -> tuple[Array, Array | None]:
        """The kept basis, and each of the job's rows' place in a vector if some are missing."""
        places = np.where(self.present, np.cumsum(self.present) - 1, self.n).astype(np.int32)
        basis = self._padded(self.kept.basis, self._slots)
        return jax.device_put((basis, None if self.are_all_present else places))

    @cached_property
    def _references(self) -> list[Reference]:
        strata = pad_rows(self.strata, self.length, self.n)
        clusters = pad_rows(self.clusters, self.length, 0)
        references = []
        for kind in self._draws.references:
            reference = kind(self._draws.key, strata, clusters)
            if self.are_all_present or isinstance(reference, Structured):
                reference = replace(reference, n_rows=np.int32(self.n))
                references.append(reference.prepared(self.length, self._draws.count))
                continue
            if isinstance(reference, Permutation):  # A table of its orders would seldom be reused.
                reference = replace(reference, cells=grid(self.n))  # type: ignore[call-arg]
            references.append(reference.with_steady_key("unsafe_rbg"))
        return jax.device_put(references)


class TileBackEnd(RowBackEnd):
    """One response against the design columns in its `window`. It can `ask` for a pass over X."""

    def __init__(
        self,
        problem: Problem,
        rows: SharedRows,
        draws: Draws,
        window: range,
        ask: requests.Ask,
        units: Units,
    ) -> None:
        fitter: Fitter
        if rows.is_least_squares:
            fitter = LeastSquares(problem, rows)
            require_squarable(fitter.scale)
        else:
            fitter = NewtonFitter(problem, rows)
        columns = np.arange(window.start, window.stop)
        self._plan = np.where(np.isin(columns, problem.inputs.kept_columns), -1, columns)[:, None]
        super().__init__(fitter, Candidates([self._plan]), draws)
        self._rows = rows
        self._window = window
        self._ask = ask
        self._units = units  # of the tiles
        self._missing = None if rows.are_all_present else rows.kept_in_job()
        # Each column's d^2 in the tile, on the response's rows. The first pass finds them.
        self._squares = requests.Squares(window, self._missing)
        self._is_first_pass = True
        self._loadings: dict[Fit, np.ndarray] = {}  # on the own basis of the last surveyed model

    def survey(self, fit: Fit) -> Survey:
        residual = fit.residual / fit.rss**0.5
        if fit.root is None:
            products = self._products(np.vstack([fit.own_basis, residual]))
            self._loadings = {fit: products[:, :-1]}
            gram = self._squares.found
        else:
            (information,) = self._rows.spread(fit.root[None] ** 2)
            weighted = requests.Products(self._window, information, squared=True)
            products = self._products(np.vstack([fit.basis, residual]) * fit.root, weighted)
            gram = weighted.found
        found = Products(
            columns=self._plan,
            with_basis=products[:, None, :-1],
            with_residual=products[:, None, -1:],
            gram=gram[:, None, None],
        )
        return Survey(fit, [found], self._units)

    def worth_drawing(self, count: int) -> int:
        shared = self._rows.structured
        return max(count, count_first(shared.references[0])) if shared else count

    def fakes(self, fits: Sequence[Fit], numbers: range) -> list[np.ndarray]:
        if shared := self._rows.structured:
            return self._structured_fakes(shared, fits, numbers)
        n_references = len(self.draws.references)
        asked = [
            [
                requests.Fakes(
                    self._window,
                    size=n_references * len(piece),
                    make=partial(self._rows.moved, fit, piece),
                    weights=weights,
                )
                for piece in _pieces(numbers)
            ]
            for fit, weights in zip(fits, self._inverse_lengths(fits), strict=True)
        ]
        self._ask([request for own in asked for request in own])
        found = (np.hstack([r.found.reshape(n_references, -1) for r in own]) for own in asked)
        return [lengths[:, : len(numbers)].astype(float) ** 2 for lengths in found]

    def _structured_fakes(
        self, shared: Shared, fits: Sequence[Fit], numbers: range
    ) -> list[np.ndarray]:
        reference = shared.references[0]
        middle = min(max(count_first(reference), numbers.start), numbers.stop)
        # The first cosets always come apart from the others, so that there are only two shapes.
        halves = range(numbers.start, middle), range(middle, numbers.stop)
        stages = [cosets_of(reference, half) for half in halves if half]

        def request(fit: Fit, cosets: np.ndarray) -> requests.CosetFakes:
            return requests.CosetFakes(
                self._window,
                weights=self.discounts(fit, self._plan[:, 0]),
                cosets=cosets,
                shared=shared,
                working=self._rows.working(fit),
                is_least_squares=fit.is_least_squares,
            )

        asked = [[[request(fit, c) for c in stage.numbers] for stage in stages] for fit in fits]
        self._ask([each for by_stage in asked for chunks in by_stage for each in chunks])
        found = []
        for fit, by_stage in zip(fits, asked, strict=True):
            shares = [
                np.hstack([each.found for each in chunks])[:, stage.places]
                for chunks, stage in zip(by_stage, stages, strict=True)
            ]
            found.append(np.hstack(shares, dtype=float) * np.sum(fit.residual**2) / fit.rss)
        return found

    def measure_rows(self) -> tuple[np.ndarray, np.ndarray]:
        request = requests.EffectiveRows(self._window, self._missing)
        self._ask([request])
        return self._plan[:, 0], request.found

    def has_lost_columns(self) -> bool:
        """Whether a tile has lost some column to rounding, on this response's rows.

        That happens if the column's values are far greater in the rows that the response lacks.
        """
        if self._rows.are_all_present:
            return False
        in_tile = self._squares.found
        faint = np.flatnonzero(in_tile < _FAINT)
        for part in np.array_split(faint, len(faint) * self._rows.length // 2**20 + 1):
            values = self._rows.read(part + self._window.start).values
            own = squares(adjusted(values, self._rows.kept.basis))
            if np.any(own > 1000 * np.maximum(in_tile[part], 1e-9)):
                return True
        return False

    def resolves(self, fit: Fit) -> bool:
        """Whether each of the model's terms is far enough from the others to have had fakes."""
        in_tile = self._squares.found[fit.columns - self._window.start]
        left = 1 / (squares(fit.duals.T) * fit.root_size**2)  # each one's d^2, given the others
        return bool(np.all(left > _FAINT * in_tile))

    def _products(self, vectors: np.ndarray, *more: requests.Request) -> np.ndarray:
        """Each column's product with each of the `vectors`, as (columns, vectors).

        The same pass answers any `more` requests.
        """
        asked = [requests.Products(self._window, vector) for vector in self._rows.spread(vectors)]
        self._ask([*asked, *more, *[self._squares] * self._is_first_pass])
        self._is_first_pass = False
        return np.array([request.found for request in asked]).reshape(-1, len(self._window)).T

    def _inverse_lengths(self, fits: Sequence[Fit]) -> Iterator[np.ndarray]:
        """For each model, each column's discount over its d, or zero if it cannot enter."""
        unknown = [fit for fit in fits if fit not in self._loadings]
        loadings = dict(self._loadings)
        if unknown:
            products = self._products(np.vstack([fit.own_basis for fit in unknown]))
            ends = np.cumsum([len(fit.columns) for fit in unknown])
            loadings.update(zip(unknown, np.split(products, ends[:-1], axis=1), strict=True))
        start = self._squares.found
        for fit in fits:
            left = start - squares(loadings[fit].astype(float))
            inverse = np.where(left > LEAST_LEFT * start, left, np.inf) ** -0.5
            yield (inverse * self.discounts(fit, self._plan[:, 0])).astype(np.float32)


def _pieces(numbers: range) -> Iterator[range]:
    """Consecutive pieces that cover these draws. The last may reach beyond them."""
    first = numbers.start
    while first < numbers.stop:
        if first < FIRST_DRAWS:
            size = FEWEST_DRAWS if first < FEWEST_DRAWS else FIRST_DRAWS - FEWEST_DRAWS
        else:
            size = 3 * LAST_PIECE if numbers.stop - first > 2 * LAST_PIECE else LAST_PIECE
        yield range(first, first + size)
        first += size
