"""The back end for large jobs: X goes to the devices in blocks, which compiled kernels multiply.

X may be in memory or on disk, and each question is one pass over it. The kernels see only the
working linear model, so they are the same for every family.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby, islice, starmap
from typing import TypeVar

import numpy as np
from jax import Array

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.padding import pad_rows
from jaxpic.core.device import by_device, scratch
from jaxpic.core.numerics import power_of_two
from jaxpic.core.references.reference import Reference
from jaxpic.core.references.structured import Structured, count_cosets
from jaxpic.core.search import (
    all_fakes,
    block_products,
    effective_rows,
    move_residuals,
    moved_fakes,
    open_terms,
    permuted_fakes,
)
from jaxpic.core.statistics.score import Working
from jaxpic.core.statistics.strips import (
    MOST_COSETS,
    Chunks,
    MovedResiduals,
    cosets_of,
    count_first,
)
from jaxpic.problem.backends.base import Candidates, Draws
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.fitters import Fitter
from jaxpic.problem.backends.on_rows import RowBackEnd
from jaxpic.problem.backends.survey import Products, Survey, Units
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.placement import ahead, count_workers
from jaxpic.problem.running.progress import report

T = TypeVar("T")

_CHUNK = 168  # Draws in one product on a CPU. One chunk decides most tests, and six make 1,000.
_MOST_HELD = 2**26  # Entries of moved residuals that are kept for a whole pass on a CPU.
_MOST_JOINED = 2**13  # Columns whose products are handled as one array.


class DeviceBackEnd(RowBackEnd):
    """A back end that streams X to the devices. It makes the fakes' products in `dtype`."""

    def __init__(
        self, fitter: Fitter, candidates: Candidates, draws: Draws, dtype: np.dtype
    ) -> None:
        super().__init__(fitter, candidates, draws)
        self.problem = fitter.problem
        self.dtype = dtype
        self.references = place_references(self.problem, draws)
        self.are_structured = all(isinstance(each, Structured) for each in self.references)
        self.blocks = self.problem.narrow_blocks if self.are_structured else self.problem.blocks
        self._passes = 0
        most = max(scratch(2**20) // self.problem.length, 32)
        self.chunk = min(by_device(_CHUNK, 1024), most, draws.count)

    def survey(self, fit: Fit) -> Survey:
        working = self.place(fit)
        scale = float(np.linalg.norm(fit.residual)) / fit.rss**0.5

        def multiply(_: int, block: Block) -> Products:
            found = block_products(not fit.is_least_squares, block, working)
            columns, with_basis, with_residual, gram = self.problem.placement.fetch(found)
            return Products(columns, with_basis[..., : len(fit.basis)], scale * with_residual, gram)

        products = self._pass("scoring the columns", multiply)
        return Survey(fit, _joined(products), Units(self.blocks.centre, self.blocks.scale))

    def worth_drawing(self, count: int) -> int:
        """Structured draws cost little beside the pass, so one pass makes a thousand."""
        if self.are_structured and count_cosets(self.draws.count) <= MOST_COSETS:
            return self.draws.count
        return max(count, count_first(self.references[0]))

    def fakes(self, fits: Sequence[Fit], numbers: range) -> list[np.ndarray]:
        n_vectors = sum(self.cut(each, numbers).numbers.size for each in self.references)
        holds = n_vectors * sum(fit.residual.size for fit in fits) <= scratch(_MOST_HELD)
        contests = [_Contest(self, fit, numbers, holds) for fit in fits]

        def meet(i: int, block: Block) -> list[list[np.ndarray]]:
            return [contest.meet(i, block) for contest in contests]

        for answers in self._pass("permuting", meet):
            for contest, shares in zip(contests, answers, strict=True):
                contest.take_in(shares)
        return [contest.best_shares() for contest in contests]

    def measure_rows(self) -> tuple[np.ndarray, np.ndarray]:
        placement = self.problem.placement
        kept = placement.put(pad_rows(self.fitter.rows.kept.basis[1:], self.problem.length, 0))

        def count(_: int, block: Block) -> np.ndarray:
            return placement.fetch(effective_rows(block, kept))

        found = list(self._pass("counting the columns' rows", count))
        return np.concatenate([plan[:, 0] for plan in self.blocks.plans]), np.concatenate(found)

    def cut(self, reference: Reference, numbers: range) -> Chunks:
        """Divide these draws among products of one size."""
        if isinstance(reference, Structured):
            return cosets_of(reference, numbers)
        padded = numbers.start + np.arange(-(-len(numbers) // self.chunk) * self.chunk)
        chunks = np.minimum(padded, self.draws.count - 1).reshape(-1, self.chunk)
        return Chunks(chunks, np.arange(len(numbers)))

    def place(self, fit: Fit) -> Working:
        """The fit's working model on every device, in one of a few shapes."""
        capacity = power_of_two(2 * len(fit.basis) - 1, 16, 2**30)
        rows = (0, self.problem.length - fit.n)
        basis = np.pad(fit.basis, [(0, capacity - len(fit.basis)), rows])
        residual = np.pad(fit.residual / max(np.linalg.norm(fit.residual), 1e-300), [(0, 0), rows])
        root = np.pad(np.ones(fit.n) if fit.root is None else fit.root, rows)
        put = self.problem.placement.put
        return Working(put(basis), put(np.int32(len(fit.basis))), put(residual), put(root))

    def _pass(self, activity: str, work: Callable[[int, Block], T]) -> Iterator[T]:
        """One pass over X, with its progress. It yields the `work` on each block and its number."""
        self._passes += 1
        # A kernel on a narrow block keeps one core busy. Devices that cooperate need one order.
        is_alone = self.problem.placement.mesh is None
        n_threads = by_device(count_workers() if self.are_structured else 1, 2)
        blocks = enumerate(self.blocks)
        answers = ahead(work, blocks, n_threads) if is_alone else starmap(work, blocks)
        for done, found in enumerate(answers):
            share = done / len(self.blocks.plans)
            report(f"pass {self._passes} over X, {activity}: {share:4.0%}", share)
            yield found
        self.blocks.check()


class _Contest:
    """The fakes of one model during one pass. If it `holds` them, it moves the residual once."""

    def __init__(self, back_end: DeviceBackEnd, fit: Fit, numbers: range, holds: bool) -> None:
        self._back_end = back_end
        self._fit = fit
        self._n_draws = len(numbers)
        self._working = back_end.place(fit)
        self._df = np.array(fit.df, np.int32)
        self._discounts = [back_end.discounts(fit, plan[:, 0]) for plan in back_end.blocks.plans]
        self._moved = cache(self._move) if holds else self._move
        self._chunks = [back_end.cut(reference, numbers) for reference in back_end.references]
        # For each reference and each rank of term, the best share in each draw.
        self._best: list[dict[int, np.ndarray]] = [{} for _ in back_end.references]

    def meet(self, i: int, block: Block) -> list[np.ndarray]:
        """For each reference, the best share (m, draws) of each rank of term in block i."""
        run = self._start_together if self._back_end.are_structured else self._start_in_turn
        running = run(block, self._discounts[i])
        answers = zip(self._back_end.problem.placement.fetch(running), self._chunks, strict=True)
        return [np.hstack(own)[:, chunks.places] for own, chunks in answers]

    def take_in(self, answers: list[np.ndarray]) -> None:
        """Keep the best of what `meet` has returned."""
        for best, shares in zip(self._best, answers, strict=True):
            for i in np.flatnonzero(shares.any(axis=1)).tolist():
                best[i + 1] = np.maximum(best.get(i + 1, 0), shares[i].astype(float))

    def best_shares(self) -> np.ndarray:
        total = np.sum(self._fit.residual**2)
        gains = ({rank: total * shares for rank, shares in best.items()} for best in self._best)
        return np.array([self._fit.left.best_shares(own, self._n_draws) for own in gains])

    def _start_together(self, block: Block, discounts: np.ndarray) -> Sequence[Sequence[Array]]:
        """Start the block's products for each reference and chunk, with a kernel for each chunk."""
        back_end = self._back_end
        by_chunk = [
            all_fakes(
                back_end.problem.placement.mesh,
                back_end.dtype,
                not self._fit.is_least_squares,
                back_end.draws.couples(block.values.shape[1]),
                [(each, self._moved(k, j)) for k, each in enumerate(back_end.references)],
                block,
                self._working,
                self._df,
                discounts,
            )
            for j in range(len(self._chunks[0].numbers))
        ]
        return list(zip(*by_chunk, strict=True))

    def _start_in_turn(self, block: Block, discounts: np.ndarray) -> Sequence[Sequence[Array]]:
        """The same for independent draws. Their chunks are many, so the block is opened once."""
        back_end = self._back_end
        mesh = back_end.problem.placement.mesh
        is_weighted = not self._fit.is_least_squares
        is_coupled = back_end.draws.couples(block.values.shape[1])
        terms = open_terms(back_end.dtype, is_weighted, block, self._working, self._df, discounts)

        def start(reference: Reference, draws: MovedResiduals | np.ndarray) -> Array:
            if isinstance(draws, MovedResiduals):
                return moved_fakes(mesh, reference, draws, terms)
            return permuted_fakes(mesh, is_coupled, reference, draws, block, terms, self._working)

        return [
            [start(reference, self._moved(k, j)) for j in range(len(self._chunks[k].numbers))]
            for k, reference in enumerate(back_end.references)
        ]

    def _move(self, k: int, j: int) -> MovedResiduals | np.ndarray:
        """The residual under chunk j of reference k, or the chunk's numbers if it stays."""
        reference = self._back_end.references[k]
        numbers = self._chunks[k].numbers[j]
        # Under a permutation, any family but least squares moves the columns and not the residual.
        if reference.permutes_rows and not self._fit.is_least_squares:
            return numbers
        return move_residuals(self._back_end.dtype, reference, numbers, self._working)


def _joined(blocks: Iterable[Products]) -> Iterator[Products]:
    """The products of narrow blocks in fewer pieces, since a survey loops over them in Python."""
    for (n_terms, m), alike in groupby(blocks, lambda block: block.columns.shape):
        count = _MOST_JOINED // (n_terms * m) + 1
        while some := list(islice(alike, count)):
            yield Products._make(map(np.concatenate, zip(*some, strict=True)))


def place_references(problem: Problem, draws: Draws) -> list[Reference]:
    """The references on every device, for the rows of the problem's blocks."""
    observed = problem.inputs.observed
    strata = pad_rows(observed.strata, problem.length, problem.n)
    clusters = pad_rows(observed.clusters, problem.length, 0)
    references = [kind(draws.key, strata, clusters) for kind in draws.references]
    return [
        replace(reference, n_rows=problem.n_rows).prepared(problem.length, draws.count)
        for reference in problem.placement.replicate(references)
    ]
