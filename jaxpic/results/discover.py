"""The result of `discover`: signals, each with the set of columns that could be its source."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.core.families.model import FitStatus
from jaxpic.core.options import check_positive
from jaxpic.inputs.arrays import count, listing
from jaxpic.results.canvas import shorten
from jaxpic.results.columns import Marginals
from jaxpic.results.effects import plot_effects
from jaxpic.results.locus import plot_locus
from jaxpic.results.manhattan import plot_evidence
from jaxpic.results.pic import count_draws
from jaxpic.results.records import Equation
from jaxpic.results.replace import FilePath
from jaxpic.results.report import Report
from jaxpic.results.result import make_frame
from jaxpic.results.signals import FEW_ROWS, STAR_NOTE, Signal, describe_pvalue, describe_set
from jaxpic.results.subsets import TROUBLES, Member, SetSelection
from jaxpic.results.tsv import write_tsv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COEFFICIENTS = 12  # Of factors and groups, that the summary lists.
_MOST_LISTED = 500  # Members in one cell of a table. A spreadsheet holds 32,767 characters there.
_MOST_LISTED_IF_DIFFUSE = 10
_ENDINGS = {
    "rank": "No column that is left adds anything to the model.",
    "exact_fit": "The fit is exact: nothing is left to explain.",
    "max_steps": "There are as many signals as max_steps. Raise it to see whether there are more.",
}


@dataclass(frozen=True, eq=False)
class Conclusion:
    """The parts of a result that come from the search, with the most significant signal first."""

    members: tuple[Member, ...]
    equation: Equation
    reason: str
    signals: tuple[Signal, ...]
    columns: np.ndarray  # of X: those that were searched
    evidence: np.ndarray  # for each of those
    marginals: Marginals | None = None

    def evidence_by_column(self, n_columns: int) -> np.ndarray:
        """The evidence for every column of X, which is zero where it was not searched."""
        evidence = np.zeros(n_columns)
        evidence[self.columns] = self.evidence
        return evidence


@dataclass(frozen=True)
class Settings:
    alpha: float
    coverage: float
    n_permutations: int
    fdr: float | None = None  # among the signals, if further ones were asked for


@dataclass(frozen=True, eq=False, repr=False)
class DiscoverSelection(SetSelection):
    """What `jaxpic.discover` returns. `selected` holds the leads, the most significant first."""

    _signals: tuple[Signal, ...]
    _evidence: np.ndarray
    _settings: Settings
    _notes: tuple[str, ...]
    _marginals: Marginals | None = None

    _kind = "discover"

    @property
    def signals(self) -> list[Signal]:
        """The signals, the most significant first."""
        return copy.deepcopy(list(self._signals))

    @property
    def evidence(self) -> np.ndarray:
        """Per column of X, -log10 of its ordinary p-value, which ignores the search.

        It is given all signals but one: that whose set holds the column, or else the one that the
        column is most like. It is zero for `keep`. A scan keeps it only for the sets and the 500
        strongest columns of a response that passes, and for the best column of any other.
        """
        return self._evidence.copy()

    @property
    def alpha(self) -> float:
        """The level at which each signal beats the fakes."""
        return self._settings.alpha

    @property
    def coverage(self) -> float:
        """The share of a signal's weight that its credible set holds."""
        return self._settings.coverage

    @property
    def inclusion(self) -> np.ndarray:
        """Per column of X, the probability that it is the source of some signal.

        That is one less the product, over the signals, of the chance that it is not their source.
        It takes the signals as real, so without any it is zero. It is one for `keep`.
        """
        return self._inclusion(np.arange(self._context.schema.n_columns))

    def variables(self, backend: str = "auto") -> Any:
        """A data frame with a row per column of X, or in a scan per column that was stored.

        `backend` is "pandas", "polars" or "auto".

        Returns:
            Each column's name as `variable`, and for genotypes its place and its alleles. Its
            `estimate`, `standard_error` and `pvalue` are those of an ordinary regression on it and
            the kept columns alone, which ignores the search. They are missing for a column that is
            kept or excluded, and a term with several coefficients has only the p-value. Then come
            its `inclusion`, and the number of the `signal` whose set holds it, if any does.
        """
        return make_frame(self._variables(self._listed_columns()), backend)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each column's evidence by position, with the sets marked, on `ax` or new axes."""
        return plot_evidence(ax, self._context, self._evidence, self._signals, self._percent)

    def plot_locus(
        self, signal: int = 0, *, width: float | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw every column around a lead, coloured by its squared correlation with the lead.

        The correlation is given any covariates and kinship. `signal` is a position in `signals`, so
        the first is 0. `width` is the greatest distance from the lead, in base pairs, or in columns
        if X has no positions. By default it reaches a little beyond the variants that are linked to
        the lead, or covers a window of a few Mb. A result keeps the nearest 10,000 columns.
        """
        size = len(self._signals)
        if not isinstance(signal, Integral) or not -size <= signal < size:
            remedy = f"Pass a position from 0 to {size - 1}." if size else "Use plot."
            raise ValueError(
                f"There is no signal {signal!r} among {count(size, 'signal')}. {remedy}"
            )
        chosen = self._signals[signal]
        if chosen._locus is None and chosen._partners is not None:
            raise ValueError(
                f"{chosen.name} is no single column, so it has no locus. Use plot_effects."
            )
        if chosen._locus is None:
            raise ValueError("An earlier release found this signal, and kept no locus. Rerun it.")
        width = None if width is None else check_positive("width", width)
        number = int(signal) % size + 1
        schema = self._context.schema
        return plot_locus(ax, schema, chosen, number, chosen._locus, width, self._percent)

    def plot_effects(self) -> "Figure":
        """With `curves` or `interactions`, draw the shape of each signal's effect in a panel."""
        return plot_effects(self._context, self._fit, self._members)

    @property
    def heritability(self) -> float | None:
        """With `kinship`, the share of y's variance that it explains beside the kept columns.

        It includes the signals' part, as GEMMA's pve does. Without `kinship` it is None.
        """
        return self._context.outcome.heritability

    @property
    def _percent(self) -> str:
        return f"{100 * self.coverage:g}%"

    def _gains(self) -> np.ndarray:
        """Each lead's evidence, shared among its columns."""
        gains = np.zeros(len(self._evidence))
        for member in self._members:
            gains[list(member.columns)] += self._evidence[member.columns[0]] / len(member.columns)
        return gains

    def _inclusion(self, columns: np.ndarray) -> np.ndarray:
        inclusion = np.zeros(len(columns))
        for signal in self._signals:  # In this form a tiny chance keeps its digits.
            inclusion += (1 - inclusion) * signal._chances(columns)
        return np.where(np.isin(columns, self._context.keep), 1.0, inclusion)

    def _listed_columns(self) -> np.ndarray:
        """The columns of X that `variables` has a row for."""
        if self._marginals is None:
            raise ValueError(
                "This result has no table of variables. A scan keeps one only for a response that "
                "passes, and earlier releases kept none. Rerun jaxpic.discover on this response."
            )
        if self._marginals.is_whole:
            return np.arange(self._context.schema.n_columns)
        return self._marginals.columns

    def _variables(self, columns: np.ndarray) -> dict[str, Any]:
        """The rows of `variables` for these sorted columns of X."""
        assert self._marginals
        marginals = self._marginals.at(columns)
        numbers = np.zeros(len(columns), int)
        best = np.full(len(columns), -1.0)
        for number, signal in enumerate(self._signals, 1):  # Of two sets, the likelier counts.
            chances = np.where(signal._holds(columns), signal._chances(columns), -1)
            numbers[chances > best] = number
            best = np.maximum(best, chances)
        numbers[np.isin(columns, self._context.keep)] = 0  # A product may hold a kept column.
        return {
            "variable": [*map(self._context.schema.name, columns.tolist())],
            **self._variant_fields(columns.tolist()),
            "estimate": marginals.estimates,
            "standard_error": marginals.standard_errors,
            "pvalue": marginals.pvalues,
            "inclusion": self._inclusion(columns),
            "signal": [number or None for number in numbers.tolist()],
        }

    def _write_tsv(self, path: FilePath) -> None:
        write_tsv(path, self._with_variants(self._frame()))

    def _frame(self) -> dict[str, Any]:
        signals = self._signals
        return (
            {"signal": np.arange(1, len(signals) + 1)}
            | super()._frame()
            | {
                "pvalue": np.array([signal.pvalue for signal in signals], float),
                "fitted": np.array([signal.fitted for signal in signals], bool),
                "set_size": np.array([len(signal.members) for signal in signals], int),
                "purity": np.array([signal.purity for signal in signals], float),
                "diffuse": np.array([signal.diffuse for signal in signals], bool),
                "members": np.array([_cell(signal, signal.names) for signal in signals], str),
                "probabilities": np.array(
                    [_cell(each, [f"{p:.3g}" for p in each.probabilities]) for each in signals], str
                ),
                "sure": np.array([signal.sure for signal in signals], bool),
            }
        )

    def _report(self) -> Report:
        signals = self._signals
        frame = self._with_variants(self._frame())
        table = {"signal": [*map(str, frame["signal"])], "lead": [s.name for s in signals]}
        if "position" in frame:
            table["chr"] = [name or "" for name in frame["chromosome"]]
            table["position"] = ["" if at is None else str(at) for at in frame["position"]]
            table["allele"] = [shorten(name or "", 10) for name in frame["counted_allele"]]
        table |= {
            "coefficient": ["" if np.isnan(b) else f"{b:.4g}" for b in frame["coefficient"]],
            "p-value": [describe_pvalue(s.pvalue, s.fitted) for s in signals],
            "size": [f"{len(s.members):,}" for s in signals],
            "purity": [f"{s.purity:.2f}" for s in signals],
            f"{self._percent} credible set": [*map(describe_set, signals)],
        }
        cells = [list(row) for row in zip(*table.values(), strict=True)]
        rows: list[list[str] | str] = [row for row, s in zip(cells, signals, strict=True) if s.sure]
        if unsure := [row for row, s in zip(cells, signals, strict=True) if not s.sure]:
            rows += [f"not sure: at {self._rate}", *unsure]
        return Report(self._heading(), [*table], rows, self._all_notes(), (1, len(table) - 1))

    @property
    def _rate(self) -> str:
        return f"a false discovery rate of {self._settings.fdr:g}"

    def _heading(self) -> list[str]:
        settings = self._settings
        among = f"among {count(self._context.n_terms, 'variable')}"
        sure = [signal.name for signal in self._signals if signal.sure]
        unsure = [signal.name for signal in self._signals if not signal.sure]
        noun = "signal" if settings.fdr is None else "sure signal"
        lines = [
            f"Found {count(len(sure), noun)} {among}: {listing(sure)}"
            if sure
            else f"Found no {noun} {among}."
        ]
        if unsure:
            lines.append(f"At {self._rate}, {len(unsure):,} more, not sure: {listing(unsure)}")
        elif settings.fdr is not None:
            lines.append(f"At {self._rate}, there are no more.")
        return [*lines, f"{self._method_line()}, alpha = {settings.alpha:g}"]

    def _method_line(self) -> str:
        return f"{self._data_line()}, {count_draws(self._settings.n_permutations, 'robust')}"

    def _bias_note(self) -> str:
        return "The search biases the coefficients. For intervals, use jaxpic.infer."

    def _all_notes(self) -> list[str]:
        signals, notes = self._signals, []
        if signals:
            notes.append(
                "A signal is one effect, and its lead is the column likeliest to be its source. "
                "The set gives each candidate's probability, and purity is the least correlation "
                "within the set. P-values allow for the search among all the columns."
                + STAR_NOTE
                * any(signal.fitted for signal in signals)
            )
        if not all(signal.sure for signal in signals):
            notes.append(
                f"The signals that are not sure are not significant at alpha. At {self._rate}, "
                "up to that share of all the signals is expected to be false."
            )
        notes += [
            f"{signal.name} rests on about {count(max(round(signal.n_rows), 1), 'row')}, so a "
            "single outlier could explain it."
            for signal in signals
            if signal.n_rows < FEW_ROWS
        ]
        if any(signal.diffuse for signal in signals):
            notes.append(
                "A diffuse set has a purity under 0.5: there is an effect, but its source is "
                "unclear."
            )
        if signals:
            notes.append(self._bias_note())
        curves = {
            shape.name(self._context.schema) for shape in self._context.shapes if shape.is_curved
        }
        slopes = [
            self._member_slopes(member) for member in self._members if member.name not in curves
        ]
        wide = [f"{k} ({v:.4g})" for own in slopes if len(own) > 1 for k, v in own.items()]
        if len(wide) > _MOST_COEFFICIENTS:
            notes.append(f"A blank stands for several coefficients. All {len(wide)} are in coef.")
        elif wide:
            notes.append(f"Terms with several coefficients: {', '.join(wide)}.")
        notes += [*self._notes, *self._model_notes(variants=False)]
        endings = _ENDINGS.get(self._reason), TROUBLES.get(FitStatus(self._fit.status))
        return [*notes, *filter(None, endings)]


def _cell(signal: Signal, items: Sequence[str]) -> str:
    """Something for each member of the set, as one cell. A diffuse set gives only its likeliest."""
    most = _MOST_LISTED_IF_DIFFUSE if signal.diffuse else _MOST_LISTED
    more = len(items) - most
    return "; ".join(items[:most]) + f"; and {more} more" * (more > 0)
