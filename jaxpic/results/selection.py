"""`Selection`, the base class of the results that choose columns and fit a model to them."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.inputs.alignment import align_rows
from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.columns import label
from jaxpic.inputs.new_data import read_new_data
from jaxpic.inputs.response import read_vectors, require_finite
from jaxpic.inputs.tables import named_column
from jaxpic.results.predictions import LINEAR_NOTE, LINKS, survival_curves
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

        The columns in `keep` are not listed, and one that several terms use is listed once.
        """
        used = dict.fromkeys(column for term in self._chosen for column in term.columns)
        return np.array([column for column in used if column not in self._context.keep], int)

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
        Those of any curves and products follow.
        A multinomial model has a column of them for each of the `classes`, and the first is zero.
        """
        coef = np.zeros((self._context.n_design_columns, *self._slope_array.shape[1:]))
        coef[list(self._equation.columns)] = self._slope_array
        return coef

    @property
    def coef_names(self) -> list[str]:
        """The name of each entry of `coef`. A factor's dummies are named like `site[north]`."""
        return [*map(self._context.design_name, range(self._context.n_design_columns))]

    @property
    def intercept(self) -> Any:
        """The intercept that goes with `coef`, on the scale of the linear predictor.

        It is a float, and zero in a Cox model. A multinomial model has one for each class. An
        ordinal one has those of the log odds of lying above each grade: minus its cutpoints.
        """
        intercept = self._equation.intercept
        return np.array(intercept) if isinstance(intercept, tuple) else intercept

    @property
    def dispersion(self) -> float | None:
        """For `family="negative_binomial"`, the fitted a of variance = mean + a mean^2."""
        has_one = self._equation.nuisance and not self._context.outcome.times
        return self._equation.nuisance[0] if has_one else None

    @property
    def event_times(self) -> np.ndarray | None:
        """For a Cox model, the distinct times of the events, at which its survival curves fall."""
        times = self._context.outcome.times
        return np.unique(np.concatenate(times)) if times else None

    @property
    def deviance(self) -> float:
        """The model's residual sum of squares, its deviance, or twice its loss.

        For Cox, classes, grades and "negative_binomial", it is minus twice the log likelihood.
        """
        return self._equation.deviance

    def predict(self, X: Any, *, offset: Any = None, covariates: Any = None) -> np.ndarray:
        """The mean response at the rows of X. For two classes it is the event's probability.

        Multinomial and ordinal models give each row's probability of each of the `classes`. A Cox
        model gives the risk score X @ coef, which is the log of a relative hazard.

        A frame's columns are matched by name, and only the model's are needed. Missing values are
        treated as in the fit; under "drop" their rows get NaN, with a warning. A model that was
        fitted with an offset needs one here: per row, as a column's name or as one number. One that
        was fitted with `covariates` needs those. Genotypes in a file are matched by chromosome,
        position and alleles, whichever allele the file counts.
        """
        return LINKS[self._context.outcome.link](self._predictor(X, offset, covariates))

    def predict_survival(
        self,
        X: Any,
        times: Any = None,
        *,
        blocks: Any = None,
        offset: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """By a Cox model, each row's chance to outlive each of the `times`, shaped (rows, times).

        They default to `event_times`. Past a block's last event, its curves stay level. A model
        that was fitted with `blocks` needs the rows' own. The rest is as for `predict`.
        """
        if (known := self.event_times) is None:
            raise ValueError('Only a model of family="cox" has survival curves. Use predict.')
        given = {"blocks": blocks, "offset": offset, "covariates": covariates}
        X, aligned = align_rows(X, given, missing=None)
        blocks, offset, covariates = aligned.values()
        is_label = not isinstance(blocks, str) or blocks in self._context.outcome.strata
        if not is_label and blocks in (X.names or ()):
            blocks = named_column("blocks", X, blocks)
        eta, times = self._predictor(X, offset, covariates), known if times is None else times
        return survival_curves(self._context.outcome, self._equation.nuisance, eta, times, blocks)

    def _predictor(self, X: Any, offset: Any, covariates: Any) -> np.ndarray:
        context, equation = self._context, self._equation
        schema, columns = context.schema, context.parents(equation.columns)
        X, aligned = align_rows(X, {"offset": offset, "covariates": covariates}, missing=None)
        offset, covariates = aligned.values()
        offset = named_column("offset", X, offset)
        owners = schema.owners[columns].tolist()
        raw = read_new_data(schema, X, owners, context.treatment.missing, covariates)
        values, n = schema.expand(raw, columns).T, raw.shape[1]
        if context.treatment.missing == "mean":
            values = np.where(np.isnan(values), [context.means[j] for j in columns], values)
        eta = context.design_values(equation.columns, values.T).T @ self._slope_array
        if offset is not None:
            offset = np.full(n, offset) if np.ndim(offset) == 0 else offset
            offset = read_vectors(None, n, offset=offset)["offset"].values
            require_finite("offset", offset, np.arange(n), "Remove or replace them.")
            eta = (eta.T + offset).T
        elif context.outcome.has_offset:
            raise ValueError(
                "The model was fitted with an offset. Pass these rows' offset, or offset=0."
            )
        return (eta.reshape(n, -1) if np.ndim(self.intercept) else eta) + self.intercept

    def to_frame(self, backend: str = "auto") -> Any:
        """The summary's table as a data frame. `backend` is "pandas", "polars" or "auto"."""
        return make_frame(self._with_variants(self._frame()), backend)

    @cached_property
    def _slope_array(self) -> np.ndarray:
        per_class = np.shape(self.intercept) if self._context.outcome.link == "softmax" else ()
        return np.array(self._equation.slopes, float).reshape(-1, *per_class)

    @cached_property
    def _slope_of(self) -> dict[tuple[int, str], float]:
        return self._named_slopes(self._equation)

    def _named_slopes(self, equation: Equation) -> dict[tuple[int, str], float]:
        """Each coefficient that is fitted, by its design column and its name."""
        return {
            (j, name): slope
            for j, own in zip(equation.columns, equation.slopes, strict=True)
            for name, slope in zip(
                self._slope_names(j), own[1:] if isinstance(own, tuple) else [own], strict=True
            )
        }

    def _slope_names(self, design_column: int) -> list[str]:
        name = self._context.design_name(design_column)
        if self._slope_array.ndim == 1:
            return [name]
        return [f"{name} for {label(own)}" for own in (self.classes or ())[1:]]

    def _slopes(self, columns: tuple[int, ...]) -> dict[str, float]:
        """The coefficients that belong to these columns of X, by name."""
        own, slopes = self._context.schema.design_columns(columns), self._slope_of
        return {name: slopes.get((j, name), 0.0) for j in own for name in self._slope_names(j)}

    def _member_slopes(self, term: Any) -> dict[str, float]:
        """The coefficients of one of the chosen terms. Those of a curve begin with its line's."""
        context = self._context
        shaped = context.shape_columns
        own = [j for j, (shape, _) in shaped.items() if shape.name(context.schema) == term.name]
        if not own:
            return self._slopes(term.columns)
        line = self._slopes(term.columns) if len(term.columns) == 1 else {}
        slopes = self._slope_of
        return line | {
            name: slopes.get((j, name), 0.0) for j in own for name in self._slope_names(j)
        }

    def _family_notes(self) -> list[str]:
        """What stands in the model besides its slopes."""
        outcome, classes = self._context.outcome, self.classes or ()
        if outcome.times:
            return ["Coefficients are log hazard ratios, so a positive one means earlier events."]
        if outcome.link == "softmax":
            pairs = zip(classes[1:], self.intercept[1:], strict=True)
            levels = listing([f"{label(name)} ({value:.5g})" for name, value in pairs])
            return [f"Coefficients are log odds against {classes[0]!r}. Intercepts: {levels}."]
        if outcome.link == "cumulative logit":
            pairs = zip(pairwise(map(label, classes)), -self.intercept, strict=True)
            cuts = listing([f"{low}|{high} ({value:.5g})" for (low, high), value in pairs])
            return [f"A positive coefficient means higher grades. Cutpoints: {cuts}."]
        notes = [f"Intercept {self.intercept:.5g}."]
        if classes and classes != (0, 1):
            notes.append(f"The event is {classes[1]!r}, against {classes[0]!r}.")
        if (dispersion := self.dispersion) is not None:
            notes.append(
                f"Variance = mean + {dispersion:.4g} mean^2."
                if dispersion > 1e-10
                else "The counts vary no more than Poisson counts, so the dispersion is zero."
            )
        return notes

    def _kinship_notes(self) -> list[str]:
        outcome = self._context.outcome
        if outcome.heritability is None:
            return []
        error = outcome.heritability_error
        spread = f"standard error {error:.2f}" if error < 1 else "but these rows can hardly tell"
        notes = [f"The heritability is {outcome.heritability:.2f} ({spread})."]
        return [*notes, LINEAR_NOTE] if outcome.link == "linear" else notes

    def _headline(self, method: str) -> str:
        """The first line of the summary."""
        chosen = listing(term.name for term in self._chosen)
        variables = count(self._context.n_terms, "variable")
        return f"{method} selected {self.size} of {variables}" + (f": {chosen}" if chosen else ".")

    def _baseline_notes(self) -> list[str]:
        schema = self._context.schema
        listed = {*self.selected.tolist(), *self._context.keep}
        first = [f"{schema.name(j)}[{v[0]}]" for j, v in schema.levels.items() if j in listed and v]
        return [f"Levels are compared with {listing(first)}."] if first else []

    def _model_notes(self, variants: bool = True) -> list[str]:
        """What the summary says below its table, whatever the method."""
        notes = [*self._kinship_notes(), *self._family_notes()]
        if kept := self._slopes(self._context.keep):
            notes.append(
                f"Kept in the model: {listing([f'{k} ({v:.5g})' for k, v in kept.items()])}."
            )
        notes += self._baseline_notes()
        return notes + self._variant_notes(self.selected) * variants + self._data_notes()
