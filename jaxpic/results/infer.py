"""The result of `infer`: the selected model's coefficients, with intervals from held-out rows."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaxpic.inputs.arrays import count, listing
from jaxpic.results.effects import Bands, plot_effects
from jaxpic.results.forest import plot_forest
from jaxpic.results.replace import FilePath
from jaxpic.results.report import Report, rounded_interval
from jaxpic.results.result import make_frame
from jaxpic.results.subsets import SetSelection
from jaxpic.results.tsv import write_tsv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 60
_ODDS = "odds ratio"
_RATIOS = {"logit": _ODDS, "softmax": _ODDS, "cumulative logit": _ODDS, "cloglog": "hazard ratio"}
_ENDINGS = {
    "exact_fit": "The fit to the selection's rows is exact: nothing is left to explain.",
    "max_steps": "The selection ended at a limit on its size, and not by its own rule.",
}


@dataclass(frozen=True)
class Split:
    n_given: int  # the rows of X, even those that were dropped
    held_out: np.ndarray  # their positions
    n_selecting: int
    n_clusters: int  # among the held-out rows, or zero if each row stands alone


@dataclass(frozen=True, eq=False)
class Aggregate:
    """What several splits say together. Its arrays follow the errors of the result."""

    n_splits: int
    counts: np.ndarray  # for each column of X, of the splits that chose it
    limits: np.ndarray  # the lower ones, and then the upper
    pvalues: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class InferSelection(SetSelection):
    """What `jaxpic.infer` returns. `coef`, `intercept` and `predict` are the held-out rows' fit.

    With several splits, they are the fit to all the rows of the model that most splits chose.
    """

    _errors: np.ndarray  # (the equation's columns, slopes per column)
    _df: np.ndarray  # (the equation's columns,)
    _level: float
    _split: Split
    _notes: tuple[str, ...]
    _doubts: tuple[str, ...] = ()  # those of the context's notes that the fit gave rise to
    _n_confounding: int = 0  # So many last columns are fitted only because they predict kept ones.
    _correlations: np.ndarray | None = None  # (slopes per column, columns, columns), with shapes
    _aggregate: Aggregate | None = None
    _units: np.ndarray | None = None  # for each column, a power of ten that is a usual step in it

    _kind = "infer"

    @property
    def standard_errors(self) -> np.ndarray:
        """The sandwich standard error of each entry of `coef`.

        It is NaN for a column that was left out, for the first class of a multinomial model, and
        for a coefficient that the held-out rows cannot estimate, which the summary names. `coef`
        holds an arbitrary value for such a one, which serves `predict` and means nothing else.
        With several splits it is the median of theirs.
        """
        return self._like_coef(self._errors)

    @property
    def intervals(self) -> np.ndarray:
        """The lower and upper limit for each entry of `coef`, along a last axis of length two."""
        return np.stack([self._like_coef(limit) for limit in self._limits()], axis=-1)

    @property
    def pvalues(self) -> np.ndarray:
        """For each entry of `coef`, the two-sided p-value of zero in the selected model."""
        return self._like_coef(self._pvalues())

    @property
    def level(self) -> float:
        """The confidence level of each interval."""
        return self._level

    @property
    def heritability(self) -> float | None:
        """With `kinship`, the share of y's variance that it explains in all the rows. Or None."""
        return self._context.outcome.heritability

    @property
    def held_out(self) -> np.ndarray:
        """A boolean for each row of X, which is true if the fit used it."""
        mask = np.zeros(self._split.n_given, bool)
        mask[self._split.held_out] = True
        return mask

    @property
    def frequencies(self) -> np.ndarray:
        """For each column of X, the share of the splits that chose it. It is one for `keep`."""
        columns = np.arange(self._context.schema.n_columns)
        chosen = np.isin(columns, self.selected)
        shares = self._aggregate.counts / self._aggregate.n_splits if self._aggregate else chosen
        return np.where(np.isin(columns, self._context.keep), 1.0, shares)

    @property
    def mask(self) -> np.ndarray:
        """A boolean for each column of X, which is true if the fit holds it.

        Those are the chosen columns, the kept ones, and any that predict a kept one.
        """
        mask = super().mask
        mask[[k for j in self._confounding for k in self._context.sources(j)]] = True
        return mask

    @property
    def _owners(self) -> np.ndarray:
        """The column of X of each of the equation's columns, or -1 for a curve or a product."""
        return np.append(self._context.schema.owners, -1).take(
            np.array(self._fit.columns, int), mode="clip"
        )

    @property
    def _is_chosen(self) -> np.ndarray:
        is_confounding = np.isin(self._fit.columns, self._confounding)
        return ~(is_confounding | np.isin(self._owners, self._context.keep))

    @property
    def _confounding(self) -> tuple[int, ...]:
        return self._fit.columns[len(self._fit.columns) - self._n_confounding :]

    @property
    def _estimates(self) -> np.ndarray:
        return (
            self._slope_array[:, 1:] if self._slope_array.ndim > 1 else self._slope_array[:, None]
        )

    def _like_coef(self, values: np.ndarray) -> np.ndarray:
        full = np.full((self._context.n_design_columns, 1 + values.shape[1]), np.nan)
        full[list(self._fit.columns), 1:] = values
        return full if self._slope_array.ndim > 1 else full[:, 1]

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        if self._aggregate:
            return self._aggregate.limits[0].copy(), self._aggregate.limits[1].copy()
        margins = special.stdtrit(self._df, (1 + self._level) / 2)[:, None] * self._errors
        return self._estimates - margins, self._estimates + margins

    def _pvalues(self) -> np.ndarray:
        if self._aggregate:
            return self._aggregate.pvalues.copy()
        with np.errstate(over="ignore"):  # An exact fit has errors of zero.
            statistics = np.abs(self._estimates) / np.maximum(self._errors, math.ulp(0))
        return 2 * special.stdtr(self._df[:, None], -statistics)

    @property
    def _ratio(self) -> str | None:
        """What exp(coefficient) is called, if it is of use."""
        outcome = self._context.outcome
        if outcome.times:
            return "hazard ratio"
        if outcome.link == "log":
            return "rate ratio" if outcome.counts else "mean ratio"
        return _RATIOS.get(outcome.link)

    def to_frame(self, backend: str = "auto") -> Any:
        """A frame with a row per coefficient. `backend` is "pandas", "polars" or "auto".

        `lower` and `upper` are on the scale of `coefficient`. Where exp(coefficient) is a ratio of
        odds, rates, means or hazards, there are also `ratio`, `ratio_lower` and `ratio_upper`.
        `confounder` marks any columns that were fitted because they predict a kept one, and with
        several splits `frequency` is the share that chose the column.
        """
        return make_frame(self._frame(), backend)

    def _write_tsv(self, path: FilePath) -> None:
        write_tsv(path, self._frame())

    def _frame(self) -> dict[str, Any]:
        columns, errors = np.array(self._fit.columns, int), self._errors.ravel()
        owners = np.repeat(self._owners, self._errors.shape[1])
        lower, upper = (limit.ravel() for limit in self._limits())
        frame = {
            "variable": np.array([name for j in columns for name in self._slope_names(j)], str),
            "coefficient": np.where(np.isnan(errors), np.nan, self._estimates.ravel()),
            "standard_error": errors.copy(),
            "lower": lower,
            "upper": upper,
            "pvalue": self._pvalues().ravel(),
            "df": np.where(np.isnan(errors), np.nan, np.repeat(self._df, self._errors.shape[1])),
            "kept": np.isin(owners, self._context.keep),
        }
        if self._ratio:
            with np.errstate(over="ignore"):
                ratios = np.exp([frame["coefficient"], lower, upper])
            frame |= dict(zip(["ratio", "ratio_lower", "ratio_upper"], ratios, strict=True))
        if self._confounding:
            frame["confounder"] = np.isin(columns, self._confounding).repeat(self._errors.shape[1])
        if self._aggregate:
            frame["frequency"] = np.append(self.frequencies, np.nan)[owners]
        return frame | self._variant_fields(owners.tolist())

    def _reported(self) -> dict[str, Any]:
        """The frame without the confounders, whose own coefficients answer no question."""
        frame = self._frame()
        size = len(frame["variable"]) - np.sum(frame.get("confounder", 0))
        return {name: values[:size] for name, values in frame.items()}

    def _shown(self, frame: dict[str, Any]) -> np.ndarray:
        """The estimates and their limits (3, coefficients), as ratios if the family has them."""
        names = ["ratio", "ratio_lower", "ratio_upper"], ["coefficient", "lower", "upper"]
        return np.array([frame[name] for name in names[self._ratio is None]])

    def _report(self) -> Report:
        frame, ratio, split = self._reported(), self._ratio, self._split
        fitted = f"Selected on {count(split.n_selecting, 'row')}. Fitted on the other"
        if self._aggregate:
            fitted = (
                f"{self._aggregate.n_splits} splits, each selecting on {split.n_selecting:,} of"
            )
        heading = [self._headline(self._method), f"{fitted} {self._data_line()}."]
        spread = "chosen" if self._aggregate else "std. error"
        header = ["variable", "coefficient", spread, *filter(None, [ratio])]
        header += [f"{100 * self._level:g}% interval", "p-value"]
        rows: list[list[str] | str] = []
        for i, (middle, low, high) in enumerate(self._shown(frame).T[:_MOST_ROWS]):
            if frame["kept"][i] and not frame["kept"][:i].any():
                rows.append("always in the model")
            pvalue = frame["pvalue"][i]
            estimate, error = frame["coefficient"][i], frame["standard_error"][i]
            middle, low, high = rounded_interval((middle, low, high), bool(ratio))
            cells = [f"{estimate:.4g}" if ratio else middle, f"{error:#.3g}".rstrip(".")]
            if self._aggregate:
                share = frame["frequency"][i]
                cells[1] = "" if frame["kept"][i] or np.isnan(share) else f"{share:.0%}"
            cells += [middle] * bool(ratio) + [f"{low} to {high}"]
            cells.append("<1e-300" if pvalue < 1e-300 else f"{pvalue:.2g}")
            if np.isnan(pvalue):
                cells = [*[""] * (len(cells) - 2), "none", ""]
            rows.append([frame["variable"][i], *cells])
        if (more := len(frame["variable"]) - _MOST_ROWS) > 0:
            rows.append(f"and {more:,} more in to_frame()")
        return Report(heading, header, rows, self._all_notes(), (0,))

    def _all_notes(self) -> list[str]:
        kind = "cluster-robust" if self._split.n_clusters else "robust"
        purpose = (
            "The intervals are for the coefficients of the model that was selected, each given its "
            f"other columns. They come from rows that the selection did not see, with {kind} "
            "standard errors."
        )
        if self._aggregate:
            purpose = (
                "The model is what most of the splits chose, and its coefficients are fitted to "
                "all the rows. The intervals and p-values combine the splits' held-out fits, with "
                f"{kind} standard errors, and hold jointly for the selected columns."
            )
        if self._ratio:
            purpose += (
                f" Each {self._ratio} is per unit of its column, and the interval is the ratio's."
            )
        if not self._fit.columns:
            purpose = "No column was selected, so there are no intervals. That does not show that "
            purpose += "there is no effect."
        # The kept columns are in the table, and need no note of their own.
        model = [note for note in self._model_notes() if not note.startswith("Kept in the model")]
        if any(shape.is_product for shape in self._context.shapes):
            purpose += " Beside a product, a column's coefficient is its overall trend."
        notes = [purpose, *self._confounder_notes(), *self._rarer_notes(), *self._curve_notes()]
        return [*notes, *self._notes, *model, *filter(None, [_ENDINGS.get(self._reason)])]

    def _confounder_notes(self) -> list[str]:
        if not self._confounding:
            return []
        names = listing(dict.fromkeys(map(self._context.term_name, self._confounding)))
        return [
            f"The fit also adjusts for possible confounders, which predict a column in keep: "
            f"{names}. Leave out of X any that is a consequence of that column."
        ]

    def _rarer_notes(self) -> list[str]:
        """On the columns that some splits chose, but too few."""
        shares = np.where(super().mask, 0, self.frequencies)
        rarer = np.argsort(-shares, stable=True)[: np.count_nonzero(shares)].tolist()
        names = [f"{self._context.schema.name(j)} ({shares[j]:.0%})" for j in rarer]
        return [f"Chosen less often: {listing(names)}."] if names else []

    def _curve_notes(self) -> list[str]:
        """Wald's test of all the coefficients of each curve, which mean little one by one."""
        context = self._context
        owners = [context.shape_columns.get(j, [None])[0] for j in self._fit.columns]
        reported = owners[: len(owners) - self._n_confounding]
        curved = [shape for shape in context.shapes if shape.is_curved and shape in reported]
        if not curved:
            return []
        note = "Read a curve from plot_effects, and not from its numbered coefficients."
        if self._correlations is None or len(self._correlations) > 1:
            return [note]
        tests = []
        for shape in curved:
            own = [i for i, owner in enumerate(owners) if owner is shape]
            if np.all(self._errors[own] > 0):
                t = self._estimates[own, 0] / self._errors[own, 0]
                squares = t @ np.linalg.pinv(self._correlations[0][np.ix_(own, own)]) @ t
                df = self._df[own].min()
                pvalue = special.fdtrc(len(own), df, squares / len(own))
                tests.append(f"{shape.name(context.schema)} {max(pvalue, 1e-300):.2g}")
        return [note + f" P-values for no curvature: {listing(tests)}." * bool(tests)]

    def plot_effects(self) -> "Figure":
        """With `curves` or `interactions`, draw the shape of each selected effect in a panel.

        After a single split they have pointwise intervals.
        """
        bands = None
        if self._correlations is not None:
            errors = self._errors.T
            covariances = self._correlations * errors[:, :, None] * errors[:, None, :]
            bands = Bands(
                covariances, special.stdtrit(self._df, (1 + self._level) / 2), self._level
            )
        return plot_effects(self._context, self._fit, self._members, bands)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot of the estimates and their intervals, on `ax` or on new axes.

        Ratios are on a log scale, and the columns that are always in the model are grey. So that
        all can be read on one axis, a column may be shown per 10 or per 0.01 of its units. Curves
        are left to `plot_effects`.
        """
        frame = self._reported()
        shaped = self._context.shape_columns
        is_straight = [j not in shaped or not shaped[j][0].is_curved for j in self._fit.columns]
        rows = np.flatnonzero(
            np.repeat(is_straight, self._errors.shape[1])[: len(frame["variable"])]
        )
        units = np.ones(len(self._errors)) if self._units is None else self._units
        title = f"The selected model, fitted on {count(self._context.n_rows, 'held-out row')}."
        if self._aggregate:
            title = f"The model that most of {self._aggregate.n_splits} splits chose."
        return plot_forest(
            ax,
            frame={name: np.asarray(values)[rows] for name, values in frame.items()},
            units=units.repeat(self._errors.shape[1])[rows],
            ratio=self._ratio,
            level=self._level,
            title=title,
            notes=self._baseline_notes(),
        )
