"""`Selection`, the base class of the results that choose columns and fit a model to them."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.core.families.glm import LINKS
from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.new_data import read_new_data
from jaxpic.inputs.response import read_vectors, require_finite
from jaxpic.inputs.tables import require_aligned
from jaxpic.results.records import Equation
from jaxpic.results.result import Result, make_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Result):
    """The columns that a method chose, and the model fitted to them.

    `names` and `selected` identify the columns, `coef` and `intercept` give the model, and
    `predict` applies it. Methods return this class; its constructor is not public.
    """

    @property
    @abstractmethod
    def _chosen(self) -> Sequence[Any]:
        """The chosen terms in order of entry. Each has a `name` and its `columns` of X."""

    @property
    @abstractmethod
    def _equation(self) -> Equation:
        """The chosen model."""

    @abstractmethod
    def _frame(self) -> dict[str, Any]:
        """The columns of `to_frame`."""

    @abstractmethod
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the result on `ax`, or on new axes, and return them."""

    @property
    @abstractmethod
    def stop_reason(self) -> str:
        """Why the model has no more terms.

        "rule": the method's own criterion stopped it. "rank": no remaining column adds anything.
        "exact_fit": nothing is left to explain. "max_steps": it reached `max_steps`, `max_size`,
        `max_order` or the limit on the rounds of ISIS.
        """

    @property
    def selected(self) -> np.ndarray:
        """The positions in X of the chosen columns, in order of entry if there is one.

        The columns in `keep` are not listed.
        """
        return np.array([column for term in self._chosen for column in term.columns], int)

    @property
    def names(self) -> list[str]:
        """The names of the `selected` columns."""
        return [self._context.schema.name(column) for column in self.selected]

    @property
    def size(self) -> int:
        """The number of chosen terms. A factor or a group counts as one, and `keep` as none."""
        return len(self._chosen)

    @property
    def mask(self) -> np.ndarray:
        """A boolean for each column of X, which is true if it was chosen or is in `keep`."""
        mask = np.zeros(self._context.schema.n_columns, bool)
        mask[[*self.selected, *self._context.keep]] = True
        return mask

    @property
    def coef(self) -> np.ndarray:
        """The slopes in the units of X, with zero for the columns that were not chosen.

        There is one for each numeric column and each dummy of a factor, as `coef_names` lists them.
        """
        coef = np.zeros(len(self._context.schema.owners))
        coef[list(self._equation.columns)] = self._equation.slopes
        return coef

    @property
    def coef_names(self) -> list[str]:
        """The name of each entry of `coef`. A factor's dummies are named like `site[north]`."""
        schema = self._context.schema
        return [schema.design_name(j) for j in range(len(schema.owners))]

    @property
    def intercept(self) -> float:
        """The intercept that goes with `coef`, on the scale of the linear predictor."""
        return self._equation.intercept

    @property
    def deviance(self) -> float:
        """The model's residual sum of squares, its deviance, or twice its loss."""
        return self._equation.deviance

    def predict(self, X: Any, *, offset: Any = None, covariates: Any = None) -> np.ndarray:
        """The mean response at the rows of X. For two classes it is the event's probability.

        A frame's columns are matched by name, and only the model's are needed. Missing values are
        treated as in the fit; under "drop" their rows get NaN, with a warning. A model that was
        fitted with an offset needs one here, per row or as one number, and one that was fitted
        with `covariates` needs those. Genotypes in a .bed file are matched by chromosome, position
        and alleles, whichever allele the file counts.
        """
        context, equation = self._context, self._equation
        schema, columns = context.schema, np.array(equation.columns, int)
        require_aligned(X=X, offset=offset, covariates=covariates)
        owners = schema.owners[columns].tolist()
        raw = read_new_data(schema, X, owners, context.treatment.missing, covariates)
        values, n = schema.expand(raw, columns).T, raw.shape[1]
        if context.treatment.missing == "mean":
            values = np.where(np.isnan(values), [context.means[j] for j in columns], values)
        eta = equation.intercept + values @ np.array(equation.slopes)
        if offset is not None:
            offset = np.full(n, offset) if np.ndim(offset) == 0 else offset
            offset = read_vectors(None, n, offset=offset)["offset"].values
            require_finite("offset", offset, np.arange(n), "Remove or replace them.")
            eta += offset
        elif context.outcome.has_offset:
            raise ValueError(
                "The model was fitted with an offset. Pass these rows' offset, or offset=0."
            )
        return LINKS[context.outcome.link].inverse(eta)

    def to_frame(self, backend: str = "auto") -> Any:
        """The summary's table as a data frame. `backend` is "pandas", "polars" or "auto"."""
        return make_frame(self._with_variants(self._frame()), backend)

    @cached_property
    def _slope_of(self) -> dict[int, float]:
        return dict(zip(self._equation.columns, self._equation.slopes, strict=True))

    def _slopes(self, columns: tuple[int, ...]) -> dict[str, float]:
        """The coefficients that belong to these columns of X, by name."""
        schema, slopes = self._context.schema, self._slope_of
        return {schema.design_name(j): slopes.get(j, 0.0) for j in schema.design_columns(columns)}

    def _headline(self, method: str) -> str:
        """The first line of the summary."""
        chosen = listing(term.name for term in self._chosen)
        variables = count(self._context.n_terms, "variable")
        return f"{method} selected {self.size} of {variables}" + (f": {chosen}" if chosen else ".")

    def _model_notes(self, variants: bool = True) -> list[str]:
        """What the summary says below its table, whatever the method."""
        schema, notes = self._context.schema, [f"Intercept {self.intercept:.5g}."]
        if self.classes and self.classes != (0, 1):
            notes.append(f"The event is {self.classes[1]!r}, against {self.classes[0]!r}.")
        if kept := self._slopes(self._context.keep):
            notes.append(
                f"Kept in the model: {listing([f'{k} ({v:.5g})' for k, v in kept.items()])}."
            )
        mask = self.mask
        if first := [
            f"{schema.name(j)}[{v[0]}]" for j, v in schema.levels.items() if mask[j] and v
        ]:
            notes.append(f"Levels are compared with {listing(first)}.")
        return notes + self._variant_notes(self.selected) * variants + self._data_notes()
