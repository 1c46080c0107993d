"""A wider X: the design's own columns, and after them some curves and products.

To the search it is like a matrix on disk, whose columns are computed when a block is read.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import special

from jaxpic.core.design.blocks import working_dtype
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.shapes import Shape
from jaxpic.inputs.sources import Source
from jaxpic.inputs.terms import Terms
from jaxpic.problem.running.progress import track

MOST_IN_PRODUCT = 32  # design columns. Two factors with more are not multiplied.
_KNOTS = {  # Harrell's (2015) quantiles, by their number.
    3: [0.1, 0.5, 0.9],
    4: [0.05, 0.35, 0.65, 0.95],
    5: [0.05, 0.275, 0.5, 0.725, 0.95],
}
_IN_CACHE = 2**15  # Values of the parents that are worked on at once.
_AT_ONCE = 2**21  # Values of the parents that are read at once.


@dataclass(frozen=True, eq=False)
class Expansion:
    """The `given` inputs with the `batches` of shapes. Those of one batch are alike."""

    given: Inputs
    batches: tuple[Shape, ...]

    @classmethod
    def of(
        cls, given: Inputs, curves: np.ndarray, products: np.ndarray, curved_products: np.ndarray
    ) -> "Expansion":
        """With these shapes, each given by its columns of X: as (shapes,) or (shapes, 2).

        A shape that cannot be formed, or would add nothing to its simpler parts, is left out.
        """
        design = given.design
        knots = _knots(design, np.union1d(curves, curved_products))
        no_knots = knots[:, :0]
        batches = [
            *_fit(design, curves[np.isfinite(knots[curves, 0]), None], knots),
            *_fit(design, products, no_knots),
            *_fit(
                design,
                curved_products[np.isfinite(knots[curved_products, 0]).any(axis=1)],
                _three_of(knots),
            ),
        ]
        return cls(given, tuple(batch for batch in batches if len(batch.columns)))

    @property
    def n_plain(self) -> int:
        """The number of the given design's columns, which come first."""
        return self.given.design.shape[1]

    @cached_property
    def inputs(self) -> Inputs:
        """For a method. Each design column is a column of this X, and each term a group."""
        design = self.given.design
        n = design.shape[0]
        size = int(self._ends[-1])
        names = [*map(design.schema.design_name, range(self.n_plain))]
        for batch in self.batches:
            names += _names(design.schema, batch)
        schema = Schema(size, tuple(names))
        dtype = working_dtype(design.dtype)
        if design.matrix.shape[1]:  # Covariates beside a source may be wider.
            dtype = np.promote_types(dtype, working_dtype(design.matrix.dtype))
        source = Source((n, size), dtype, lambda a, b: self._read(a, b, dtype).T, "computed")
        return replace(
            self.given,
            design=Design(schema, np.zeros((n, 0), dtype), source, np.arange(n)),
            terms=Terms(schema, self._codes, tuple(names)),
            keep=tuple(self.given.kept_columns.tolist()),
            excluded={},
            discounts=self._discounts(),
        )

    @cached_property
    def sources(self) -> np.ndarray:
        """(columns, 2) The columns of X that each comes from, with -1 if it has no second."""
        parts = [self.given.design.schema.owners[:, None]]
        parts += [batch.columns.repeat(batch.width, axis=0) for batch in self.batches]
        pads = ([(0, 0), (0, 2 - part.shape[1])] for part in parts)
        return np.vstack(
            [np.pad(*each, constant_values=-1) for each in zip(parts, pads, strict=True)]
        )

    def shape_at(self, column: int) -> tuple[Shape, range]:
        """The shape that a column belongs to, and all its columns."""
        number = int(np.searchsorted(self._ends, column, side="right")) - 1
        batch = self.batches[number]
        place, within = divmod(column - int(self._ends[number]), batch.width)
        return batch.take(place), range(column - within, column - within + batch.width)

    def shapes(self) -> Iterator[tuple[Shape, range]]:
        """All of them, as `shape_at` gives them."""
        return map(self.shape_at, np.unique(self._codes[self.n_plain :]).tolist())

    @cached_property
    def _ends(self) -> np.ndarray:
        """Where the given columns end, and then each batch."""
        return np.cumsum([self.n_plain, *(len(b.columns) * b.width for b in self.batches)])

    @cached_property
    def _codes(self) -> np.ndarray:
        """For each column, the first column of its term."""
        codes = self.given.terms.design_codes
        plain = np.arange(self.n_plain)
        if codes is not None:
            _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
            plain = firsts[places]
        bounds = zip(self._ends, self._ends[1:], self.batches, strict=False)
        shaped = [
            np.arange(first, last, own.width).repeat(own.width) for first, last, own in bounds
        ]
        return np.concatenate([plain, *shaped])

    def _discounts(self) -> np.ndarray | None:
        """Products far outnumber the columns, and would raise the threshold of them all.

        So their scores are lowered until noise passes as often by a product as by a column.
        """
        is_product = self.sources[:, 1] >= 0
        counts = np.array([self.given.terms.count, len(np.unique(self._codes[is_product]))])
        if counts[1] <= counts[0]:
            return None
        of_columns, of_products = special.ndtri(0.01 / counts)
        return np.where(is_product, of_columns / of_products, 1.0)

    def _read(self, first: int, last: int, dtype: np.dtype) -> np.ndarray:
        """The columns first:last, as (columns, n)."""
        design = self.given.design
        values = np.empty((last - first, design.shape[0]), dtype)
        plain = np.arange(first, min(last, self.n_plain))
        values[: len(plain)] = design.read(plain)
        done = len(plain)
        for start, end, batch in zip(self._ends, self._ends[1:], self.batches, strict=False):
            low = max(first, start) - start
            high = min(last, end) - start
            if low >= high:
                continue
            some = batch.take(slice(low // batch.width, -(-high // batch.width)))
            skipped = low % batch.width
            for part, parents in _read_parents(design, some.parents):
                made = some.take(part).values(parents).reshape(-1, values.shape[1])
                made = made[skipped:][: len(values) - done]
                values[done : done + len(made)] = made
                done += len(made)
                skipped = 0
        return values


def _knots(design: Design, columns: np.ndarray) -> np.ndarray:
    """For each column of X, five knots or NaNs. Only numbers among these `columns` get any."""
    schema = design.schema
    knots = np.full((schema.n_columns, 5), np.nan)
    columns = columns[~np.isin(columns, list(schema.levels))]
    parents = np.searchsorted(schema.owners, columns)[:, None]
    for part, values in _read_parents(design, parents, checks=True):
        own = np.quantile(values[:, 0], _KNOTS[5], axis=1).T
        gaps = np.diff(own, axis=1)
        for i in np.flatnonzero(gaps.min(axis=1) <= 1e-4 * gaps.max(axis=1)):  # Ties join knots.
            distinct = np.unique(values[i])
            own[i] = np.nan
            if (size := min(len(distinct), 5)) > 2:
                own[i, :size] = np.quantile(distinct, _KNOTS[size])
        knots[columns[part]] = own
    return knots


def _three_of(knots: np.ndarray) -> np.ndarray:
    """Each column's first, middle and last, whose spline is a part of the whole one."""
    last = np.isfinite(knots).sum(axis=1, keepdims=True) - 1
    return np.take_along_axis(knots, last * np.arange(3) // 2, axis=1)


def count_parents(schema: Schema, columns: np.ndarray) -> np.ndarray:
    """How many design columns each of these `columns` of X has."""
    return np.bincount(schema.owners)[columns]


def _fit(design: Design, columns: np.ndarray, knots: np.ndarray) -> Iterator[Shape]:
    """Batches of the shapes of these `columns` (shapes, 1 or 2) of X, which have those `knots`."""
    widths = count_parents(design.schema, columns)
    n_knots = np.isfinite(knots).sum(axis=1)[columns]
    kinds = (8 * widths + n_knots) @ 1024 ** np.arange(columns.shape[1])  # One number for each.
    for kind in np.unique(kinds[widths.prod(axis=1) <= MOST_IN_PRODUCT]):
        places = np.flatnonzero(kinds == kind)
        own = columns[places]
        firsts = np.searchsorted(design.schema.owners, own).T[..., None]
        parents = np.hstack(
            [first + np.arange(k) for first, k in zip(firsts, widths[places[0]], strict=True)]
        )
        a, b = [*n_knots[places[0]], 0][:2]
        parts = []
        for part, values in track(
            _read_parents(design, parents, checks=True), "batches of curves and products"
        ):
            splines = knots[own[part, 0], :a], knots[own[part, -1], :b]
            n_first = int(widths[places[0], 0])
            parts.append(Shape.fitted(own[part], parents[part], values, n_first, splines))
        yield _joined(parts)


def _read_parents(
    design: Design, parents: np.ndarray, checks: bool = False
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a few rows of `parents` (shapes, k) at a time, and their values (few, k, n)."""
    entries = parents.shape[1] * design.shape[0]
    few = max(_IN_CACHE * (2 if checks else 1) // entries, 1)
    many = max(_AT_ONCE // entries // few, 1) * few
    for start in range(0, len(parents), many):
        distinct, places = np.unique(parents[start : start + many], return_inverse=True)
        places = places.reshape(-1, parents.shape[1])
        values = np.ascontiguousarray(design.read(distinct), float)
        if checks and not np.isfinite(values).all():
            raise design.not_finite_error(int(distinct[~np.isfinite(values).all(axis=1)][0]))
        for first in range(0, len(places), few):
            yield slice(start + first, start + first + few), values[places[first : first + few]]


def _joined(batches: list[Shape]) -> Shape:
    """As one batch, without the shapes that are zero."""
    arrays = {
        field.name: np.concatenate([getattr(batch, field.name) for batch in batches])
        for field in fields(Shape)
        if field.name != "n_first"
    }
    whole = Shape(n_first=batches[0].n_first, **arrays)
    return whole.take(np.flatnonzero(whole.mix.any(axis=(1, 2))))


def _names(schema: Schema, batch: Shape) -> list[str]:
    if batch.is_curved or batch.width > 1:
        shapes = map(batch.take, range(len(batch.columns)))
        return [name for shape in shapes for name in shape.column_names(schema)]
    names = {j: schema.design_name(j) for j in np.unique(batch.parents).tolist()}  # It is quicker.
    return [f"{names[a]} x {names[b]}" for a, b in batch.parents.tolist()]
