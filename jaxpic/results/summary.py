"""The result of `discover_summary`: that of `discover`, without what needs the rows."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpic.inputs.arrays import count, listing
from jaxpic.results.discover import DiscoverSelection

CONTRADICTS = (
    "contradicting their neighbours"  # The reason for which a flagged variant is excluded.
)


@dataclass(frozen=True, eq=False, repr=False)
class SummarySelection(DiscoverSelection):
    """What `jaxpic.discover_summary` returns. Its columns are the rows of the statistics' table.

    `coef` is per effect allele if the table has estimates, and otherwise between standardised
    variables. `deviance` is the share of y's variance that the signals leave.
    """

    _panel_size: int | None = None
    _is_per_allele: bool = False

    _kind = "summary"

    @property
    def flagged(self) -> list[str]:
        """The variants that were left out because their z-scores contradict their neighbours'."""
        return [name for name, reason in self._context.excluded.items() if reason == CONTRADICTS]

    @property
    def intercept(self) -> Any:
        """Summary statistics do not give one, so this is an error."""
        raise AttributeError("Summary statistics give no intercept. The slopes are in coef.")

    def _predictor(self, X: Any, offset: Any, covariates: Any) -> np.ndarray:
        raise ValueError(
            "Summary statistics give no intercept, and so no predictions. For a score, multiply "
            "the counts of the effect alleles by coef."
        )

    def _method_line(self) -> str:
        people = count(self._context.n_rows, "sample")
        source = f"a panel of {self._panel_size:,}" if self._panel_size else "the study itself"
        draws = count(self._settings.n_permutations, "draw")
        return f"Summary statistics of {people}, correlations from {source}, {draws}"

    def _bias_note(self) -> str:
        units = "per effect allele" if self._is_per_allele else "between standardised variables"
        return f"The coefficients are {units}, each given the other leads. The search biases them."

    def _model_notes(self, variants: bool = True) -> list[str]:
        by_reason = defaultdict[str, list[str]](list)
        for name, reason in self._context.excluded.items():
            if reason != CONTRADICTS:  # Those have a warning of their own among the notes.
                by_reason[reason].append(name)
        notes = [
            f"Left out {count(len(names), 'variant')} as {reason}: {listing(names, 5)}."
            for reason, names in by_reason.items()
        ]
        return [*notes, *self._context.notes]
