"""What `discover` stores for each column of X: Bayes factors, regressions and loci.

These records are part of the file format, as those of `records.py` are.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from jaxpic.core.numerics import greatest

# The log Bayes factor of a column that cannot be a signal's source. Its exponential is zero, and
# unlike minus infinity it can be added and subtracted.
NO_WEIGHT = -1000.0
LEAST_PVALUE = 1e-300  # A smaller one is recorded as this, which is then a bound.
_ALL_STORED = 50_000  # Up to so many columns, a signal keeps the Bayes factor of each.
_STRONGEST_STORED = 20_000  # Beyond that, it keeps those of its set and of so many more.


@dataclass(frozen=True, eq=False)
class BayesFactors:
    """One signal's log Bayes factor for each column of X."""

    n_columns: int
    runs: np.ndarray  # (runs, 2) the start and stop of each run of columns that could be the source
    columns: np.ndarray  # those among them whose own values are stored, in the order of X
    values: np.ndarray
    filler: float  # for each of the others. It preserves their total weight.
    log_total: float  # of the Bayes factors of all terms, in which a group counts once

    @classmethod
    def of(
        cls, n_columns: int, columns: np.ndarray, values: np.ndarray, log_total: float
    ) -> "BayesFactors":
        """From the `values` of these sorted `columns`. One that is not finite has no weight."""
        is_open = np.isfinite(values)
        return cls(
            n_columns=n_columns,
            runs=_as_runs(columns[is_open]),
            columns=columns[is_open],
            values=values[is_open],
            filler=NO_WEIGHT,
            log_total=log_total,
        )

    def at(self, columns: np.ndarray) -> np.ndarray:
        """The values of these columns of X."""
        is_open = np.searchsorted(self.runs.ravel(), columns, side="right") % 2 == 1
        places = np.minimum(np.searchsorted(self.columns, columns), len(self.columns) - 1)
        others = np.where(is_open, self.filler, NO_WEIGHT)
        return np.where(self.columns[places] == columns, self.values[places], others)

    def strongest(self, count: int) -> np.ndarray:
        """The `count` stored columns with the most weight."""
        return self.columns[greatest(self.values, count)]

    def trimmed(self, in_set: np.ndarray) -> "BayesFactors":
        """As a signal stores them: of a very wide X, only the strongest and those `in_set`."""
        if len(self.columns) <= _ALL_STORED:
            return self
        return self.only(np.append(self.strongest(_STRONGEST_STORED), in_set))

    def only(self, columns: np.ndarray) -> "BayesFactors":
        """With the values of only these columns, and one filler for the rest."""
        stays = np.isin(self.columns, columns)
        if stays.all():
            return self
        n_filled = int(np.diff(self.runs).sum()) - len(self.columns)
        dropped = self.values[~stays]
        counts = np.append(np.ones(len(dropped)), n_filled)
        filler = special.logsumexp(np.append(dropped, self.filler), b=counts / counts.sum())
        return replace(
            self, columns=self.columns[stays], values=self.values[stays], filler=float(filler)
        )

    def in_columns(self, columns: np.ndarray, n_columns: int) -> "BayesFactors":
        """For factors that were found on only these sorted `columns` of a wider X."""
        is_open = np.concatenate([columns[start:stop] for start, stop in self.runs])
        return replace(
            self, n_columns=n_columns, runs=_as_runs(is_open), columns=columns[self.columns]
        )


@dataclass(frozen=True, eq=False)
class Marginals:
    """The regression of y on each of some columns of X, beside the kept columns alone."""

    columns: np.ndarray  # in the order of X
    estimates: np.ndarray  # NaN for a term with several coefficients, or one that adds nothing
    standard_errors: np.ndarray
    pvalues: np.ndarray
    means: np.ndarray  # of the columns, which for genotypes is twice the allele's frequency
    is_whole: bool = True  # whether it has every column that could be tested

    def at(self, columns: np.ndarray) -> "Marginals":
        """For exactly these sorted columns, with NaN for those that it lacks."""
        is_known = np.isin(columns, self.columns)
        places = np.where(is_known, np.searchsorted(self.columns, columns), -1)
        return Marginals(
            columns=columns,
            estimates=np.append(self.estimates, np.nan)[places],
            standard_errors=np.append(self.standard_errors, np.nan)[places],
            pvalues=np.append(self.pvalues, np.nan)[places],
            means=np.append(self.means, np.nan)[places],
            is_whole=False,
        )

    def only(self, columns: np.ndarray) -> "Marginals":
        """Those of its entries that are for these columns."""
        return self.at(self.columns[np.isin(self.columns, columns)])


@dataclass(frozen=True, eq=False)
class Locus:
    """The columns around one signal's lead, for its plot. Their values are in hundredths."""

    runs: np.ndarray  # (runs, 2) the start and stop of each run of its columns
    evidence: np.ndarray  # -log10 of the ordinary p-value, given the other signals
    linkage: np.ndarray  # the squared correlation with the lead, given the kept columns

    @classmethod
    def of(cls, columns: np.ndarray, evidence: np.ndarray, linkage: np.ndarray) -> "Locus":
        """From the values of these sorted `columns`."""
        return cls(
            runs=_as_runs(columns),
            evidence=np.rint(100 * np.minimum(evidence, 1e7)).astype(np.int32),
            linkage=np.rint(100 * np.clip(linkage, 0, 1)).astype(np.uint8),
        )

    @property
    def columns(self) -> np.ndarray:
        return np.concatenate([np.arange(start, stop) for start, stop in self.runs])

    def in_columns(self, columns: np.ndarray) -> "Locus":
        """For a locus that was found on only these sorted `columns` of a wider X."""
        return replace(self, runs=_as_runs(columns[self.columns]))


def _as_runs(columns: np.ndarray) -> np.ndarray:
    """Sorted columns as the start and the stop of each run of neighbours."""
    breaks = np.flatnonzero(np.diff(columns) > 1)
    starts = columns[np.append(0, breaks + 1)]
    stops = columns[np.append(breaks, -1)] + 1
    return np.column_stack([starts, stops])
