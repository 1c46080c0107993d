"""The search for signals in one response of any family, which goes on from a run of PIC."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.padding import pad_rows
from jaxpic.core.families.model import ActiveSet
from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import AnyArray, inner
from jaxpic.core.options import check_limit
from jaxpic.core.paths.stepper import StepRecord
from jaxpic.core.statistics.score import working_model
from jaxpic.methods.discover.evidence import Evidence, WorkingFit
from jaxpic.methods.discover.search import SignalSearch, Terms
from jaxpic.methods.pic.run import PICRun
from jaxpic.problem.prepared import Problem
from jaxpic.problem.vectors import read_standardised
from jaxpic.results.records import Equation

PIC_OPTIONS = {
    "adjust": "calibrated",
    "reference": "robust",
    "statistic": "score",
    "path": "forward",
    "exhaustive": False,
}


class FamilyFit(WorkingFit):
    def __init__(self, problem: Problem, columns: Sequence[int]) -> None:
        self.problem = problem
        needed = len(problem.inputs.kept_columns) + len(columns) + 1
        self.active: ActiveSet = problem.fit(columns, max(1 << (needed - 1).bit_length(), 16))
        qr, fit, _ = self.active
        self.rank, self.deviance = int(qr.rank), float(fit.deviance)
        self.precision, self.exact = float(fit.precision), bool(fit.exact)

    @cached_property
    def _working(self) -> tuple[np.ndarray, ...]:
        working, root = working_model(self.problem.model, self.problem.response, self.active)
        parts = working.qr.basis, working.fit.residual, root
        rows = (np.asarray(part)[..., : self.problem.n] for part in parts)
        return *rows, np.asarray(working.fit.coef)[: self.rank]

    @property
    def basis(self) -> np.ndarray:
        return self._working[0][: self.rank]

    @property
    def residual(self) -> np.ndarray:
        return np.atleast_2d(self._working[1])

    @property
    def coef(self) -> np.ndarray:
        return self._working[3].reshape(self.rank, -1)

    @property
    def root(self) -> np.ndarray:
        """sqrt(W), by which the blocks' columns are multiplied."""
        return self._working[2]

    @property
    def record(self) -> StepRecord:
        fit = self.active.fit
        return StepRecord(
            None, self.rank, self.deviance, fit.status, 0, None, None, fit.coef, fit.nuisance
        )

    def read(self, columns: np.ndarray) -> np.ndarray:
        problem = self.problem
        weights = problem.weights if problem.model.least_squares else self.root**2
        return read_standardised(problem.design, columns, weights).values

    def geometry(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `slots`, `duals` and `fitted` of its `Evidence`."""
        qr, rank = jax.device_get(self.active.qr), self.rank
        # The model's own basis, and so its columns and its fitted values, in the working basis.
        turned = (qr.basis[:rank, : self.problem.n] * self.root) @ self.basis.T
        duals = np.linalg.pinv(turned) @ qr.inverse_r[:rank, :rank]
        return qr.columns[:rank], duals, self.coef.T @ turned


class RunSearch(SignalSearch):
    """It takes the `options` of `jaxpic.discover`, and makes its own passes over X.

    `scheme` has the options of `jaxpic.pic` that say how the fakes are made and scored.
    """

    draws_ahead = True
    fakes_dtype: np.dtype = np.dtype(np.float32)

    def __init__(
        self, problem: Problem, options: Mapping[str, Any], scheme: Mapping[str, Any] = PIC_OPTIONS
    ) -> None:
        alpha, count = options["alpha"], int(options["n_permutations"])
        super().__init__(problem, alpha, check_limit("max_steps", options["max_steps"]), count)
        options = {**options, **scheme, "method": f"discover at alpha {alpha:g}"}
        self.run = PICRun(problem, options, self.most_stopped)
        self.references, self._rounds = self.run.rule.draws.references, 0
        plans = [plan for plan in problem.blocks.plans if plan.shape[1] > 1]
        self.wide = {int(row[0]): row[row >= 0] for plan in plans for row in plan if row[0] >= 0}

    def new_fit(self, columns: list[int]) -> FamilyFit:
        return FamilyFit(self.problem, columns)

    def equation(self, terms: Terms) -> Equation:
        problem, fit = self.problem, self._fit(terms)
        (equation,) = problem.equations(fit.active.qr, [fit.record], self.run.null_deviance)
        return problem.reported(equation)

    def name_term(self, columns: np.ndarray) -> tuple[str, tuple[int, ...]]:
        return self.run.name_term(columns)

    async def select(self) -> Terms:
        self.run.finish(self.limit)
        steps = self.run.records[1 : self.run.size(self.alpha) + 1]
        return frozenset(int(step.columns[0]) for step in steps)

    async def survey(self, terms: Terms) -> Evidence:
        self._rounds += 1
        self.run.stage = f"refining the signals, round {self._rounds}"
        problem, fit = self.problem, self._fit(terms)
        width, blocks = problem.model.width, []
        scaled = fit.root / np.sqrt(np.mean(fit.root**2))
        vectors = np.zeros((len(fit.active.qr.basis) + width, problem.n))
        vectors[: fit.rank], vectors[-width:] = fit.basis, fit.residual / fit.rss**0.5
        placed = problem.placement.replicate(
            [pad_rows(a, problem.length, 0) for a in (vectors, scaled)]
        )
        for i, block in enumerate(problem.blocks):
            found = _products(block, *placed)
            self.run.watch((i + 1) / len(problem.blocks.plans), found[0])
            products, gram = problem.placement.fetch(found)
            blocks.append((products[..., [*range(fit.rank), *range(-width, 0)]], gram))
        listed = np.concatenate([plan[:, 0] for plan in problem.blocks.plans])
        return Evidence(fit, listed, blocks, *fit.geometry())

    async def fakes(self, models: list[Terms], count: int) -> list[np.ndarray]:
        fits, rule = [*map(self._fit, models)], replace(self.run.rule, n_permutations=count)
        maxima = rule.null_maxima([fit.active for fit in fits], self.run.watch, self.fakes_dtype)
        return [np.array(each) / fit.rss for fit, each in zip(fits, maxima, strict=True)]

    def _fit(self, terms: Terms) -> FamilyFit:
        return cast(FamilyFit, self.fit(terms))


@kernel(if_small=0)
def _products(block: Block, vectors: AnyArray, root: AnyArray) -> tuple[Array, Array]:
    """Of the working columns: their products with `vectors`, and each term's Gram matrix."""
    values = block.values
    products = inner(values, jnp.asarray(vectors * root, values.dtype))
    weights = jnp.asarray(root**2, values.dtype)
    if values.shape[1] == 1:
        return products, inner(values**2, weights[None])
    return products, jax.vmap(inner)(values * weights, values)
