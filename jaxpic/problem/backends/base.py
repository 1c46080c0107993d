"""The three questions that the search asks of the data.

    fit      the coefficients, the residual and the deviance of a model
    survey   every term's score as the next term of that model
    fakes    the best fake's score in each draw, given that model

A *term* is a column, or several that enter together. A *draw* is one random permutation of the
residual, or one set of random signs for it. A term's *fake* is its score against that draw. All
scores are *shares*: the part of the model's residual sum of squares that the term explains.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array

from jaxpic.core.design.blocks import plan_blocks
from jaxpic.core.references import DRAWS
from jaxpic.core.references.reference import Reference
from jaxpic.inputs.checked import Inputs
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.fitters import Fitter
from jaxpic.problem.backends.own_test import OwnTest
from jaxpic.problem.backends.survey import Scores, Survey, Units, multiply
from jaxpic.results.records import Equation

Terms = frozenset[int]  # A model's terms. Each goes by the position of its first design column.
NOTHING = Terms()

# Under a permutation, the information of a GLM's term costs a product for each pair of its columns.
# A wider term than this is scored as the sum of its orthonormal columns' scores. That has the same
# mean and a little more spread, so it errs on the side of the fakes.
MOST_COUPLED = 32


@dataclass(frozen=True, kw_only=True)
class Draws:
    """Which draws are made. They are the same for every model and on every back end."""

    key: Array
    count: int  # of each reference
    reference: str = "robust"  # as for `jaxpic.pic`: permutations and sign flips, or one of them
    kind: str = "independent"  # or "structured"; or "auto", until `choose_draws` has settled it
    # Whether terms and fakes are scored as `pic` scores them: in X's own precision, with no
    # clipping, no discounts, no allowance for near-copies, and no shortcut for terms that are wider
    # than `MOST_COUPLED`.
    as_in_pic: bool = False

    @property
    def references(self) -> list[type[Reference]]:
        return DRAWS[self.kind][self.reference]

    def couples(self, width: int) -> bool:
        """Whether a permuted term of so many columns gets its exact information."""
        return self.as_in_pic or width <= MOST_COUPLED


@dataclass(frozen=True)
class Candidates:
    """The terms that may enter."""

    # A *plan* is an array (terms, m) with a row of design columns for each term, padded with -1.
    # Terms of like width share a plan.
    plans: Sequence[np.ndarray]
    discounts: np.ndarray | None = None  # by design column: any that hold in every model

    @classmethod
    def of(cls, inputs: Inputs) -> "Candidates":
        """All the terms that are not kept."""
        free = np.delete(np.arange(inputs.design.shape[1]), inputs.kept_columns)
        if not len(free):
            return cls([np.full((1, 1), -1)])
        codes = inputs.terms.design_codes
        plans = plan_blocks(free, None if codes is None else codes[free], width=2**30)
        return cls(plans, inputs.discounts)

    @cached_property
    def wide(self) -> dict[int, np.ndarray]:
        """The design columns of each term that has several."""
        rows = (row[row >= 0] for plan in self.plans if plan.shape[1] > 1 for row in plan)
        return {int(row[0]): row for row in rows if len(row) > 1}

    @cached_property
    def terms(self) -> np.ndarray:
        """All of them, in the order of X."""
        firsts = np.concatenate([plan[:, 0] for plan in self.plans])
        return np.sort(firsts[firsts >= 0])

    @cached_property
    def n_columns(self) -> int:
        return sum(int(np.count_nonzero(plan >= 0)) for plan in self.plans)

    def columns(self, terms: Iterable[int]) -> np.ndarray:
        """The design columns of these terms, in their order."""
        return np.array([j for term in terms for j in self.wide.get(term, [term])], int)

    def only(self, terms: np.ndarray) -> "Candidates":
        """The candidates that are among these `terms`."""
        plans = (plan[np.isin(plan[:, 0], terms)] for plan in self.plans)
        return Candidates([plan for plan in plans if len(plan)], self.discounts)


class HeldTerms:
    """Some candidates, with their columns in memory."""

    def __init__(self, fitter: Fitter, candidates: Candidates) -> None:
        self.parts = []
        self._units = Units(np.zeros(fitter.problem.p + 1), np.ones(fitter.problem.p + 1))
        for plan in candidates.plans:  # The padding, -1, lands in the spare last place.
            columns = fitter.rows.standardised(plan.ravel())
            self._units.centre[plan.ravel()] = columns.centre
            self._units.scale[plan.ravel()] = columns.scale
            self.parts.append((plan, fitter.rows.with_floors(columns)))

    def survey(self, fit: Fit) -> Survey:
        products = (multiply(fit, plan, columns) for plan, columns in self.parts)
        return Survey(fit, products, self._units)


class BackEnd(ABC):
    """All that the search knows of one response's data. Most subclass `RowBackEnd`."""

    scale = 1.0  # A fit's deviance times the square of this is in the user's units.

    def __init__(self, candidates: Candidates, draws: Draws) -> None:
        self.candidates = candidates
        self.draws = draws

    @abstractmethod
    def fit(self, terms: Iterable[int]) -> Fit:
        """Fit the intercept, the kept columns and these terms."""

    @abstractmethod
    def survey(self, fit: Fit) -> Survey:
        """Score every candidate as the next term of this model.

        `Survey` does the scoring, from the products of X with the fit. For columns in memory,
        `survey.multiply` makes those. `discover` also needs the survey's `units`.
        """

    @abstractmethod
    def fakes(self, fits: Sequence[Fit], numbers: range) -> list[np.ndarray]:
        """For each of these models, the best fake's share in the draws with these `numbers`.

        Each array is (references, draws), with a row for each of `draws.references`. A draw must
        depend only on its number and on `draws.key`, since a model's draws are asked for in parts.
        A term's products are first multiplied by its `discounts`. The formula is in `host.py`.

        The models come together so that they can share a pass over X.
        """

    def worth_drawing(self, count: int) -> int:
        """How many of a model's draws to make if `count` are wanted. More may cost little more."""
        return count

    @abstractmethod
    def discounts(self, fit: Fit, terms: np.ndarray) -> np.ndarray:
        """What the products of these `terms` are multiplied by, in this model. Most are one."""

    @abstractmethod
    def own_test(self, fit: Fit, term: int) -> OwnTest:
        """The test of `term` as the next term of this model, with no allowance for the search."""

    @abstractmethod
    def inflation(self, whole: Fit, term: int) -> float:
        """How many times the variance of a term of this model exceeds its usual one, or else 1."""

    @abstractmethod
    def purity(self, terms: Sequence[int]) -> float:
        """The least |correlation| of two `terms`; for wide ones, their first canonical one."""

    def hold(self, candidates: Candidates) -> HeldTerms | None:
        """A few candidates in memory, if that makes them quicker to survey than all."""
        return None

    def equation(self, fit: Fit) -> Equation:
        """The model as a result holds it."""
        return fit.equation()

    def share(self, fit: Fit, term: int) -> float:
        """A term's discounted share, which is what is compared with the fakes."""
        (discount,) = self.discounts(fit, np.array([term]))
        return fit.gain(self.candidates.columns([term]), discount).share

    def discounted(self, survey: Survey, scores: Scores) -> Scores:
        """These `scores` of the `survey`, with each term's discount applied as in `share`."""
        discounts = self.discounts(survey.fit, survey.terms)
        if np.all(discounts == 1):
            return scores
        gains = scores.gains * discounts**2  # A factor's share is not in proportion to its gain.
        return scores._replace(shares=scores.left.shares(gains, scores.ranks), gains=gains)

    def best(self, survey: Survey) -> int | None:
        """The term with the best discounted score beside the surveyed model, if any can enter."""
        return survey.best(self.discounted(survey, survey.beside))
