"""The back end for large jobs: X goes to the devices in blocks, which compiled kernels multiply.

X may be in memory or on disk, and each question is one pass over it. The kernels see only the
working linear model, so they are the same for every family.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import chain, pairwise

import numpy as np
from jax import Array

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.padding import pad_rows
from jaxpic.core.device import by_device, scratch
from jaxpic.core.numerics import power_of_two
from jaxpic.core.references.reference import Reference
from jaxpic.core.search import (
    block_products,
    effective_rows,
    move_residuals,
    moved_fakes,
    open_terms,
    permuted_fakes,
)
from jaxpic.core.statistics.score import Working
from jaxpic.problem.backends.base import BackEnd, Candidates, Draws
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.fitters import Fitter
from jaxpic.problem.backends.survey import Products, Survey, Units
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.progress import report

_CHUNK = 168  # Draws in one product on a CPU. One chunk decides most tests, and six make 1,000.
_MOST_HELD = 2**26  # Entries of moved residuals that are kept for a whole pass on a CPU.


class DeviceBackEnd(BackEnd):
    """A back end that streams X to the devices. It makes the fakes' products in `dtype`."""

    def __init__(
        self, fitter: Fitter, candidates: Candidates, draws: Draws, dtype: np.dtype
    ) -> None:
        super().__init__(fitter, candidates, draws)
        self.problem = fitter.problem
        self.dtype = dtype
        self._passes = 0
        most = max(scratch(2**20) // self.problem.length, 32)
        self.chunk = min(by_device(_CHUNK, 1024), most, draws.count)

    def survey(self, fit: Fit) -> Survey:
        blocks = self.problem.blocks
        return Survey(fit, self._products(fit), Units(blocks.centre, blocks.scale))

    def fakes(self, fits: Sequence[Fit], numbers: range) -> list[np.ndarray]:
        entries = sum(fit.residual.size for fit in fits) * len(numbers) * len(self.references)
        holds = entries <= scratch(_MOST_HELD)
        contests = [_Contest(self, fit, numbers, holds) for fit in fits]
        for i, block in enumerate(self._blocks("drawing fakes")):
            for contest in contests:
                contest.meet(i, block)
        return [contest.best_shares() for contest in contests]

    def measure_rows(self) -> tuple[np.ndarray, np.ndarray]:
        base = self.fitter.fit(np.zeros(0, int))
        working = self.place(replace(base, basis=self.fitter.rows.kept.basis, root=None))
        df = np.array(base.df, np.int32)
        found = []
        for block in self._blocks("counting the columns' rows"):
            opened = open_terms(self.dtype, block, working, df, np.ones(len(block.columns)))
            found.append(self.problem.placement.fetch(effective_rows(opened)))
        terms = np.concatenate([plan[:, 0] for plan in self.problem.blocks.plans])
        return terms, np.concatenate(found)

    @cached_property
    def references(self) -> list[Reference]:
        return place_references(self.problem, self.draws)

    def place(self, fit: Fit) -> Working:
        """The fit's working model on every device, in one of a few shapes."""
        capacity = power_of_two(2 * len(fit.basis) - 1, 16, 2**30)
        rows = (0, self.problem.length - fit.n)
        basis = np.pad(fit.basis, [(0, capacity - len(fit.basis)), rows])
        residual = np.pad(fit.residual / max(np.linalg.norm(fit.residual), 1e-300), [(0, 0), rows])
        root = np.pad(np.ones(fit.n) if fit.root is None else fit.root, rows)
        put = self.problem.placement.put
        return Working(put(basis), put(np.int32(len(fit.basis))), put(residual), put(root))

    def _blocks(self, activity: str) -> Iterator[Block]:
        """One pass over X, with its progress."""
        blocks = self.problem.blocks
        self._passes += 1
        for done, block in enumerate(blocks):
            share = done / len(blocks.plans)
            report(f"pass {self._passes} over X, {activity}: {share:4.0%}", share)
            yield block
        blocks.check()

    def _products(self, fit: Fit) -> Iterator[Products]:
        working = self.place(fit)
        running = (block_products(block, working) for block in self._blocks("scoring the columns"))
        scale = float(np.linalg.norm(fit.residual)) / fit.rss**0.5
        # The host takes one block's products while the device works on the next.
        for found, _ in pairwise(chain(running, [None])):
            columns, with_basis, with_residual, gram = self.problem.placement.fetch(found)
            yield Products(columns, with_basis[..., : len(fit.basis)], scale * with_residual, gram)


class _Contest:
    """The fakes of one model during one pass. If it `holds` them, it moves the residual once."""

    def __init__(self, back_end: DeviceBackEnd, fit: Fit, numbers: range, holds: bool) -> None:
        self._back_end = back_end
        self._fit = fit
        self._numbers = numbers
        self._working = back_end.place(fit)
        plans = back_end.problem.blocks.plans
        self._discounts = [back_end.discounts(fit, plan[:, 0]) for plan in plans]
        self._moved = cache(self._move) if holds else self._move
        # Under a permutation, any family but least squares moves the columns and not the residual.
        references = back_end.references
        moves_columns = not fit.is_least_squares
        self._permuting = [r for r in references if r.permutes_rows and moves_columns]
        self._moving = [r for r in references if not (r.permutes_rows and moves_columns)]
        self._running: list[list[Array]] = []  # For the last block, each chunk's answers.
        # For each rank of term, the best share (references, draws).
        self._best: dict[int, np.ndarray] = {}

    def meet(self, i: int, block: Block) -> None:
        """Start the products with block i, and take in those of the block before."""
        back_end = self._back_end
        is_coupled = back_end.draws.couples(block.values.shape[1])
        df = np.array(self._fit.df, np.int32)
        terms = open_terms(back_end.dtype, block, self._working, df, self._discounts[i])
        running = []
        for first in self._numbers[:: back_end.chunk]:
            numbers = np.minimum(first + np.arange(back_end.chunk), back_end.draws.count - 1)
            answers = [
                permuted_fakes(is_coupled, reference, numbers, block, terms, self._working)
                for reference in self._permuting
            ]
            if self._moving:
                answers.append(moved_fakes(terms, self._moved(first), self._working))
            running.append(answers)
        self._take_in()
        self._running = running

    def best_shares(self) -> np.ndarray:
        self._take_in()
        fit = self._fit
        total = np.sum(fit.residual**2)
        found = []
        for k in range(len(self._back_end.references)):
            gains = {rank: total * best[k] for rank, best in self._best.items()}
            found.append(fit.left.best_shares(gains, len(self._numbers)))
        return np.array(found)

    def _move(self, first: int) -> Array:
        back_end = self._back_end
        numbers = np.minimum(first + np.arange(back_end.chunk), back_end.draws.count - 1)
        return move_residuals(back_end.dtype, self._moving, numbers, self._working)

    def _take_in(self) -> None:
        if not self._running:
            return
        chunks = self._back_end.problem.placement.fetch(self._running)
        # The references that permute come first, as they do in `Draws`.
        by_chunk = [np.concatenate(answers, axis=1) for answers in chunks]
        shares = np.concatenate(by_chunk, axis=2)[..., : len(self._numbers)].astype(float)
        for i in np.flatnonzero(shares.any(axis=(1, 2))).tolist():
            self._best[i + 1] = np.maximum(self._best.get(i + 1, 0), shares[i])
        self._running = []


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
