"""Forward selection as a `Walk`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpic.core.models.model import Model
from jaxpic.core.paths import forward
from jaxpic.core.paths.walks import refit
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.response import require_squarable
from jaxpic.methods.dense import Dense
from jaxpic.methods.paths.trail import Trail
from jaxpic.methods.paths.walk import Walk
from jaxpic.methods.running.staging import stage
from jaxpic.methods.running.stream import block_cutoff
from jaxpic.methods.vectors import is_careful
from jaxpic.results.records import Context, Equation, Step


class ForwardWalk(Walk):
    """It reads X in blocks, and must be made and used while `driving`."""

    name = "Forward selection"

    def __init__(self, model: Model, inputs: Inputs, key: Any, max_steps: int | None) -> None:
        super().__init__(model, inputs, key, max_steps)
        self.trail = Trail(model, inputs, stage(model, inputs))
        self.dense = Dense(replace(inputs, design=self.trail.staged.blocks.design))
        self.first = self._path = self.trail.start()
        scale = float(self.trail.staged.problem.response.scale)
        require_squarable(scale)
        self._unit = scale**2
        self.total = self.trail.null_deviance * self._unit
        self.n_candidates = sum(int(np.count_nonzero(np.asarray(p.rank))) for p in self.first.pools)
        self._note()

    @property
    def ending(self) -> str | None:
        return self.trail.ending(self._path)

    def _step(self) -> None:
        before = self.trail.with_room(self._path)
        self._path = forward.advance(self.model, self.trail.staged.problem, before)
        merit, term, failures = before.best
        self.trail.record(self._path, term.columns, float(merit), int(failures))
        self._note()

    def _note(self) -> None:
        self.deviances.append(self.trail.points[-1].deviance * self._unit)
        self.ranks.append(self.trail.points[-1].rank)

    def describe(self) -> tuple[Context, Equation, tuple[Step, ...]]:
        return self.trail.context(self._path), *self.trail.describe(self._path)

    def refit(self, ys: np.ndarray, weights: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        dense, failures = self.dense, 0
        chunk = min(max(2**22 // ((steps + 1) * dense.n), 1), len(ys), 20)
        layout, columns = dense.layout, dense.columns
        if is_careful():
            layout = layout._replace(cutoff=block_cutoff(self.inputs.design.dtype))
            columns = columns.astype(float)
        fixed = self.model, layout, steps, columns, self.inputs.observed.offset
        for first in range(0, len(ys), chunk):
            rows = np.minimum(np.arange(first, first + chunk), len(ys) - 1)
            etas, failed = (
                np.asarray(a)[: len(ys) - first] for a in refit(*fixed, ys[rows], weights[rows])
            )
            failures += failed.sum()
            yield from etas
        if failures:
            warn(
                f"Some fits did not converge in {failures} of {len(ys)} resamples. Check X and y "
                "for extreme values."
            )
