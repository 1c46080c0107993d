"""What a result says of the data, from the surveys of a search: exclusions, names and doubts."""

from dataclasses import dataclass

import numpy as np

from jaxpic.core.numerics import SINGLE_REACH
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.terms import Terms
from jaxpic.problem.backends.base import Candidates
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.survey import Survey
from jaxpic.problem.description import excluded_columns
from jaxpic.problem.precision import Audit, audit
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.stream import block_cutoff, block_dtype
from jaxpic.results.records import Context, Equation
from jaxpic.results.subsets import Member


@dataclass(frozen=True)
class TermNames:
    """The candidates in the user's words."""

    terms: Terms  # how the columns of X make terms
    candidates: Candidates
    excluded: dict[int, str]  # the columns of X that can never enter, each with the reason

    @property
    def schema(self) -> Schema:
        return self.terms.schema

    def columns(self, term: int) -> tuple[int, ...]:
        """A term's columns of X, without any that are excluded."""
        owners = self.schema.owners
        wide = self.candidates.wide.get(term)
        own = [int(owners[term])] if wide is None else dict.fromkeys(owners[wide].tolist())
        return tuple(j for j in own if j not in self.excluded)

    def name(self, term: int) -> str:
        return self.terms.name(self.columns(term))

    def member(self, term: int, fit: Fit) -> Member:
        """A term of this model, as a result lists it."""
        rank = int(np.isin(self.candidates.columns([term]), fit.columns).sum())
        return Member(self.name(term), self.columns(term), rank * fit.model.width)


def name_terms(problem: Problem, candidates: Candidates, first: Survey) -> TermNames:
    """Name the candidates, and find the columns that can never enter.

    `first` is the survey beside the kept columns alone. A term is *closed* in a survey if it would
    add nothing to the model, or leave it no degree of freedom.
    """
    useless = np.zeros(problem.p, bool)
    too_wide = np.zeros(problem.p, bool)
    closed = first.terms[first.beside.ranks == 0].tolist()
    if not problem.inputs.keep:  # A single column is then closed only if it is constant.
        closed = [term for term in closed if term in candidates.wide]
    useless[candidates.columns(closed)] = True
    for columns in (candidates.wide[term] for term in closed if term in candidates.wide):
        too_wide[columns] = len(columns) >= first.fit.df
    kept = problem.inputs.kept_columns
    useless[np.setdiff1d(kept, first.fit.equation().columns).astype(int)] = True
    reasons = {
        "collinear with the kept columns": useless,
        "part of a term that is too wide for the rows": too_wide,
        "constant": _is_constant(problem, first),
    }
    return TermNames(problem.inputs.terms, candidates, excluded_columns(problem.inputs, reasons))


def audit_search(
    problem: Problem, candidates: Candidates, last: Survey, model: Fit | None = None
) -> Audit:
    """Look again at the columns that the `last` survey has closed, or has barely resolved.

    They are measured beside that survey's model, unless another is given.
    """
    fit = model or last.fit
    suspects = np.zeros(problem.p, bool)
    suspects[problem.inputs.kept_columns] = True
    if last.fit.df > 2:  # With fewer rows to spare, every column is closed.
        widths = np.ones(len(last.terms), int)
        for term, columns in candidates.wide.items():
            widths[last.place(term)] = len(columns)
        suspects[candidates.columns(last.terms[last.beside.ranks < widths].tolist())] = True
    suspects[list(last.fit.equation().columns)] = False
    suspects[last.constant] = False
    is_single = block_dtype(problem.design.dtype, problem.precision) == np.float32
    if not (suspects.any() or is_single):
        return Audit()
    return audit(
        inputs=problem.as_fitted,
        model=np.array(fit.equation().columns, int),
        suspects=np.flatnonzero(suspects & ~_is_constant(problem, last)),
        precision=problem.precision,
        cutoff=block_cutoff(problem.design.dtype, problem.precision),
        reach=SINGLE_REACH if is_single else 0.0,
        residual=None if fit.root is None else fit.residual * fit.root,
    )


def describe_data(
    problem: Problem, names: TermNames, equations: list[Equation], doubts: tuple[str, ...]
) -> Context:
    """What a result with these models records of the data. Each of the `doubts` is a warning."""
    used = [*problem.inputs.kept_columns.tolist(), *(j for each in equations for j in each.columns)]
    doubts += problem.doubts(equations)
    return problem.context(names.excluded, np.array(list(dict.fromkeys(used)), int), doubts)


def _is_constant(problem: Problem, survey: Survey) -> np.ndarray:
    is_constant = np.zeros(problem.p, bool)
    is_constant[survey.constant] = True
    kept = problem.inputs.kept_columns
    is_constant[kept] = ~survey.fit.read(kept).values.any(axis=1)
    return is_constant
