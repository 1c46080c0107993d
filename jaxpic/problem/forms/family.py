"""Held columns with a family that is fitted by iteration, as the counterpart of `LinearForm`."""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.families.model import ActiveSet, Response, fit_subset, make_response
from jaxpic.core.paths.stepper import StepRecord
from jaxpic.problem.forms.held import HeldColumns
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.precision import Audit, audit
from jaxpic.problem.prepared import Problem
from jaxpic.results.records import Equation, as_tuples


def hold(problem: Problem, columns: ArrayLike | None = None) -> HeldColumns:
    """Read the kept columns and these `columns`, or all, in the form that suits the family."""
    return (LinearForm if problem.model.least_squares else FamilyForm)(problem, columns)


class FamilyForm(HeldColumns):
    """A family takes its weights apart from the columns. Times `unweighted`, the rows of X and
    `basis` are plain columns, of length one under weights with a mean of one.
    """

    def __init__(self, problem: Problem, columns: ArrayLike | None = None) -> None:
        super().__init__(problem, columns)
        self.model = problem.model
        self.mean_weight = float(self.weights.mean())
        self.unweighted = self.mean_weight**0.5 / problem.root
        self.base, null = self._fit(np.zeros(0, int), problem.response)
        self.null_deviance = float(null)
        residual = np.asarray(self.base.fit.residual).reshape(-1, self.n)[0]
        self.residual = residual * self.unweighted / self.mean_weight

    @property
    def spread(self) -> float:
        return self.n**-0.5

    @cached_property
    def unpenalised(self) -> np.ndarray:
        """The plain columns of any intercept and of the `basis`."""
        intercept = np.full((int(self.model.has_intercept), self.n), self.n**-0.5)
        return np.vstack([intercept, self.basis * self.unweighted])

    def response(self, rows: np.ndarray | bool = True) -> Response:
        """With weights that have a mean of one before all but these `rows` lose theirs."""
        weights = rows * self.weights / self.mean_weight
        response, _ = make_response(
            self.model, self.problem.y, weights, self.inputs.observed.offset, None
        )
        return response

    def fitted(self, positions: np.ndarray) -> ActiveSet:
        return self._fit(positions, self.problem.response)[0]

    def equation(self, positions: np.ndarray, slopes: np.ndarray | None = None) -> Equation:
        problem = self.problem
        response = self.problem.response
        if slopes is None:
            return problem.reported(self._equation(self.fitted(positions)))
        # Given the slopes, the intercept and the kept columns are an ordinary fit.
        rows = self._free[positions]
        known = jax.device_put(problem.offset + slopes @ self._values[rows] * self.unweighted)
        rest = self._equation(self._fit(positions[:0], response._replace(offset=known))[0])
        slopes = slopes * self.mean_weight**0.5 / self._scale[rows]
        whole = replace(
            rest,
            columns=(*rest.columns, *self.free[positions].tolist()),
            slopes=(*rest.slopes, *as_tuples(slopes)),
            intercept=float(rest.intercept - slopes @ self._centre[rows]),
        )
        return problem.reported(whole)

    def is_exact(self, equation: Equation) -> bool:
        return abs(1 - equation.explained) < 1e-9

    def audit(self, positions: np.ndarray, suspects: np.ndarray) -> Audit:
        inputs = replace(self.inputs, design=self.problem.design)
        residual = np.asarray(self.fitted(positions).fit.residual)
        model = self.with_kept(positions)
        precision = self.problem.precision
        return audit(inputs, model, suspects, precision, self.cutoff, residual=residual)

    def _fit(self, positions: np.ndarray, response: Response) -> tuple[ActiveSet, jax.Array]:
        """Also gives the deviance of the intercept alone."""
        used = np.append(self.with_kept(positions), -1)
        capacity = slots_for(len(used))
        term = self.problem.blocks.term(pad_rows(used, capacity, -1), wide=True)
        active, null = fit_subset(self.model, response, term, capacity)
        return active, null.deviance

    def _equation(self, active: ActiveSet) -> Equation:
        fit = active.fit
        record = StepRecord(
            columns=None,
            rank=active.qr.rank,
            deviance=fit.deviance,
            status=fit.status,
            failures=0,
            coef=fit.coef,
            nuisance=fit.nuisance,
        )
        equations = self.problem.equations(active.qr, [record], self.null_deviance)
        self.doubts += self.problem.doubts(equations)
        return equations[0]


def slots_for(rank: int) -> int:
    """One of a few capacities, since each is compiled anew."""
    return max(1 << (rank - 1).bit_length(), 16) if rank <= 128 else -(-rank // 64) * 64
