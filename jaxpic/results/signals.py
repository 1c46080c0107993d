"""A signal: one effect that `discover` has found, with the columns that could be its source."""

import math
from dataclasses import dataclass

import numpy as np

from jaxpic.inputs.arrays import listing
from jaxpic.results.columns import LEAST_PVALUE, BayesFactors, Locus

_PURE = 0.5  # The least purity of a set that is not diffuse.
FEW_ROWS = 5  # A summary warns of a signal that rests on fewer.
STAR_NOTE = " * Too small to measure by resampling, and so an approximation."


@dataclass(frozen=True, eq=False, repr=False)
class Signal:
    """One effect, and the columns that could be its source.

    A group or a product goes by its first column.
    """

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
    _bayes_factors: BayesFactors | None = None
    _locus: Locus | None = None
    # With `curves` or `interactions`: each member's second column if it is a product, or else -1.
    _partners: np.ndarray | None = None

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

    def __repr__(self) -> str:
        return (
            f"Signal(name={self.name!r}, lead={self.lead}, pvalue={self.pvalue:.2g}, "
            f"sure={self.sure}, purity={self.purity:.2f}, set={describe_set(self)!r})"
        )

    def _chances(self, columns: np.ndarray) -> np.ndarray:
        """For each of these sorted columns of X, the chance that it is the source.

        A signal of an earlier release knows that only for its members, and gives the others zero.
        """
        chances = np.zeros(len(columns))
        if factors := self._bayes_factors:
            chances = np.minimum(np.exp(factors.at(columns) - factors.log_total), 1)
        if self._partners is not None:  # A column may be in several members.
            return chances
        is_wanted = np.isin(self.members, columns)
        chances[np.searchsorted(columns, self.members[is_wanted])] = self.probabilities[is_wanted]
        return chances

    def _holds(self, columns: np.ndarray) -> np.ndarray:
        """Whether the set holds each of these columns of X, as a member or in a member's group."""
        held = self.members if self._partners is None else np.append(self.members, self._partners)
        if factors := self._bayes_factors:  # A set takes in all that tie with a member.
            of_members = factors.values[np.isin(factors.columns, self.members)]
            held = np.append(held, factors.columns[np.isin(factors.values, of_members)])
        return np.isin(columns, held)


def describe_set(signal: Signal) -> str:
    """The likeliest members with their chances, and how many more there are."""
    chances = (f"{p:.2f}" if p >= 0.005 else "<0.01" for p in signal.probabilities)
    members = [f"{name} ({chance})" for name, chance in zip(signal.names, chances, strict=True)]
    return "diffuse: " * signal.diffuse + listing(members, 3)


def describe_pvalue(pvalue: float, fitted: bool) -> str:
    """A cell of a summary's table, with the star that `STAR_NOTE` explains."""
    value = f"< {LEAST_PVALUE:g}" if pvalue <= LEAST_PVALUE else f"{pvalue:.2g}"
    return value + ("*" if fitted else " ")
