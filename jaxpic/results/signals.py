"""A signal: one effect that `discover` has found, with the columns that could be its source."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaxpic.results.columns import BayesFactors

_PURE = 0.5  # The least purity of a set that is not diffuse.


@dataclass(frozen=True, eq=False)
class Signal:
    """One effect, and the columns that could be its source. A group goes by its first column."""

    lead: int
    """The position in X of the likeliest column."""
    name: str
    """The lead's name."""
    members: np.ndarray
    """The credible set, as positions in X, with the likeliest first."""
    names: tuple[str, ...]
    """The members' names."""
    probabilities: np.ndarray
    """For each member, the chance that it is the source, given the other signals."""
    purity: float
    """The least absolute correlation between two members."""
    pvalue: float
    """For the lead given the other signals. It allows for the search among all columns."""
    fitted: bool
    """Whether the p-value is below what the draws can count, and so comes from a formula."""
    sure: bool = True
    """Whether it beats the fakes at `alpha`. It is false if only `fdr` let the signal in."""
    n_rows: float = math.inf
    """The effective number of rows that it rests on. It is infinite if that was not recorded."""
    _bayes_factors: BayesFactors | None = field(default=None, repr=False)

    @property
    def diffuse(self) -> bool:
        """Whether the purity is below 0.5, so that the set does not point to one place."""
        return self.purity < _PURE

    @property
    def log_bayes_factors(self) -> np.ndarray:
        """Per column of X, the natural log of its Bayes factor as the source of this signal.

        It is given the other signals, as susieR's `lbf_variable` is. Each column of a group has the
        group's value. A column that cannot be the source has -1000, which is no weight. In a scan,
        or beyond 50,000 columns, the weak columns all have one value that keeps their total weight.
        """
        if self._bayes_factors is None:
            raise ValueError(
                "This signal was found by an earlier release, which kept no Bayes factors. "
                "Rerun the analysis, without its old checkpoint, to get them."
            )
        return self._bayes_factors.at(np.arange(self._bayes_factors.n_columns))
