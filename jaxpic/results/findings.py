"""What a scan holds of each response, and which responses pass.

Pickles of earlier releases look for `Finding` in `scan.py`, which must go on importing it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxpic.core.numerics import greatest
from jaxpic.inputs.schema import Schema
from jaxpic.results.discover import Conclusion
from jaxpic.results.records import Context
from jaxpic.results.signals import Signal

# What is kept of a response must not grow with X: the evidence of so many columns besides those of
# its sets, and the names of so many excluded ones.
_MOST_EVIDENCE, _MOST_EXCLUDED = 500, 100


@dataclass(frozen=True, eq=False)
class Finding:
    """What a scan holds of one response. One that was skipped has only a `reason`."""

    position: int  # in Y
    reason: str
    pvalue: float = np.nan
    fitted: bool = False
    n_draws: int = 0
    best: int = -1  # the column of X that the p-value is for
    base: Conclusion | None = None  # the model without signals, and the evidence for `best`
    found: Conclusion | None = None  # if the response passes
    context: Context | None = None  # without the schema and `keep`, which are the scan's
    notes: tuple[str, ...] = ()

    @property
    def columns(self) -> list[int]:
        """The design columns of its models."""
        models = [each for each in (self.base, self.found) if each]
        return sorted({j for each in models for j in each.equation.columns})

    def in_columns(self, columns: np.ndarray, schema: Schema) -> "Finding":
        """For a finding that was made on only these `columns` of an X with this `schema`."""
        assert self.context
        assert self.base
        design = np.flatnonzero(np.isin(schema.owners, columns)).tolist()

        def moved(old: Conclusion) -> Conclusion:
            marginals = old.marginals
            return Conclusion(
                members=tuple(
                    replace(m, columns=tuple(columns[[*m.columns]].tolist())) for m in old.members
                ),
                equation=replace(
                    old.equation, columns=tuple(design[j] for j in old.equation.columns)
                ),
                reason=old.reason,
                signals=tuple(map(moved_signal, old.signals)),
                columns=columns[old.columns],
                evidence=old.evidence,
                marginals=marginals and replace(marginals, columns=columns[marginals.columns]),
            )

        def moved_signal(old: Signal) -> Signal:
            factors = old._bayes_factors
            return replace(
                old,
                lead=int(columns[old.lead]),
                members=columns[old.members],
                _bayes_factors=factors and factors.in_columns(columns, schema.n_columns),
                _locus=old._locus and old._locus.in_columns(columns),
            )

        means = {design[j]: mean for j, mean in self.context.means.items()}
        return replace(
            self,
            best=int(columns[self.best]),
            base=moved(self.base),
            found=self.found and moved(self.found),
            context=replace(self.context, means=means),
        )


def condensed(finding: Finding) -> Finding:
    """The finding with only what a scan keeps of its window."""
    context, found, notes = finding.context, finding.found, finding.notes
    assert context
    if found:
        found = _condensed_conclusion(found)
    if (more := len(context.excluded) - _MOST_EXCLUDED) > 0:
        notes += (f"Besides those that are listed, {more:,} more columns were excluded.",)
        context = replace(context, excluded=dict(list(context.excluded.items())[:_MOST_EXCLUDED]))
    return replace(finding, context=context, found=found, notes=notes)


def _condensed_conclusion(found: Conclusion) -> Conclusion:
    """With the leads, the likelier members of the sets, and the strongest other columns."""
    likely = [j for s in found.signals for j in s.members[s.probabilities >= 0.001].tolist()]
    likely += [j for member in found.members for j in member.columns]
    has_evidence = np.isin(found.columns, likely)
    has_evidence[greatest(found.evidence, _MOST_EVIDENCE)] = True
    signals = []
    stored = [np.array(likely, int)]
    for signal in found.signals:
        assert signal._bayes_factors
        own = np.append(signal._bayes_factors.strongest(_MOST_EVIDENCE), stored[0])
        signals.append(replace(signal, _bayes_factors=signal._bayes_factors.only(own)))
        stored.append(own)
    if marginals := found.marginals:
        stored.append(marginals.columns[np.argsort(marginals.pvalues)[:_MOST_EVIDENCE]])
        marginals = marginals.only(np.concatenate(stored))
    return replace(
        found,
        signals=tuple(signals),
        columns=found.columns[has_evidence],
        evidence=found.evidence[has_evidence],
        marginals=marginals,
    )


def qvalues(findings: Sequence[Finding]) -> np.ndarray:
    """By Benjamini and Hochberg (1995), among the responses that were tested."""
    pvalues = np.array([each.pvalue for each in findings])
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    scaled, values = pvalues[order] * len(order) / np.arange(1, len(order) + 1), pvalues.copy()
    values[order] = np.maximum(np.minimum.accumulate(scaled[::-1])[::-1], pvalues[order])
    return values


def with_threshold(findings: Sequence[Finding], fdr: float) -> list[Finding]:
    """Drop the signals of the responses that do not pass."""
    pairs = zip(findings, qvalues(findings), strict=True)
    return [each if q <= fdr else replace(each, found=None) for each, q in pairs]
