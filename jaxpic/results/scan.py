"""The result of `scan`: a p-value and a q-value for each response, and the signals of some."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaxpic.core.families.model import FitStatus
from jaxpic.core.options import check_choice, suggestion
from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.schema import find_name
from jaxpic.inputs.variants import Regions
from jaxpic.results.canvas import BLUE, GREY, RED, axes, legend
from jaxpic.results.columns import LEAST_PVALUE, Marginals
from jaxpic.results.discover import DiscoverSelection, Settings
from jaxpic.results.findings import Finding, qvalues
from jaxpic.results.pic import count_draws
from jaxpic.results.predictions import LINEAR_NOTE
from jaxpic.results.records import Equation
from jaxpic.results.replace import FilePath
from jaxpic.results.report import Report
from jaxpic.results.result import Result, make_frame
from jaxpic.results.signals import FEW_ROWS, STAR_NOTE, describe_pvalue
from jaxpic.results.subsets import TROUBLES
from jaxpic.results.tsv import write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 20
_HIGHEST = 20  # The plot draws a greater -log10 p at this height.


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Result):
    """What `jaxpic.scan` returns. `result[name or position]` is a response's `discover` result."""

    _names: tuple[str, ...]
    _windows: np.ndarray
    _findings: tuple[Finding, ...]
    _settings: Settings
    _fdr: float
    _regions: Regions | None = None

    _kind = "scan"

    @property
    def names(self) -> list[str]:
        """The responses' names. Those of an array are y0, y1, ..."""
        return list(self._names)

    @property
    def pvalues(self) -> np.ndarray:
        """For each response's best column, allowing for the search. NaN if it was `skipped`."""
        return np.array([each.pvalue for each in self._findings])

    @property
    def qvalues(self) -> np.ndarray:
        """The least `fdr` at which each response would pass. NaN if it was `skipped`."""
        return self._qvalues.copy()

    @property
    def passed(self) -> np.ndarray:
        """For each response, whether its q-value is at most `fdr`."""
        return self._qvalues <= self._fdr

    @property
    def heritabilities(self) -> np.ndarray | None:
        """With `kinship`, each response's `heritability`, or NaN if it was `skipped`. Or None."""
        values = [each.context and each.context.outcome.heritability for each in self._findings]
        return None if all(value is None for value in values) else np.array(values, float)

    @property
    def skipped(self) -> dict[str, str]:
        """The responses that could not be tested, as `{name: reason}`."""
        return {self._names[each.position]: each.reason for each in self._findings if each.reason}

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __getitem__(self, response: Any) -> DiscoverSelection:
        """An integer is a position in Y. The result of a response that did not pass is empty."""
        finding, m = self._findings[self._position(response)], len(self)
        if finding.reason:
            raise KeyError(f"{self._names[finding.position]!r} was skipped: {finding.reason}")
        result, kept = self._selection(finding), finding.found or finding.base
        assert kept
        evidence = kept.evidence_by_column(self._context.schema.n_columns)
        note = (
            f"In a scan of {count(m, 'response')}, {self._names[finding.position]} has the p-value "
            f"{describe_pvalue(finding.pvalue, False).strip()} and the q-value "
            + self._describe_qvalue(finding)
            + ("." if finding.found else f", so at fdr = {self._fdr:g} it gets no signals.")
        )
        return replace(result, _evidence=evidence, _notes=(note, *finding.notes))

    def to_frame(self, backend: str = "auto", *, per: str = "signal") -> Any:
        """A data frame with a row `per` "signal" or per "response".

        `backend` is "pandas", "polars" or "auto".
        """
        return make_frame(self._frame(per), backend)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a Q-Q plot of the p-values on `ax`, or on new axes, and return them."""
        ax, tested = axes(ax, 5.2, 5), len(self) - len(self.skipped)
        order, ranks = np.argsort(self.pvalues)[:tested], np.arange(1, tested + 1)
        expected, seen = -np.log10(ranks / (tested + 1)), -np.log10(self.pvalues[order])
        band = (-np.log10(special.betaincinv(ranks, ranks[::-1], q)) for q in (0.025, 0.975))
        ax.fill_between(expected, *band, color=GREY, alpha=0.2, linewidth=0, label="95% if null")
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        passed, above = self.passed[order], seen > _HIGHEST
        for own, colour, marker, label in (
            (~passed, BLUE, "o", None),
            (passed & ~above, RED, "o", f"q ≤ {self._fdr:g}"),
            (passed & above, RED, "^", f"p < 1e-{_HIGHEST}"),
        ):
            if own.any():
                style: dict[str, Any] = {"linewidths": 0, "rasterized": tested > 5000}
                where = expected[own], np.minimum(seen[own], _HIGHEST)
                ax.scatter(*where, 16, colour, marker=marker, label=label, **style)
        ax.set(xlabel="expected -log10 p", ylabel="observed -log10 p")
        ax.set(xlim=(0, 1.05 * expected.max(initial=1)), ylim=(0, None))
        legend(ax)
        return ax

    @cached_property
    def _qvalues(self) -> np.ndarray:
        return qvalues(self._findings)

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self._names)}

    def _describe_qvalue(self, finding: Finding) -> str:
        """It is a bound if the p-value is one."""
        return (
            "< " * bool(finding.pvalue <= LEAST_PVALUE) + f"{self._qvalues[finding.position]:.2g}"
        )

    def _position(self, response: Any) -> int:
        if isinstance(response, Integral) and not isinstance(response, bool):
            if not -len(self) <= int(response) < len(self):
                raise IndexError(
                    f"There is no position {response} among {count(len(self), 'response')}. "
                    "Pass a name as text."
                )
            return int(response)
        if (position := find_name(response, self._by_name)) is None:
            hint = suggestion(response, self._names) or f" There are {listing(self._names, 5)}."
            raise KeyError(f"No response is named {response!r}.{hint}")
        return position

    def _selection(self, finding: Finding) -> DiscoverSelection:
        """A tested response's result, without its evidence."""
        kept, shared = finding.found or finding.base, self._context
        assert kept
        assert finding.context
        context = replace(finding.context, schema=shared.schema, keep=shared.keep)
        return DiscoverSelection(
            _context=context,
            _members=kept.members,
            _fit=kept.equation,
            _reason=kept.reason,
            _method="Discover",
            _signals=kept.signals,
            _evidence=np.zeros(0),
            _settings=self._settings,
            _notes=(),
            _marginals=kept.marginals,
        )

    def _nothing(self) -> DiscoverSelection:
        """A result whose tables have their titles and no rows."""
        none = np.zeros(0)
        return DiscoverSelection(
            _context=self._context,
            _members=(),
            _fit=Equation((), (), 0.0, 0.0, 0.0, 0),
            _reason="",
            _method="",
            _signals=(),
            _evidence=none,
            _settings=self._settings,
            _notes=(),
            _marginals=Marginals(none.astype(int), none, none, none, none, is_whole=False),
        )

    def _write_table(self, path: FilePath, per: str) -> None:
        write_table(path, self._frame(per))

    def _frame(self, per: str) -> dict[str, Any]:
        check_choice("per", per, ["signal", "response"])
        return self._response_frame() if per == "response" else self._signal_frame()

    def _response_frame(self) -> dict[str, Any]:
        findings, name = self._findings, self._context.schema.name
        contexts = [each.context for each in findings]
        heritabilities = self.heritabilities
        return {
            "response": np.array(self._names, str),
            "family": [each.outcome.family if each else None for each in contexts],
            "n_rows": np.array([each.n_rows if each else 0 for each in contexts]),
            "n_columns": np.maximum(np.diff(self._windows)[:, 0], 0),
            "variable": [None if each.reason else name(each.best) for each in findings],
            **self._variant_fields([each.best for each in findings]),
            "pvalue": self.pvalues,
            "fitted": np.array([each.fitted for each in findings]),
            "n_draws": np.array([each.n_draws for each in findings]),
            "qvalue": self.qvalues,
            "passed": self.passed,
            "n_signals": np.array(
                [len(each.found.signals) if each.found else 0 for each in findings]
            ),
            "skipped": np.array([each.reason for each in findings], str),
            **({} if heritabilities is None else {"heritability": heritabilities}),
            **self._region_fields(range(len(self)), [each.best for each in findings]),
        }

    def _signal_frame(self) -> dict[str, Any]:
        passed = [(each, each.found.signals) for each in self._findings if each.found]
        frames = [self._nothing()._frame(), *(self._selection(each)._frame() for each, _ in passed)]
        owners = np.array([each.position for each, signals in passed for _ in signals], int)
        leads = [signal.lead for _, signals in passed for signal in signals]
        return {
            "response": np.array(self._names, str)[owners],
            "response_pvalue": self.pvalues[owners],
            "qvalue": self._qvalues[owners],
            **{title: np.concatenate([frame[title] for frame in frames]) for title in frames[0]},
            **self._variant_fields(leads),
            **self._region_fields(owners.tolist(), leads),
        }

    def _region_fields(self, responses: Sequence[int], columns: list[int]) -> dict[str, list[Any]]:
        """The places of these `responses`, and how far beyond their ends these variants lie."""
        regions = self._regions
        variants = self._context.schema.variants
        if not (regions and variants):
            return {}

        def distance(k: int, column: int) -> int | None:
            if not 0 <= column < len(variants):
                return None
            position = variants.positions[column]
            return position - min(max(position, regions.starts[k] + 1), regions.ends[k])

        return {
            "response_chromosome": [regions.chromosomes[k] for k in responses],
            "response_start": [regions.starts[k] for k in responses],
            "response_end": [regions.ends[k] for k in responses],
            "distance": list(map(distance, responses, columns)),
        }

    def _report(self) -> Report:
        settings, context = self._settings, self._context
        tested = sorted((f for f in self._findings if not f.reason), key=lambda f: f.pvalue)
        signals = sum(len(each.found.signals) for each in tested if each.found)
        heading = [
            f"{self.passed.sum():,} of {count(len(tested), 'response')} passed at a false "
            f"discovery rate of {self._fdr:g}, with {count(signals, 'signal')}.",
            f"{self._data_line()}, {count(context.n_terms - len(context.keep), 'variable')}, up to "
            f"{count_draws(settings.n_permutations, 'robust')}, alpha = {settings.alpha:g}",
        ]
        shown = tested[: min(max(int(self.passed.sum()), 5), _MOST_ROWS)]
        rows: list[list[str] | str] = [
            [
                self._names[each.position],
                describe_pvalue(each.pvalue, each.fitted),
                self._describe_qvalue(each),
                listing([s.name for s in each.found.signals], 3) if each.found else "",
            ]
            for each in shown
        ]
        if len(tested) > len(shown):
            rows.append(f"and {len(tested) - len(shown):,} more")
        notes = [
            "A p-value is for the response's best column, and allows for the search."
            + STAR_NOTE * any(each.fitted for each in shown)
        ] * bool(shown)
        header = ["response", "p-value", "q-value", "signals"]
        notes += [*self._few_rows_notes(), *self._response_notes()]
        return Report(heading, header, rows, notes, (0, 3))

    def _few_rows_notes(self) -> list[str]:
        slight = [
            f"{signal.name} for {self._names[each.position]}"
            for each in self._findings
            for signal in (each.found.signals if each.found else ())
            if signal.n_rows < FEW_ROWS
        ]
        note = (
            f"A signal that rests on fewer than {FEW_ROWS} rows could be explained by a single "
            f"outlier: {listing(slight)}."
        )
        return [note] if slight else []

    def _response_notes(self) -> list[str]:
        """What was skipped, left out or in doubt, each with the responses that it concerns."""
        concerned = defaultdict[str, list[str]](list)
        for each in self._findings:
            notes = [f"Skipped. {each.reason}"] if each.reason else []
            if (context := each.context) and (kept := each.found or each.base):
                family = context.outcome.family
                notes += [f"The family is {family}."] * (family != "gaussian")
                notes += [LINEAR_NOTE] * (context.outcome.link == "linear")
                notes += ["Rows without the response were dropped."] * (
                    context.n_rows < self._context.n_rows
                )
                notes += ["Missing values of X took the mean."] * bool(context.treatment.imputed)
                notes += ["Columns that add nothing were excluded."] * bool(context.excluded)
                notes += ["The signals reached max_steps."] * (kept.reason == "max_steps")
                notes += filter(
                    None, [*context.notes, TROUBLES.get(FitStatus(kept.equation.status))]
                )
            for note in (note for note in notes if note not in self._context.notes):
                concerned[note].append(self._names[each.position])
        notes = [f"{listing(names, 3)}: {note}" for note, names in concerned.items()]
        if len(notes) > _MOST_ROWS:
            notes[_MOST_ROWS:] = ["More reasons are in skipped, and in each response's result."]
        if (heritabilities := self.heritabilities) is not None:
            middle = np.nanmedian(heritabilities)
            notes.append(f"Under the kinship, the median heritability is {middle:.2f}.")
        if always := listing(map(self._context.schema.name, self._context.keep), 6):
            notes.append(f"Kept in every model: {always}.")
        return notes + self._data_notes()
