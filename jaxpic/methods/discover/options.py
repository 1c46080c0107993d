"""The options of the search, which `discover` and `scan` share."""

from dataclasses import dataclass

from jaxpic.core.options import as_key, check_level, check_limit
from jaxpic.inputs.types import Key
from jaxpic.problem.backends.base import Draws
from jaxpic.problem.resampling import check_permutations
from jaxpic.results.discover import Settings


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """The options of a search, after they have been checked. `jaxpic.discover` explains each."""

    draws: Draws
    alpha: float
    coverage: float
    limit: float  # max_steps, or infinity
    fdr: float | None = None  # among the signals of one response

    @property
    def settings(self) -> Settings:
        """What a result records of them."""
        return Settings(
            alpha=self.alpha, coverage=self.coverage, n_permutations=self.draws.count, fdr=self.fdr
        )


def check_search_options(
    *,
    key: Key,
    alpha: float,
    coverage: float,
    n_permutations: int,
    max_steps: int | None,
    fdr: float | None = None,
) -> SearchOptions:
    return SearchOptions(
        alpha=check_level("alpha", alpha),
        coverage=check_level("coverage", coverage),
        draws=Draws(key=as_key(key), count=check_permutations(n_permutations)),
        limit=check_limit("max_steps", max_steps),
        fdr=None if fdr is None else check_level("fdr", fdr),
    )
