"""The questions that a response can ask of a pass over X, and the groups that share a product.

A group has a fixed number of places, whether they are filled or not. So the shape of a product
never depends on who shares it, and a response gets the same bits whichever others are in the job.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpic.core.device import by_device, scratch
from jaxpic.core.numerics import AnyArray
from jaxpic.core.references.structured import PARTS
from jaxpic.core.scan import (
    Shared,
    best_coset_fakes,
    best_fakes,
    effective_rows_on,
    move_together,
    products,
    squares_on_rows,
    stack,
)
from jaxpic.core.statistics.score import Working

_STRIP = 512  # Columns of a tile that a CPU multiplies with the fakes at a time.


class Tile(NamedTuple):
    """Some consecutive design columns on the device, adjusted for the kept ones."""

    columns: range  # of the design
    places: np.ndarray  # for each of those, its row of `values`
    values: Array  # the distinct columns, and then padding
    squares: np.ndarray  # each row's squared length d^2, which is zero if it cannot enter
    effective_rows: Callable[[], np.ndarray]  # of each, if no row of X is missing


@dataclass
class Request(ABC):
    """A question about the columns in a `window`. A pass leaves its answer in `found`."""

    window: range  # of design columns

    def __post_init__(self) -> None:
        self.found = np.zeros(len(self.window), np.float32)

    @property
    def kind(self) -> Hashable:
        """Requests of one kind can share a product."""
        return type(self)

    @property
    def n_vectors(self) -> int:
        """How many vectors of n rows it holds during the pass."""
        return 1

    def count_places(self, n: int) -> int:
        """How many of its kind share a product, if X has n rows."""
        return 1

    @abstractmethod
    def group(self, requests: Sequence, n_places: int) -> "Group":
        """The group of these `requests`, which are of its kind."""

    def overlap(self, tile: Tile) -> tuple[slice, np.ndarray]:
        """The columns that the window and the tile share, as places in each."""
        window = self.window
        columns = tile.columns
        first = max(window.start, columns.start)
        last = max(min(window.stop, columns.stop), first)
        ours = slice(first - window.start, last - window.start)
        return ours, tile.places[first - columns.start : last - columns.start]


@dataclass
class Squares(Request):
    """Each column's d^2 given the kept columns."""

    rows: tuple[np.ndarray, np.ndarray] | None  # if some are missing: as for `squares_on_rows`

    def group(self, requests: Sequence[Request], n_places: int) -> "Group":
        rows = self.rows
        return _ByColumn(
            requests, lambda tile: squares_on_rows(tile.values, *rows) if rows else tile.squares
        )


@dataclass
class EffectiveRows(Request):
    """The effective rows that each column rests on, given the kept columns."""

    rows: tuple[np.ndarray, np.ndarray] | None  # as for `Squares`

    def group(self, requests: Sequence[Request], n_places: int) -> "Group":
        rows = self.rows
        return _ByColumn(
            requests,
            lambda tile: effective_rows_on(tile.values, *rows) if rows else tile.effective_rows(),
        )


@dataclass
class Products(Request):
    """The product of each column, or of its square, with a vector."""

    vector: np.ndarray
    squared: bool = False

    @property
    def kind(self) -> Hashable:
        return Products, self.squared

    def count_places(self, n: int) -> int:
        return max(min(by_device(32, 256), scratch(2**22) // n), 1)

    def group(self, requests: Sequence["Products"], n_places: int) -> "Group":
        vectors = np.zeros((n_places, len(self.vector)), np.float32)
        vectors[: len(requests)] = [request.vector for request in requests]
        placed = jax.device_put(vectors)
        return _ByColumn(requests, lambda tile: products(self.squared, tile.values, placed))


@dataclass
class Fakes(Request):
    """The greatest |x'v| / d for each of `size` vectors, which are made only for the pass."""

    weights: np.ndarray  # each column's discount over its d
    size: int
    make: Callable[[], Array]

    @property
    def kind(self) -> Hashable:
        return Fakes, self.size

    @property
    def n_vectors(self) -> int:
        return self.size

    def count_places(self, n: int) -> int:
        return max(min(by_device(320, 4096), scratch(2**22) // n) // self.size, 1)

    def group(self, requests: Sequence["Fakes"], n_places: int) -> "Group":
        pieces = _filled([request.make() for request in requests], n_places)
        vectors = stack(pieces) if n_places > 1 else pieces[0]
        return _BestFakes(requests, best_fakes, vectors, (n_places, self.size))


@dataclass
class CosetFakes(Request):
    """The best share (references, draws) of a model's unit residual, under structured draws."""

    weights: np.ndarray  # each column's discount
    cosets: np.ndarray
    shared: Shared
    working: Working  # in NumPy, without the part of its basis that is `shared`
    is_least_squares: bool

    @property
    def kind(self) -> Hashable:
        cosets = tuple(self.cosets.tolist())
        return id(self.shared), cosets, len(self.working.basis), self.is_least_squares

    @property
    def n_vectors(self) -> int:
        return 2 * len(self.cosets) + len(self.working.basis)

    def count_places(self, n: int) -> int:
        if self.shared.rows is not None:  # Few responses lack the very same rows.
            return 1
        return max(min(by_device(32, 256), scratch(2**22) // n) // len(self.cosets), 1)

    def group(self, requests: Sequence["CosetFakes"], n_places: int) -> "Group":
        each = _filled([request.working for request in requests], n_places)
        models = Working._make(map(np.stack, zip(*each, strict=True)))
        batch = move_together(self.is_least_squares, self.shared, self.cosets, models)
        shape = n_places, len(self.shared.references), len(self.cosets) * PARTS
        return _BestFakes(requests, best_coset_fakes, (self.shared, batch), shape)


Ask = Callable[[Sequence[Request]], None]  # It returns when a pass has answered the requests.
R = TypeVar("R", bound=Request)
T = TypeVar("T")


class Group(ABC, Generic[R]):
    """Requests of one kind that share a product with each tile."""

    def __init__(self, requests: Sequence[R]) -> None:
        self.requests = requests

    @abstractmethod
    def start(self, tile: Tile) -> AnyArray:
        """Start the product with a tile. The device may still be at work when this returns."""

    @abstractmethod
    def finish(self, tile: Tile, product: AnyArray) -> None:
        """Wait for a product that `start` returned, and hand each request its part."""


class _ByColumn(Group[Request]):
    """`measure` gives a value for each request and each row of a tile."""

    def __init__(self, requests: Sequence[Request], measure: Callable[[Tile], AnyArray]) -> None:
        super().__init__(requests)
        self._measure = measure

    def start(self, tile: Tile) -> AnyArray:
        return self._measure(tile)

    def finish(self, tile: Tile, product: AnyArray) -> None:
        for request, values in zip(self.requests, np.atleast_2d(product), strict=False):
            ours, theirs = request.overlap(tile)
            request.found[ours] = values[theirs]


class _BestFakes(Group[Fakes | CosetFakes]):
    """The kernel `raise_best` meets each tile with the `draws`. Its answers have this `shape`."""

    def __init__(
        self,
        requests: Sequence[Fakes | CosetFakes],
        raise_best: Callable[..., Array],
        draws: object,
        shape: tuple[int, ...],
    ) -> None:
        super().__init__(requests)
        self._raise_best = raise_best
        self._draws = draws
        self._best: AnyArray = np.zeros(shape, np.float32)  # of all the tiles so far

    def start(self, tile: Tile) -> AnyArray:
        weights = np.zeros((len(self._best), len(tile.columns)), np.float32)
        for request, row in zip(self.requests, weights, strict=False):
            ours, theirs = request.overlap(tile)
            row[theirs] = request.weights[ours]
        width = min(by_device(_STRIP, len(tile.columns)), len(tile.columns))
        is_needed = weights.reshape(len(weights), -1, width).any(axis=(0, 2))
        strips = np.flatnonzero(is_needed)
        if len(strips):
            span = np.array([strips[0], strips[-1] + 1], np.int32)
            self._best = self._raise_best(
                width, self._draws, span, tile.values, weights, self._best
            )
        return self._best

    def finish(self, tile: Tile, product: AnyArray) -> None:
        for request, best in zip(self.requests, np.asarray(product), strict=False):
            request.found = best


def _filled(items: list[T], n_places: int) -> list[T]:
    """The first item takes the places that are left."""
    return items + items[:1] * (n_places - len(items))
