"""What a search among subsets needs, whatever the family: its terms, its moves and its result."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxpic.core.criteria import LABELS
from jaxpic.core.numerics import GRAM_PIVOT
from jaxpic.core.options import check_choice
from jaxpic.core.subsets.local_search import Objective
from jaxpic.inputs.types import ArrayLike
from jaxpic.methods.subsets.selection import subset_selection
from jaxpic.problem.forms.held import HeldColumns
from jaxpic.problem.precision import Precision
from jaxpic.problem.vectors import first_of_equals, independent
from jaxpic.results.subsets import Course, SubsetSelection

Members = list[int] | np.ndarray  # The terms of a model, by index or as a boolean for each term.

TIED_MOVE = 1e-9  # Moves whose gains differ by less than this share are equally good.
SINGULAR = 10 * GRAM_PIVOT  # An eigenvalue of a Gram matrix below this shows an exact relation.


class Thresholds(NamedTuple):
    """The F statistics at which a term enters and leaves, in place of a criterion."""

    enter: float
    delete: float


class Search(ABC):
    """The terms of some `held` columns, less those that repeat an earlier column.

    `codes` (T,) are their codes in `held`, `terms` (T, m) their places among the `positions` that
    are used, padded with -1, and `sizes` their widths. Members are indices into these. Ranks leave
    out the base model's.

    A search audits itself when it is made, and after its moves. Once `finer` is set, its work will
    be discarded, and a method should return that precision before it does more.
    """

    def __init__(self, held: HeldColumns, criterion: str) -> None:
        if isinstance(criterion, str) and criterion == "pic":
            raise ValueError(
                "PIC tests moves, and scores no model. Use stepwise or backward for it."
            )
        check_choice("criterion", criterion, LABELS)
        self.held = held
        self.criterion = criterion
        self.doubts: tuple[str, ...] = ()
        self.finer: Precision | None = None
        self.positions = np.flatnonzero(_adding_columns(held))
        self.codes, places, self.sizes = np.unique(
            held.codes[self.positions], return_inverse=True, return_counts=True
        )
        terms = np.full((len(self.codes), self.sizes.max(initial=1)), -1)
        terms[np.arange(terms.shape[1]) < self.sizes[:, None]] = np.argsort(places, stable=True)
        self.terms = jax.device_put(terms)
        width = int(self.sizes.sum())
        room = held.n - held.base_rank
        self.has_full_model = width < room
        self.most_rank = width if self.has_full_model else max(held.n // 2 - held.base_rank, 1)

    @abstractmethod
    def score(self, misfit: ArrayLike, rank: ArrayLike) -> ArrayLike:
        """The criterion of models with this deviance, in the search's own units."""

    @abstractmethod
    def scores(self, models: np.ndarray) -> np.ndarray:
        """The criterion of each of these `models` (count, T), which are booleans."""

    @abstractmethod
    def moves(
        self, start: np.ndarray, adds: bool, thresholds: Thresholds | None = None
    ) -> Iterator[tuple[list[int], float]]:
        """The members, in order of entry, and their score: at the start and after each move."""

    @abstractmethod
    def best_subsets(self, most: int, most_rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Misfit, rank and members of each model that none of at most its size and rank beats."""

    @abstractmethod
    def quadratic(self, members: np.ndarray) -> tuple[Objective, jax.Array]:
        """An objective and a Gram matrix that order models near this one as the criterion does."""

    @abstractmethod
    def judge(self, found: np.ndarray, rss: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The models `found` in their true order, and the best that they lead to, with its score.

        They are (count, T), best first by `quadratic`, which gave the first this `rss`.
        """

    @abstractmethod
    def audit(self, members: Members) -> None:
        """Set `finer` if this model, or a column beside it, is too nearly collinear."""

    def polish(self, found: np.ndarray) -> tuple[np.ndarray, float]:
        """The model that stepwise moves reach from those `found`, best first, and its score."""
        *_, (members, score) = self.moves(found[0], True)
        return self.mask(members), float(score)

    def collinear_terms(self, least: float) -> np.ndarray:
        """The terms that have a part in a combination of columns with a square below `least`."""
        columns = self.held.X[self.positions]
        terms = np.asarray(self.terms)
        values, vectors = np.linalg.eigh(columns @ columns.T)
        involved = np.linalg.norm(vectors[:, values < least], axis=1) > 1e-6
        return np.flatnonzero((involved[terms] & (terms >= 0)).any(axis=1))

    @cached_property
    def overlapping(self) -> np.ndarray:
        """The terms that have a part in some exact relation, if any has several columns."""
        is_plain = self.sizes.max(initial=1) == 1
        return np.zeros(0, int) if is_plain else self.collinear_terms(SINGULAR)

    def mask(self, members: Sequence[int]) -> np.ndarray:
        return np.isin(np.arange(len(self.codes)), members)

    def selection(
        self, members: Sequence[int], method: str, course: Course, limit: str | None = None
    ) -> SubsetSelection | Precision:
        if self.finer:
            return self.finer
        notes = []
        if not self.has_full_model and self.sizes[list(members)].sum() >= self.most_rank - 1 > 0:
            notes.append(
                "The model is near the limit of half as many coefficients as rows. With this many "
                "columns the criterion does not hold back noise: use a stricter one, such as "
                "RIC, or jaxpic.pic."
            )
        codes = self.codes[list(members)].tolist()
        return subset_selection(
            self.held, codes, method, course, notes=notes, limit=limit, doubts=self.doubts
        )


def improves(score: float, best: float) -> bool:
    """Whether a `score` is lower than the `best` so far by more than rounding."""
    return score < best - 1e-10 * abs(score)


def first_of_each(models: np.ndarray) -> np.ndarray:
    """The positions of the `models` (count, T) that repeat no earlier one, in order."""
    packed = np.ascontiguousarray(np.packbits(models, axis=1))
    return np.sort(np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True)[1])


def _adding_columns(held: HeldColumns) -> np.ndarray:
    """False for a column that repeats an earlier one, or adds nothing to the rest of its term."""
    usable = first_of_equals(held.X, held.cutoff, np.bincount(held.codes)[held.codes] == 1)
    for members in held.members:
        if len(members) > 1:
            usable[np.delete(members, independent(held.X[members], held.cutoff)[0])] = False
    return usable
