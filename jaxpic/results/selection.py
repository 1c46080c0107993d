"""What every selector returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxpic.inputs.arrays import count
from jaxpic.inputs.new_data import read_new_data
from jaxpic.inputs.response import numeric_vector
from jaxpic.results.records import Context, Equation
from jaxpic.results.report import Report, listing

_MEANS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(np.minimum(eta, 40))),
}


@dataclass(frozen=True, eq=False, repr=False)
class Selection(ABC):
    """The chosen columns and their fit. Methods return it; its constructor is not public."""

    _context: Context

    @property
    @abstractmethod
    def _terms(self) -> list[tuple[int, ...]]:
        """The columns of each chosen term, in order of entry."""

    @property
    @abstractmethod
    def _equation(self) -> Equation:
        """The chosen model."""

    @abstractmethod
    def _report(self) -> Report:
        """The summary, before it is set as text."""

    @property
    @abstractmethod
    def stop_reason(self) -> str:
        """What ended the model: "rule", "rank", "exact_fit" or "max_steps"."""

    @property
    def selected(self) -> np.ndarray:
        """Positions of the chosen columns of X, in order of entry, without `keep`."""
        return np.array([column for term in self._terms for column in term], int)

    @property
    def names(self) -> list[str]:
        """The names of the `selected` columns."""
        return [self._context.schema.name(column) for column in self.selected]

    @property
    def size(self) -> int:
        """How many terms were chosen."""
        return len(self._terms)

    @property
    def mask(self) -> np.ndarray:
        """A boolean per column of X: chosen or kept."""
        mask = np.zeros(self._context.schema.n_columns, bool)
        mask[[*self.selected, *self._context.keep]] = True
        return mask

    @property
    def coef(self) -> np.ndarray:
        """A coefficient per design column, in the user's units; zero where left out."""
        coef = np.zeros(self._context.schema.n_columns)
        coef[list(self._equation.columns)] = self._equation.slopes
        return coef

    @property
    def intercept(self) -> float:
        return self._equation.intercept

    @property
    def excluded(self) -> dict[str, str]:
        """`{name: reason}` for the columns that could never enter."""
        return dict(self._context.excluded)

    @property
    def deviance(self) -> float:
        """The model's residual sum of squares, its deviance, or twice its loss."""
        return self._equation.deviance

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The two labels of a binomial y. `predict` gives the probability of the second."""
        return self._context.outcome.classes

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The mean response at the rows of X, which has the columns of the X that was fitted.

        A model that was fitted with an offset needs one here, per row or as one number.
        """
        equation, outcome = self._equation, self._context.outcome
        values = read_new_data(self._context.schema, X, equation.columns)
        eta = equation.intercept + values @ np.array(equation.slopes)
        if offset is not None:
            offset = np.full(len(eta), offset) if np.ndim(offset) == 0 else offset
            eta += numeric_vector("offset", offset, len(eta))
        elif outcome.has_offset:
            raise ValueError(
                "The model was fitted with an offset. Pass these rows' offset, or offset=0."
            )
        return _MEANS[outcome.link](eta)

    def summary(self) -> str:
        """The result as text."""
        return self._report().text()

    def __repr__(self) -> str:
        return self.summary()

    def _data_line(self) -> str:
        """What the summary says of the data and the family."""
        outcome = self._context.outcome
        family = {"gaussian": "", "loss": ", a custom loss"}.get(
            outcome.family, f", {outcome.family} family ({outcome.link} link)"
        )
        extras = ", weights" * outcome.has_weights + ", an offset" * outcome.has_offset
        return count(self._context.n_rows, "row") + family + extras

    def _model_notes(self) -> list[str]:
        """What the summary says below its table, whatever the method."""
        context, equation = self._context, self._equation
        notes = [f"Intercept {equation.intercept:.5g}."]
        if self.classes and self.classes != (0, 1):
            notes.append(f"The event is {self.classes[1]!r}, against {self.classes[0]!r}.")
        if context.keep:
            coef = self.coef
            kept = [f"{context.schema.name(j)} ({coef[j]:.5g})" for j in context.keep]
            notes.append(f"Kept in the model: {listing(kept)}.")
        for reason in dict.fromkeys(context.excluded.values()):
            names = [name for name, why in context.excluded.items() if why == reason]
            notes.append(f"Excluded as {reason}: {listing(names)}.")
        return notes
