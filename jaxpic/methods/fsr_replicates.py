"""The paths of FSR's replicates, on X beside pseudo-variables."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpic.core.fakes.permutations import grid
from jaxpic.core.paths.pseudo import SHIFT, Replicates, replicate_grams, replicate_paths
from jaxpic.methods.paths.forward_walk import ForwardWalk
from jaxpic.methods.paths.walk import entry_tests
from jaxpic.methods.vectors import is_careful

_GRAM_COLUMNS = 64  # Up to here every replicate's whole path is cheap.


class Followed(NamedTuple):
    """One replicate's path."""

    levels: np.ndarray  # the least entry level at which each step is taken
    is_pseudo: np.ndarray
    complete: bool
    failed: bool


class Replicator:
    def __init__(self, walk: ForwardWalk, pseudo: str) -> None:
        self._walk, self._normal = walk, pseudo.startswith("normal")
        self._blocks = list(walk.trail.staged.problem.blocks)
        self._against = jax.device_put(walk.dense.basis) if pseudo.endswith("residuals") else None
        terms, m = self._blocks[0].columns.shape
        few = len(self._blocks) == m == 1 and terms <= _GRAM_COLUMNS
        self.is_cheap = few and walk.is_linear and not is_careful()
        self.most_steps = min(2 * walk.n_candidates, walk.dense.n - 1 - walk.ranks[0])

    def follow(self, numbers: list[int], steps: int) -> list[Followed]:
        """The replicates with these `numbers`, for up to `steps` steps."""
        steps = min(steps, self.most_steps)
        chunk = 4 if jax.default_backend() == "cpu" else 64
        chunk = min(len(numbers), 512) if self.is_cheap else chunk
        chunks = np.resize(np.array(numbers, np.int32), (-(-len(numbers) // chunk), chunk))
        # Fetching each chunk keeps Python from queueing them all, out of the reach of Ctrl-C.
        parts = [jax.device_get(self._run(some, steps)) for some in chunks]
        column, rank, deviance, failed = (
            np.concatenate(pieces)[: len(numbers)] for pieces in zip(*parts, strict=True)
        )
        pvalues = entry_tests(deviance, rank, self._walk.dense.n, self._walk.free_scale)[1]
        # A step counts at a level only if all the steps before it do.
        rows = np.maximum.accumulate(pvalues, axis=1), column[:, 1:] >= SHIFT
        taken = np.sum(column >= 0, axis=1)
        return [
            Followed(levels[:k], is_pseudo[:k], k < steps or steps == self.most_steps, bad)
            for levels, is_pseudo, k, bad in zip(*rows, taken, failed.max(axis=1), strict=True)
        ]

    def _run(self, numbers: np.ndarray, steps: int) -> Replicates:
        walk, problem = self._walk, self._walk.trail.staged.problem
        draws = self._against, walk.key, numbers
        if not self.is_cheap:
            data = problem.response, self._blocks, problem.kept
            return replicate_paths(walk.model, self._normal, steps, *data, *draws)
        basis = np.asarray(walk.first.span.basis)[: walk.ranks[0]]
        model = basis, walk.first.fit.residual, self._blocks[0], grid(walk.dense.n)
        return replicate_grams(self._normal, steps, *model, *draws)
