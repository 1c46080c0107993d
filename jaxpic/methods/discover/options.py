"""The options of the search, which `discover` and `scan` share."""

from dataclasses import dataclass, replace

from jaxpic.core.options import as_key, check_choice, check_level, check_limit
from jaxpic.core.references import DRAWS
from jaxpic.inputs.types import Key
from jaxpic.problem.backends.base import Draws
from jaxpic.problem.backends.choice import choose_draws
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
    kinship: str | None = None  # the fingerprint of any, for a checkpoint

    def for_job(self, shape: tuple[int, int], begun: str | None) -> "SearchOptions":
        """The same with the kind of draws settled, as by `choose_draws`."""
        return replace(self, draws=choose_draws(self.draws, shape, begun))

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
    draws: str,
    max_steps: int | None,
    fdr: float | None = None,
) -> SearchOptions:
    check_choice("draws", draws, ["auto", *DRAWS])
    return SearchOptions(
        alpha=check_level("alpha", alpha),
        coverage=check_level("coverage", coverage),
        draws=Draws(key=as_key(key), count=check_permutations(n_permutations), kind=draws),
        limit=check_limit("max_steps", max_steps),
        fdr=None if fdr is None else check_level("fdr", fdr),
    )
