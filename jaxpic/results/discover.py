"""The result of `discover`: signals, each with the set of columns that could be its source."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.core.families.model import FitStatus
from jaxpic.inputs.arrays import count, listing
from jaxpic.results.canvas import AS_TYPED, BLUE, GREEN, GREY, ORANGE, RED, axes, shorten
from jaxpic.results.columns import Marginals
from jaxpic.results.pic import count_draws
from jaxpic.results.records import Equation
from jaxpic.results.replace import FilePath
from jaxpic.results.report import Report
from jaxpic.results.signals import Signal
from jaxpic.results.subsets import TROUBLES, Member, SetSelection
from jaxpic.results.tsv import write_tsv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (BLUE, RED, GREEN, ORANGE, "#CC79A7", "#56B4E9")
_MOST_LABELS = 20
_MOST_LISTED = 500  # Members in one cell of a table. A spreadsheet holds 32,767 characters there.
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

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each column's evidence by position, with the sets marked, on `ax` or new axes."""
        ax = axes(ax, 9, 4.2)
        x, shades = self._place_columns(ax)
        shown = ~np.isnan(x) & ((self._evidence > 0) | (len(x) <= 40))
        shown[list(self._context.keep)] = False
        size = float(np.clip(6000 / max(shown.sum(), 1), 5, 30))
        for shade, colour in enumerate([GREY, "#B0B0B0"]):
            own = shown & (shades == shade)
            style = {"color": colour, "linewidths": 0, "rasterized": own.sum() > 5000}
            ax.scatter(x[own], self._evidence[own], size, **style)
        for k, signal in enumerate(self._signals):
            colour, lead = (
                _COLOURS[k % len(_COLOURS)],
                (x[signal.lead], self._evidence[signal.lead]),
            )
            face = "none" if signal.diffuse else colour
            marked = signal.members[signal.probabilities >= 0.01 * signal.diffuse]
            where = x[marked], self._evidence[marked]
            ax.scatter(*where, size + 15, facecolors=face, edgecolors=colour, linewidths=0.8)
            ax.scatter(*lead, size + 45, color=colour, marker="D", edgecolors="black", zorder=3)
            if k < _MOST_LABELS:
                text: dict[str, Any] = {
                    "textcoords": "offset points",
                    "ha": "center",
                    "fontsize": 9,
                }
                ax.annotate(
                    shorten(signal.name, 20), lead, (0, 8), color=colour, **text, **AS_TYPED
                )
        ax.set_ylim(0, 1.12 * max(self._evidence.max(), 1))
        ax.set_ylabel("-log10 ordinary p, given the other signals")
        key = f"Diamonds are leads, and dots of their colour their {self._percent} credible sets."
        key += "\nOf a diffuse set, rings mark the columns with a chance of 1% or more." * any(
            signal.diffuse for signal in self._signals
        )
        ax.set_title(key if self._signals else "No signal.", loc="left", fontsize=9, color=GREY)
        return ax

    def _place_columns(self, ax: "Axes") -> tuple[np.ndarray, np.ndarray]:
        """Label the x axis. Returns each column's place on it, and which of two greys it gets."""
        schema = self._context.schema
        variants, p = schema.variants, schema.n_columns
        x, shades = np.arange(p, dtype=float), np.zeros(p, int)
        if not variants or max(variants.positions) <= 0:
            ax.set_xlabel("column of X")
            if p <= 40:
                names = [shorten(schema.name(j), 20) for j in range(p)]
                turned: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
                ax.set_xticks(x, names, fontsize=9, **turned, **AS_TYPED)
            return x, shades
        x[:], positions = np.nan, np.maximum(variants.positions, 0) / 1e6
        chromosomes, names = np.array(variants.chromosomes), [*dict.fromkeys(variants.chromosomes)]
        # A response of a scan has evidence only on the chromosome of its window.
        searched = set(chromosomes[self._evidence[: len(chromosomes)] > 0].tolist())
        names, start, middles = [name for name in names if name in searched] or names, 0.0, []
        for k, name in enumerate(names):
            own = np.flatnonzero(chromosomes == name)
            x[own], shades[own] = positions[own], k % 2
            if len(names) > 1:  # End to end, each from its first variant.
                x[own] += start - positions[own].min()
                middles.append((start + x[own].max()) / 2)
                start = x[own].max() + 0.02 * np.ptp(positions)
        if len(names) > 1:
            ax.set_xticks(middles, [shorten(name, 8) for name in names], fontsize=8, **AS_TYPED)
        label = f"position on chromosome {shorten(names[0]).removeprefix('chr')} (Mb)"
        ax.set_xlabel("chromosome" if len(names) > 1 else label, **AS_TYPED)
        return x, shades

    @property
    def _percent(self) -> str:
        return f"{100 * self.coverage:g}%"

    def _gains(self) -> np.ndarray:
        """Each lead's evidence, shared among its columns."""
        gains = np.zeros(len(self._evidence))
        for member in self._members:
            gains[list(member.columns)] = self._evidence[member.columns[0]] / len(member.columns)
        return gains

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
                "members": np.array([_cell(signal.names) for signal in signals], str),
                "probabilities": np.array(
                    [_cell([f"{p:.3g}" for p in each.probabilities]) for each in signals], str
                ),
            }
        )

    def _report(self) -> Report:
        settings, signals, frame = self._settings, self._signals, self._with_variants(self._frame())
        among = f"among {count(self._context.n_terms, 'variable')}"
        heading = [
            f"Found {count(len(signals), 'signal')} {among}: {listing([s.name for s in signals])}"
            if signals
            else f"Found no signal {among}.",
            f"{self._data_line()}, {count_draws(settings.n_permutations, 'robust')}, "
            f"alpha = {settings.alpha:g}",
        ]
        table = {"signal": [*map(str, frame["signal"])], "lead": [s.name for s in signals]}
        if "position" in frame:
            table["chr"] = [name or "" for name in frame["chromosome"]]
            table["position"] = ["" if at is None else str(at) for at in frame["position"]]
            table["allele"] = [shorten(name or "", 10) for name in frame["counted_allele"]]
        table |= {
            "coefficient": ["" if np.isnan(b) else f"{b:.4g}" for b in frame["coefficient"]],
            "p-value": [f"{s.pvalue:.2g}{'*' if s.fitted else ' '}" for s in signals],
            "size": [f"{len(s.members):,}" for s in signals],
            "purity": [f"{s.purity:.2f}" for s in signals],
            f"{self._percent} credible set": [*map(_describe_set, signals)],
        }
        rows: list[list[str] | str] = [list(row) for row in zip(*table.values(), strict=True)]
        return Report(heading, [*table], rows, self._all_notes(), (1, len(table) - 1))

    def _all_notes(self) -> list[str]:
        signals, notes = self._signals, []
        if signals:
            notes.append(
                "A set lists the columns that could be the signal's source, with their chances, "
                "and its purity is the least correlation within it. P-values allow for the search."
                + " * Below what the draws can count, and read off a fitted tail."
                * any(signal.fitted for signal in signals)
            )
        if any(signal.diffuse for signal in signals):
            notes.append("A diffuse set shows that there is an effect, but not where.")
        if signals:
            notes.append("The search biases the coefficients. For intervals, use jaxpic.infer.")
        slopes = [self._slopes(member.columns) for member in self._members]
        if wide := [f"{k} ({v:.4g})" for own in slopes if len(own) > 1 for k, v in own.items()]:
            notes.append(f"Terms with several coefficients: {listing(wide, 20)}.")
        notes += [*self._notes, *self._model_notes(variants=False)]
        endings = _ENDINGS.get(self._reason), TROUBLES.get(FitStatus(self._fit.status))
        return [*notes, *filter(None, endings)]


def _cell(items: Sequence[str]) -> str:
    more = len(items) - _MOST_LISTED
    return "; ".join(items[:_MOST_LISTED]) + f"; and {more} more" * (more > 0)


def _describe_set(signal: Signal) -> str:
    pairs = zip(signal.names, signal.probabilities, strict=True)
    return "diffuse: " * signal.diffuse + listing([f"{name} ({p:.2f})" for name, p in pairs], 3)
