"""One prepared problem: checked data and a family, in whichever form a method asks for.

Each form is made when it is first used, so a method pays only for its own.

    data           X as standardised blocks on the devices, for the paths and `fit`
    columns        the design in memory as it was given, for resampling and the full model
    `LinearForm`   unit columns in NumPy with the kept ones regressed out, and from that `GramForm`

The way back to a result is in `equations.py` and `description.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
from jax import Array

from jaxpic.core.design.blocks import plan_blocks
from jaxpic.core.design.padding import MOST_PADDED, pad_rows, padded_size
from jaxpic.core.design.qr import QRFactor, round_capacity
from jaxpic.core.families import as_model
from jaxpic.core.families.loss import Loss, loss_model
from jaxpic.core.families.model import ActiveSet, Model, Response, fit_subset, make_response
from jaxpic.core.numerics import power_of_two
from jaxpic.core.paths.data import Data, Layout
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.stepper import StepRecord
from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import Inputs, check_inputs
from jaxpic.inputs.design import Design
from jaxpic.inputs.response import constant_error, out_of_range_error
from jaxpic.inputs.types import ResponseLike, TableLike
from jaxpic.problem.description import describe
from jaxpic.problem.equations import in_family_form, in_user_units
from jaxpic.problem.huge_values import Clipped, clip_huge_values, is_too_wide_for_float32
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import FIRST_RUN, Precision, rounding_errors
from jaxpic.problem.running import memory
from jaxpic.problem.running.placement import Placement, as_placement
from jaxpic.problem.running.stream import Blocks, block_cutoff, block_dtype, budget, narrow_width
from jaxpic.problem.survival import stratified
from jaxpic.problem.vectors import (
    Standardised,
    adjusted,
    read_standardised,
    standardise,
    standardise_response,
)
from jaxpic.results.records import Context, Equation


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
    whitened: Inputs | None = None  # under a mixed model, the inputs after its change of rows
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
        if self.whitened:
            return self.whitened.design
        observed = self.inputs.observed
        if observed.strata is None or not observed.outcome.strata:
            return self.clipped
        return stratified(self.clipped, observed.strata)

    @property
    def as_fitted(self) -> Inputs:
        """The inputs with the design and the response as they are fitted."""
        return self.whitened or replace(self.inputs, design=self.design)

    @property
    def n_effective(self) -> int:
        """The n of an information criterion. For survival, it is the number of events."""
        return max(int(self.y[:, 1].sum()), 2) if self.model.takes == "survival" else self.n

    @property
    def response(self) -> Response:
        return self._weighted_response[0]

    @cached_property
    def _weighted_response(self) -> tuple[Response, Array | None]:
        """The checked response on every device, and the weights of the columns of X."""
        observed = self.inputs.observed
        y = self.y.astype(float) if self.precision.is_careful else self.y
        response, column_weights = make_response(
            self.model,
            pad_rows(y.T, self.length).T,
            pad_rows(observed.weights, self.length),
            pad_rows(observed.offset, self.length),
            self.n_rows,
        )
        if y.dtype != self.y.dtype and self.model.least_squares:  # A widened y keeps its rounding.
            noise = standardise_response(observed, np.ones(self.n)).noise[0]
            response = response._replace(noise=jax.device_put(noise))
        in_range = np.asarray(response.in_range)
        if not in_range.all():
            in_range = in_range[: self.n] if in_range.ndim else in_range
            raise out_of_range_error(observed, self.design.rows, in_range)
        if response.noise.item() >= 1:
            raise constant_error(self.y[0].tolist())
        return self.placement.replicate((response, column_weights))

    @cached_property
    def blocks(self) -> Blocks:
        """The columns that are not kept."""
        return self._make_blocks(math.inf)

    @cached_property
    def narrow_blocks(self) -> Blocks:
        """The same for structured draws, whose kernels want blocks that stay in a CPU's cache."""
        return self._make_blocks(narrow_width(self.n, self.placement))

    def _make_blocks(self, widest: float) -> Blocks:
        capacity = Forward(self.model).statistic.first_capacity(self.n)
        state_bytes = 24 * self.n * capacity + 100 * self.p
        width, holds = budget(
            self.design, self.placement, state_bytes, self.takes_padding, self.precision
        )
        width = int(min(width, widest))
        if self.common_rows:
            width = power_of_two(width, 8, width)
        plans = self._plan_blocks(width)
        if sum(plan.size for plan in plans) <= width:
            holds = "standardised"
        _, column_weights = self._weighted_response
        return Blocks(
            design=self.design,
            plans=self._pad_plans(plans),
            weights=column_weights,
            placement=self.placement,
            holds=holds,
            length=self.length,
            precision=self.precision,
        )

    def _plan_blocks(self, width: int) -> list[np.ndarray]:
        """The design columns of each block, as (terms, columns in a term)."""
        free = np.delete(np.arange(self.p), self.inputs.kept_columns)
        if not len(free):
            return [np.full((self.placement.size, 1), -1, np.int32)]
        codes = self.inputs.terms.design_codes
        return plan_blocks(free, None if codes is None else codes[free], width, self.placement.size)

    def _pad_plans(self, plans: list[np.ndarray]) -> list[np.ndarray]:
        """Pad the blocks of single columns, if there is only one or if the programs are shared."""
        if sum(plan.shape[1] == 1 for plan in plans) > 1 and not self.common_rows:
            return plans
        return [
            pad_rows(plan.T, self.padded(plan.size), -1).T if plan.shape[1] == 1 else plan
            for plan in plans
        ]

    @cached_property
    def data(self) -> Data:
        """What the compiled paths read: the response, the blocks and the kept columns."""
        blocks = self.blocks
        keep = self.inputs.kept_columns
        return Data(
            response=self.response,
            blocks=blocks,
            kept=blocks.term(keep, wide=True) if len(keep) else None,
            plans=blocks.plans,
            dtype=block_dtype(self.design.dtype, self.precision),
            mesh=self.placement.mesh,
        )

    def fit(self, columns: Sequence[int], capacity: int | None = None) -> ActiveSet:
        """The family's fit of the kept and these design columns. `drop_term` takes one out.

        Fits of one `capacity` share their compiled code.
        """
        used = np.array([*self.inputs.kept_columns, *columns], int)
        capacity = capacity or round_capacity(len(used) + 1)
        used = np.pad(used, (0, max(capacity - len(used), 0)), constant_values=-1)
        response = self.response
        active, _ = fit_subset(self.model, response, self.blocks.term(used, wide=True), capacity)
        return active

    def equations(
        self, qr: QRFactor, records: Sequence[StepRecord], null_deviance: float
    ) -> list[Equation]:
        """In the user's units, the models on the first slots of `qr`."""
        return in_user_units(qr, records, null_deviance, self.response, self.blocks)

    def reported(self, equation: Equation) -> Equation:
        """One of those as a result holds it: for the true values of X, and in its family's form."""
        if isinstance(self.clipped, Clipped):
            equation = self.clipped.restore(self.model, self.inputs, equation)
        return in_family_form(self.model, self.inputs, equation)

    def doubts(self, equations: list[Equation]) -> tuple[str, ...]:
        """A note, if to draw huge values in has changed one of these fits."""
        if isinstance(self.clipped, Clipped):
            return self.clipped.doubts(self.model, self.inputs, equations)
        return ()

    @cached_property
    def columns(self) -> np.ndarray:
        """The design, (p, n), as it was given."""
        job = f"This method holds X ({self.n:,} x {self.p:,}) in memory, and"
        memory.require(40 * self.n * self.p, job, "Screen the columns first, or use jaxpic.pic.")
        return self.design.read(np.arange(self.p))

    @cached_property
    def layout(self) -> Layout:
        """Which of the `columns` are kept and which enter together, for a path on a resample."""
        codes = self.inputs.terms.design_codes
        cutoff = block_cutoff(self.design.dtype, self.precision)
        return Layout(
            keep=tuple(self.inputs.kept_columns.tolist()),
            groups=None if codes is None else tuple(codes.tolist()),
            cutoff=cutoff if self.precision.is_careful else None,
        )

    @cached_property
    def net_response(self) -> np.ndarray:
        """y less the offset, in the weighted space. Its level is of no interest."""
        y = self.y - self.offset
        return (y - y[0]) * self.root

    def standardised(self, columns: Sequence[int]) -> Standardised:
        return read_standardised(self.design, np.array(columns, int), self.weights)

    def nested_basis(self, columns: Sequence[int]) -> np.ndarray:
        """Orthonormal rows that span the intercept, and then independent `columns` one by one."""
        vectors = np.vstack([self.root, self.standardised(columns).values])
        return np.linalg.qr(vectors.T).Q.T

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

    @property
    def most_audited_rank(self) -> int:
        """Towards the end of a path that can fit anything, all remainders are short."""
        return self.n if self.has_full_model else self.n // 2

    def full_residual(self, purpose: str) -> tuple[np.ndarray, float]:
        """The weighted residual and the variance of the linear model with every column."""
        if not self.has_full_model:
            raise Unsuitable(
                f"{purpose} needs the variance of the full model, which {count(self.n, 'row')} "
                f'cannot give for {count(self.p, "column")}. Use "ric" instead.'
            )
        residual = adjusted(self.net_response, self.full_basis)
        variance = residual @ residual / (self.n - len(self.full_basis))
        only_rounding = 1e-28 * (self.net_response @ self.net_response) / self.n
        return residual, max(variance, only_rounding)

    def context(
        self, excluded: dict[int, str], used: np.ndarray, doubts: Sequence[str] = ()
    ) -> Context:
        """What a result records of the data. `used` are the design columns that it may need.

        `doubts` say why the answer may be wrong. Each becomes a note and a warning.
        """
        doubts = tuple(dict.fromkeys(doubts))
        for doubt in doubts:
            warn(doubt)
        return describe(
            self.inputs,
            excluded=excluded,
            used=used,
            gaps=self.placement.poll(self.design.gaps).max(axis=0),  # Each host reads its own part.
            notes=(*self.design.notes, *doubts),
        )
