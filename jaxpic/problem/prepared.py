"""One prepared problem: checked data and a family, in whichever form a method asks for.

Each form is made when it is first used, so a method pays only for its own.

    data           X as standardised blocks on the devices, for the paths and `fit`
    columns        the design in memory as it was given, for resampling and the full model
    coded          X in memory with factors as codes, for trees
    `LinearForm`   unit columns in NumPy with the kept ones regressed out, and from that `GramForm`
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxpic.core.design.blocks import plan_blocks
from jaxpic.core.design.padding import MOST_PADDED, pad_rows, padded_size
from jaxpic.core.design.qr import QRFactor, round_capacity
from jaxpic.core.families import as_model
from jaxpic.core.families.loss import Loss, loss_model
from jaxpic.core.families.model import ActiveSet, Model, Response, fit_subset, make_response
from jaxpic.core.numerics import power_of_two
from jaxpic.core.paths.coefficients import user_units
from jaxpic.core.paths.data import Data, Layout
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.stepper import StepRecord
from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import Inputs, check_inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import constant_error, out_of_range_error
from jaxpic.inputs.types import ResponseLike, TableLike
from jaxpic.problem.huge_values import Clipped, clip_huge_values, is_too_wide_for_float32
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import FIRST_RUN, Precision, rounding_errors
from jaxpic.problem.running import memory
from jaxpic.problem.running.placement import Placement, as_placement
from jaxpic.problem.running.stream import Blocks, block_cutoff, block_dtype, budget
from jaxpic.problem.survival import log_baseline, stratified
from jaxpic.problem.vectors import (
    Standardised,
    adjusted,
    read_standardised,
    standardise,
    standardise_response,
)
from jaxpic.results.records import Context, Equation, as_tuples


class Unsuitable(ValueError):
    """A rule cannot be applied to this problem. `compare` skips such a rule."""


def prepare(X: TableLike, y: ResponseLike, options: DataOptions, pads: bool = False) -> "Problem":
    """Check the data and the options that describe them, and join them with their family.

    `pads` says that the method takes `data` in blocks of any width, and with padding.
    """
    family = options.family
    model = as_model(family, options.weights is not None, options.offset is not None)
    inputs = check_inputs(
        model,
        X,
        y,
        keep=options.keep,
        covariates=options.covariates,
        groups=options.groups,
        event=options.event,
        weights=options.weights,
        offset=options.offset,
        blocks=options.blocks,
        clusters=options.clusters,
        missing=options.missing,
    )
    observed = inputs.observed
    if isinstance(family, Loss):
        model = loss_model(family, observed.y, observed.weights, observed.offset)
    model = model.for_classes(len(observed.outcome.classes or ()))
    return Problem(model, inputs, as_placement(options.devices), takes_padding=pads)


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Checked inputs, their family, and how to work on them. `replace` gives a fresh problem."""

    model: Model
    inputs: Inputs
    placement: Placement
    takes_padding: bool = False  # whether the method takes blocks of any width, and padded ones
    # If it is set, the problem is one of many that share programs, however large they are. Its rows
    # are then padded to this number, and its blocks to a power of two.
    common_rows: int = 0
    precision: Precision = FIRST_RUN
    clips: bool = True  # whether a fit by iteration may have the huge values of X drawn in
    # `with_enough_precision` shows these, unless it discards this attempt.
    pending_warnings: list[str] = field(default_factory=list, init=False)

    @property
    def n(self) -> int:
        """The number of rows that are analysed."""
        return self.inputs.design.shape[0]

    @property
    def p(self) -> int:
        """The number of design columns, with the kept ones and each factor's dummies."""
        return self.inputs.design.shape[1]

    @property
    def y(self) -> np.ndarray:
        return self.inputs.observed.y

    @cached_property
    def weights(self) -> np.ndarray:
        weights = self.inputs.observed.weights
        return np.ones(self.n) if weights is None else weights

    @cached_property
    def root(self) -> np.ndarray:
        """The square roots of the weights."""
        return np.sqrt(self.weights)

    @cached_property
    def offset(self) -> np.ndarray:
        offset = self.inputs.observed.offset
        return np.zeros(self.n) if offset is None else offset

    @cached_property
    def pads(self) -> bool:
        """Whether `data` is padded, so that problems of like size share their compiled code."""
        is_worth_it = bool(self.common_rows) or self.n * self.p <= MOST_PADDED
        family_allows = self.model.sums_over_rows and self.model.takes_weights
        return is_worth_it and family_allows and self.takes_padding and self.placement.mesh is None

    @property
    def n_rows(self) -> np.int32 | None:
        """How many rows of `data` are real, if it is padded."""
        return np.int32(self.n) if self.pads else None

    @cached_property
    def length(self) -> int:
        """The length of a column in `data`."""
        return self.common_rows if self.common_rows and self.pads else self.padded(self.n, 32)

    def padded(self, size: int, least: int = 8) -> int:
        """A number of rows or columns, with the padding that it gets in `data`."""
        if self.common_rows and self.pads:
            return power_of_two(2 * size - 1, 256, 2**62)
        return padded_size(size, self.n * self.p, least) if self.pads else size

    def needs_float64(self) -> bool:
        """Whether huge values would stall a fit in float32. It may take a pass over X."""
        if self._minds_huge_values and self._works_in_float32:
            return is_too_wide_for_float32(self.inputs.design)
        return False

    @property
    def _minds_huge_values(self) -> bool:
        return self.clips and not self.model.least_squares

    @property
    def _works_in_float32(self) -> bool:
        return block_dtype(self.inputs.design.dtype, self.precision) == np.float32

    @cached_property
    def clipped(self) -> Design:
        """The design of the inputs; for a fit by iteration, with any huge values drawn in.

        A run in float32 has none, since `with_enough_precision` has asked `needs_float64` first.
        """
        if self._minds_huge_values and not self._works_in_float32:
            return clip_huge_values(self.model, self.inputs.design)
        return self.inputs.design

    @cached_property
    def design(self) -> Design:
        """The design as it is fitted."""
        observed = self.inputs.observed
        if observed.strata is None or not observed.outcome.strata:
            return self.clipped
        return stratified(self.clipped, observed.strata)

    @property
    def n_effective(self) -> int:
        """The n of an information criterion. For survival, it is the number of events."""
        return max(int(self.y[:, 1].sum()), 2) if self.model.takes == "survival" else self.n

    @property
    def response(self) -> Response:
        return self._weighted_response[0]

    @cached_property
    def _weighted_response(self) -> tuple[Response, Any]:
        observed, y = (
            self.inputs.observed,
            self.y.astype(float) if self.precision.is_careful else self.y,
        )
        vectors = y.T, observed.weights, observed.offset
        padded, weights, offset = (pad_rows(vector, self.length) for vector in vectors)
        response, weights = make_response(self.model, padded.T, weights, offset, self.n_rows)
        if y.dtype != self.y.dtype and self.model.least_squares:  # y keeps its rounding.
            noise = standardise_response(observed, np.ones(self.n)).noise[0]
            response = response._replace(noise=jax.device_put(noise))
        if not (in_range := np.asarray(response.in_range)).all():
            in_range = in_range[: self.n] if in_range.ndim else in_range
            raise out_of_range_error(observed, self.design.rows, in_range)
        if response.noise.item() >= 1:
            raise constant_error(self.y[0].tolist())
        return self.placement.replicate((response, weights))

    @cached_property
    def blocks(self) -> Blocks:
        """The columns that are not kept."""
        state = 24 * self.n * Forward(self.model).statistic.first_capacity(self.n) + 100 * self.p
        width, holds = budget(
            self.design, self.placement, state, self.takes_padding, self.precision
        )
        shards = self.placement.size
        width = power_of_two(width, 8, width) if self.common_rows else width
        free = np.delete(np.arange(self.p), self.inputs.kept_columns)
        codes, plans = self.inputs.terms.design_codes, [np.full((shards, 1), -1, np.int32)]
        if len(free):
            plans = plan_blocks(free, None if codes is None else codes[free], width, shards)
        holds = "standardised" if sum(plan.size for plan in plans) <= width else holds
        singles = [i for i, plan in enumerate(plans) if plan.shape[1] == 1]
        for i in singles if len(singles) == 1 or self.common_rows else ():
            plans[i] = pad_rows(plans[i].T, self.padded(plans[i].size), -1).T
        weights = self._weighted_response[1]
        return Blocks(
            self.design, plans, weights, self.placement, holds, self.length, self.precision
        )

    @cached_property
    def data(self) -> Data:
        blocks, keep = self.blocks, self.inputs.kept_columns
        kept = blocks.term(keep, wide=True) if len(keep) else None
        dtype = block_dtype(self.design.dtype, self.precision)
        return Data(self.response, blocks, kept, blocks.plans, dtype, self.placement.mesh)

    def fit(self, columns: Sequence[int], capacity: int | None = None) -> ActiveSet:
        """The family's fit of the kept and these design columns. `drop_term` takes one out.

        Fits of one `capacity` share their compiled code.
        """
        used = np.array([*self.inputs.kept_columns, *columns], int)
        capacity = capacity or round_capacity(len(used) + 1)
        used = np.pad(used, (0, max(capacity - len(used), 0)), constant_values=-1)
        return fit_subset(self.model, self.response, self.blocks.term(used, True), capacity)[0]

    def equations(self, qr: QRFactor, records: Sequence[StepRecord], null: float) -> list[Equation]:
        """In the user's units, the models on the first slots of `qr`. `null` is a deviance."""
        inverse_r, columns = np.asarray(qr.inverse_r), np.asarray(qr.columns)
        response, blocks, equations = jax.device_get(self.response), self.blocks, []
        for record in records:
            rank, scale = int(record.rank), float(response.scale)
            used = columns[:rank]
            slots = np.asarray(record.coef)[:rank].T @ inverse_r[:rank, :rank]
            intercept, slopes = user_units(slots, blocks.centre[used], blocks.scale[used], response)
            terms = tuple(used[1:].tolist()), as_tuples(slopes.T[1:]), as_tuples(intercept)
            deviance = float(record.deviance)
            fit = deviance * scale * scale, 1 - deviance / null if null else 0.0, int(record.status)
            nuisance = () if record.nuisance is None else as_tuples(record.nuisance)
            equations.append(Equation(*terms, *fit, nuisance))
        return equations

    def reported(self, equation: Equation) -> Equation:
        """One of those as a result holds it: for the true values of X, and in its family's form."""
        model, design = self.model, self.inputs.design
        if isinstance(self.clipped, Clipped):
            equation = self.clipped.restore(model, self.inputs, equation)
        slopes = np.reshape(equation.slopes, (-1, *model.predictor_shape))
        parts = np.asarray(equation.intercept), slopes, np.array(equation.nuisance)
        intercept, slopes, nuisance = model.reported(np, *parts)
        if model.takes == "survival":
            eta = slopes @ design.read(np.array(equation.columns, int)) + self.offset
            nuisance = log_baseline(self.y, self.weights, eta)
        intercept, slopes, nuisance = map(as_tuples, (intercept, slopes, nuisance))
        return replace(equation, intercept=intercept, slopes=slopes, nuisance=nuisance)

    def doubts(self, equations: list[Equation]) -> tuple[str, ...]:
        """A note, if to draw huge values in has changed one of these fits."""
        design = self.clipped
        return (
            design.doubts(self.model, self.inputs, equations) if isinstance(design, Clipped) else ()
        )

    @cached_property
    def columns(self) -> np.ndarray:
        """The design, (p, n), as it was given."""
        job = f"This method holds X ({self.n:,} x {self.p:,}) in memory, and"
        memory.require(40 * self.n * self.p, job, "Screen the columns first, or use jaxpic.pic.")
        return self.design.read(np.arange(self.p))

    @cached_property
    def layout(self) -> Layout:
        codes = self.inputs.terms.design_codes
        kept = tuple(self.inputs.kept_columns.tolist())
        cutoff = (
            block_cutoff(self.design.dtype, self.precision) if self.precision.is_careful else None
        )
        return Layout(kept, None if codes is None else tuple(codes.tolist()), cutoff)

    @cached_property
    def net_response(self) -> np.ndarray:
        """y less the offset, in the weighted space. Its level is of no interest."""
        y = self.y - self.offset
        return (y - y[0]) * self.root

    def standardised(self, columns: Sequence[int]) -> Standardised:
        return read_standardised(self.design, np.array(columns, int), self.weights)

    def nested_basis(self, columns: Sequence[int]) -> np.ndarray:
        """Orthonormal rows that span the intercept, and then independent `columns` one by one."""
        return np.linalg.qr(np.vstack([self.root, self.standardised(columns).values]).T)[0].T

    @cached_property
    def full_basis(self) -> np.ndarray:
        """Orthonormal rows that span the intercept and every column, in the weighted space."""
        held = standardise(self.columns, self.weights)
        shares, sizes, rows = np.linalg.svd(held.values, full_matrices=False)
        # Below the cut-off, a direction counts if the columns' rounding cannot account for it.
        certain = sizes > rounding_errors(held)[:, 1] @ np.abs(shares)
        rows = rows[certain | (sizes > block_cutoff(self.columns.dtype, self.precision))]
        return np.vstack([self.root / np.linalg.norm(self.root), rows])

    @property
    def has_full_model(self) -> bool:
        return self.p + 2 <= self.n

    def full_residual(self, purpose: str) -> tuple[np.ndarray, float]:
        """The weighted residual and the variance of the linear model with every column."""
        if not self.has_full_model:
            raise Unsuitable(
                f"{purpose} needs the variance of the full model, which {count(self.n, 'row')} "
                f'cannot give for {count(self.p, "column")}. Use "ric" instead.'
            )
        residual = adjusted(self.net_response, self.full_basis)
        variance = residual @ residual / (self.n - len(self.full_basis))
        return residual, max(variance, 1e-28 * (self.net_response @ self.net_response) / self.n)

    @cached_property
    def coded(self) -> tuple[np.ndarray, dict[int, float]]:
        """X as (p, n) floats with factors as codes, and what stands in each column's gaps."""
        design, fills = self.inputs.design, {}
        p = design.schema.n_columns
        memory.require(64 * self.n * p, f"A tree on X ({self.n:,} x {p:,})", "Pass fewer columns.")
        values = np.array(design.raw(np.arange(p)), float, order="C")
        design.gaps[:] = np.isnan(values).sum(axis=1)
        for j, column in enumerate(values) if design.impute else ():
            known = column[np.isfinite(column)] if np.isfinite(column).any() else np.zeros(1)
            is_factor = j in design.schema.levels
            fills[j] = float(np.bincount(known.astype(int)).argmax() if is_factor else known.mean())
            column[np.isnan(column)] = fills[j]
        if not np.isfinite(values).all():
            raise design.not_finite_error()
        return values, fills

    def excluded(self, reasons: dict[str, np.ndarray]) -> dict[int, str]:
        """The columns of X whose design columns all have one of the `reasons`. The later wins."""
        excluded: dict[int, str] = {}
        for reason, applies in reasons.items():
            escapes = np.bincount(self.design.schema.owners, ~applies)
            excluded |= dict.fromkeys(np.flatnonzero(escapes == 0).tolist(), reason)
        return excluded | self.inputs.excluded

    def context(
        self, excluded: dict[int, str], used: np.ndarray, doubts: Sequence[str] = ()
    ) -> Context:
        """What a result records of the data. `used` are the design columns that it may need.

        `doubts` say why the answer may be wrong. Each becomes a note and a warning.
        """
        for doubt in (doubts := tuple(dict.fromkeys(doubts))):
            warn(doubt)
        inputs, design, means = self.inputs, self.inputs.design, {}
        gaps = self.placement.poll(self.design.gaps).max(axis=0)
        if design.impute and len(used):
            means = dict(zip(used.tolist(), design.means(used).tolist(), strict=True))
        empty = np.flatnonzero(gaps == self.n).tolist()
        if inputs.observed.outcome.strata:
            renamed = {"constant": "constant within each block"}
            excluded = {j: renamed.get(reason, reason) for j, reason in excluded.items()}
        excluded = excluded | dict.fromkeys(empty, "missing in every row")
        return Context(
            design.schema,
            inputs.observed.outcome,
            replace(inputs.treatment, imputed=int(gaps.sum())),
            self.n,
            inputs.terms.count,
            inputs.keep,
            {design.schema.name(j): excluded[j] for j in sorted(excluded)},
            means,
            (*self.design.notes, *doubts),
        )
