"""The `checkpoint` of `discover`: a file of the fakes that have been drawn.

They are nearly all of the work. A search that resumes makes its moves again, and takes their fakes
from the file. So the file does not depend on the container, the block sizes or the devices.

Earlier releases saved the steps of a run of PIC instead. The search goes on from those that passed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxpic.core.pic.rule import lowest_stops
from jaxpic.problem.backends.base import Terms
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.on_rows import RowBackEnd
from jaxpic.problem.backends.survey import Survey
from jaxpic.problem.checkpoint import Checkpoint, Saved, digest_columns
from jaxpic.results.pic import size_at
from jaxpic.results.storage import FilePath


@dataclass(frozen=True)
class Drawn:
    """Some fakes of one model."""

    columns: tuple[int, ...]  # the model's own, of the design
    deviance: float
    first: int  # the number of the first draw
    shares: np.ndarray  # (references, draws)


@dataclass(frozen=True)
class SavedSearch:
    options: dict[str, str]
    digests: dict[str, str]
    start: tuple[int, ...]  # the terms that the search began with
    drawn: tuple[Drawn, ...]


class Checkpointed(RowBackEnd):
    """Another back end, whose fakes are kept in the file at `path`."""

    def __init__(
        self, inner: RowBackEnd, path: FilePath, alpha: float, kinship: str | None
    ) -> None:
        super().__init__(inner.fitter, inner.candidates, inner.draws)
        problem = inner.fitter.problem
        self._inner = inner
        self._file = Checkpoint(
            path,
            problem,
            inner.draws.key,
            options={
                "n_permutations": inner.draws.count,
                "method": f"discover at alpha {alpha:g}",
                "reference": inner.draws.reference,
                "draws": inner.draws.kind,
                "kinship": kinship,
            },
            other_kinds={"search checkpoint": SavedSearch},
        )
        # The last digits of a whitened X depend on the machine.
        design = problem.inputs.design if problem.whitened else problem.design
        self._file.check_columns(digest_columns(design, problem.inputs.kept_columns))
        self._start: tuple[int, ...] = ()
        self._drawn: list[Drawn] = []
        if isinstance(saved := self._file.saved, SavedSearch):
            self._start = saved.start
            self._drawn = list(saved.drawn)
            for drawn in saved.drawn[-1:]:
                fit = self.fitter.fit(np.array(drawn.columns, int))
                self._file.check_fit(drawn.deviance, fit.deviance)
        elif isinstance(saved, Saved):
            self._start = self._steps_that_passed(saved, alpha)

    def start(self, limit: float) -> Terms:
        """The terms, at most `limit`, that the search begins with."""
        return Terms(self._start[: int(min(limit, len(self._start)))])

    def survey(self, fit: Fit) -> Survey:
        return self._inner.survey(fit)

    def worth_drawing(self, count: int) -> int:
        return self._inner.worth_drawing(count)

    def measure_rows(self) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.measure_rows()

    def fakes(self, fits: Sequence[Fit], numbers: range) -> list[np.ndarray]:
        if lacking := [fit for fit in fits if self._saved(fit, numbers) is None]:
            for fit, shares in zip(lacking, self._inner.fakes(lacking, numbers), strict=True):
                self._drawn.append(
                    Drawn(tuple(fit.columns.tolist()), fit.deviance, numbers[0], shares)
                )
            file = self._file
            saved = SavedSearch(file.options, file.digests, self._start, tuple(self._drawn))
            file.write("search checkpoint", saved)
        return [np.asarray(self._saved(fit, numbers)) for fit in fits]

    def _saved(self, fit: Fit, numbers: range) -> np.ndarray | None:
        for drawn in self._drawn:
            held = range(drawn.first, drawn.first + drawn.shares.shape[1])
            if held == numbers and set(drawn.columns) == set(fit.columns.tolist()):
                return drawn.shares
        return None

    def _steps_that_passed(self, saved: Saved, alpha: float) -> tuple[int, ...]:
        """The terms that PIC had accepted at `alpha`, in a file of an earlier release."""
        terms = tuple(entry.columns[0] for entry in saved.entries)
        for entry in saved.entries[:1]:
            self._file.check_fit(entry.deviance, self.fit(terms[:1]).deviance)
        stops = lowest_stops(np, saved.stops.reshape(-1, self.draws.count))
        return terms[: size_at(stops, len(terms), alpha)]
