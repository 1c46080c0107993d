"""One run of PIC from Python, with its progress and its checkpoints."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpic.core.design.padding import pad_rows
from jaxpic.core.options import check_limit
from jaxpic.core.pic.options import check_options, check_terms
from jaxpic.core.pic.rule import PIC, Draws, lowest_stops
from jaxpic.core.pic.screen import MOST_ROWS_OF_BOUND, MOST_ROWS_OF_SCREEN, bfloat16_pays
from jaxpic.methods.pic.checks import find_twin
from jaxpic.methods.pic.duration import warn_if_slow
from jaxpic.problem.paths.driver import Driver
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.checkpoint import Checkpoint, Entry
from jaxpic.problem.running.progress import report
from jaxpic.results.pic import count_stopped, require_clusters, steps_kept

_LEAST_SCREENED = 1e9  # Multiplications in one step.
_SAVED = ("n_permutations", "adjust", "reference", "statistic", "exhaustive", "path", "method")


class PICRun(Driver):
    """A path that carries PIC, with the `options` of `jaxpic.pic`.

    With a checkpoint, it resumes from it and saves each step. `most_stopped` is as for `PIC`.
    """

    def __init__(
        self, problem: Problem, options: Mapping[str, Any], most_stopped: int = 2**30
    ) -> None:
        path, draws = check_options(problem.model, options)
        observed, count = problem.inputs.observed, int(options["n_permutations"])
        check_terms(path, problem.inputs.has_single_columns)
        require_clusters(observed.outcome.n_clusters, options["alpha"])
        warn_if_slow(problem, path, count, check_limit("max_steps", options["max_steps"]))
        self._checkpoint = _open_checkpoint(problem, options, draws)
        problem.blocks.hashes = self._checkpoint is not None
        n = problem.length
        labels = pad_rows(observed.strata, n, problem.n), pad_rows(observed.clusters, n, 0)
        strata, clusters, draws = problem.placement.replicate((*labels, draws))
        settings = count, bool(options["exhaustive"]), most_stopped, *_screening(problem, options)

        def make_rule() -> PIC:
            placed = draws.on_rows(strata, clusters, n, count, problem.n_rows)
            self.rule = PIC(path, problem.data, placed, *settings)
            return self.rule

        self.twins = list[int]()  # For each step: see `find_twin`.
        self._fakes = list[np.ndarray]()
        super().__init__(problem, make_rule, draws.references[0].key)

    @property
    def stops(self) -> np.ndarray:
        return lowest_stops(np, np.asarray(self.state.rule.stops, int))

    @property
    def fakes(self) -> np.ndarray:
        """Each draw's best statistic at each step of an exhaustive run, (steps, N).

        Of several references it gives the greater at each quantile.
        """
        fakes = np.reshape(self._fakes, (-1, *self.state.rule.stops.shape))
        return fakes[:, 0] if fakes.shape[1] == 1 else np.sort(fakes).max(axis=1)

    def size(self, alpha: float) -> int:
        stopped = count_stopped(self.stops, len(self.records) - 1)
        return steps_kept(stopped, self.rule.n_permutations, alpha)

    def finish(self, limit: float) -> str:
        """Take steps until too few draws are left or the path ends, and say which it was."""
        if self._checkpoint:
            self._checkpoint.check_columns(self.problem.blocks.digests[:-1])
            self.problem.blocks.hashes = False
            self._resume(self._checkpoint, limit)
        while True:
            steps, count = len(self.records) - 1, self.rule.n_permutations
            stopped = int(np.sum(self.stops < steps))
            self.status = f", {stopped}/{count} permutations stopped"
            if steps:
                report(f"step {steps}: {self.status[2:]}", 1.0, milestone=True)
            ending = "rule" if stopped > min(count - 1, self.rule.most_stopped) else self.ending
            if ending or steps >= limit:
                self.status = ""
                return ending or "max_steps"
            before = self.state.norms
            self.step(limit)
            self.twins.append(find_twin(self, before))
            if self.rule.exhaustive:
                maxima = np.concatenate([each.maxima.score for each in self.diagnostics])
                self._fakes.append(self.statistic(steps, maxima))
            if self._checkpoint:
                self._save(self._checkpoint)

    def _save(self, checkpoint: Checkpoint) -> None:
        entries = tuple(
            Entry(tuple(record.columns.tolist()), record.deviance, record.failures, twin)
            for record, twin in zip(self.records[1:], self.twins, strict=True)
        )
        stops = np.asarray(self.state.rule.stops, int).ravel()
        checkpoint.write(entries, stops, np.reshape(self._fakes, (-1, len(stops))))

    def _resume(self, checkpoint: Checkpoint, limit: float) -> None:
        """Let the saved terms enter again, and then survey X once."""
        if (saved := checkpoint.saved) is None or limit == 0:
            return
        for entry in saved.entries[: int(min(limit, len(saved.entries)))]:
            columns = np.full(self.problem.data.widest, -1)
            columns[: len(entry.columns)] = entry.columns
            state, record = self.rule.replay(self.with_room(), self.problem.blocks.term(columns))
            self.add(state, record._replace(failures=entry.failures))
            self.twins.append(entry.twin)
            checkpoint.check_fit(entry, self.records[-1].deviance)
        steps = len(self.records) - 1
        stops = np.minimum(saved.stops, steps).reshape(-1, self.rule.n_permutations)
        stops = self.problem.placement.replicate(stops.astype(np.int32))
        survival, self._fakes = self.state.rule._replace(stops=stops), list(saved.fakes[:steps])
        self.state = self.rule.reopen(self.state.active, self.watch)._replace(rule=survival)


def _screening(problem: Problem, options: Mapping[str, Any]) -> tuple[bool, bool]:
    """Whether a screen is worth its compilation, and bfloat16. All processes must agree."""
    if problem.n * problem.p * options["n_permutations"] < _LEAST_SCREENED or options["exhaustive"]:
        return False, False
    placement, screens = problem.placement, problem.model.least_squares
    if problem.n > (MOST_ROWS_OF_SCREEN if screens else MOST_ROWS_OF_BOUND):
        return screens, False
    return screens, bool(placement.poll(bfloat16_pays(placement.device)).all())


def _open_checkpoint(
    problem: Problem, options: Mapping[str, Any], draws: Draws
) -> Checkpoint | None:
    if (path := options["checkpoint"]) is None:
        return None
    return Checkpoint(
        f"{path}.careful-{problem.precision.cutoff():.0e}"
        if problem.precision.is_careful
        else path,
        problem.inputs,
        problem.placement,
        key=np.asarray(jax.random.key_data(draws.references[0].key)).tolist(),
        **{name: options.get(name, "pic") for name in _SAVED},
    )
