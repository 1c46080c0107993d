"""Drives PIC's steps from Python, with progress, growth of the state and checkpoints."""

import numpy as np

from jaxpic.core.numerics import pad_to
from jaxpic.core.paths import forward
from jaxpic.core.rule import PIC, State
from jaxpic.methods.paths.trail import Trail
from jaxpic.methods.running.checkpoint import Checkpoint, Entry
from jaxpic.methods.running.progress import Progress


class Run:
    def __init__(self, rule: PIC, trail: Trail, bar: Progress) -> None:
        self.rule, self.trail, self.bar = rule, trail, bar
        self.state = rule.init(trail.start(bar.watch))
        self.stops = np.zeros(rule.n_permutations, int)
        self._fakes: list[np.ndarray] = []

    @property
    def fakes(self) -> np.ndarray:
        """Each permutation's best statistic at each step of an exhaustive run."""
        return np.reshape(self._fakes, (-1, self.rule.n_permutations))

    def follow(self, limit: float, checkpoint: Checkpoint | None) -> str:
        """Take steps until the path ends, and say why it did."""
        if checkpoint:
            checkpoint.check_columns(self.trail.staged.blocks.digests[:-1])
            self._resume(checkpoint, limit)
        while True:
            steps = self.trail.steps
            stopped = int(np.sum(self.stops < steps))
            self.bar.step_done(steps, stopped)
            ending = "rule" if stopped == len(self.stops) else self.trail.ending(self.state.path)
            if ending or steps >= limit:
                return ending or "max_steps"
            self._step()
            if checkpoint:
                points = self.trail.points[1:]
                entries = [Entry(tuple(p.columns.tolist()), p.deviance, p.failures) for p in points]
                checkpoint.write(entries, self.stops, self.fakes)

    def _step(self) -> None:
        steps = self.trail.steps
        self.state, info = self.rule.step(self._with_room(), self.bar.watch)
        failures = int(info.real_failures) + int(np.asarray(info.score.failures).sum())
        self.trail.record(self.state.path, info.columns, float(info.bar), failures)
        self.stops = np.asarray(self.state.tally.stops, int)
        if self.rule.scheme.exhaustive:
            self._fakes.append(self.trail.statistic(steps, np.asarray(info.score.merit)))

    def _with_room(self) -> State:
        path = self.trail.with_room(self.state.path)
        tally = self.state.tally
        if path is not self.state.path:
            tally = tally._replace(coordinates=pad_to(tally.coordinates, len(path.fit.coef)))
        return State(path, tally)

    def _resume(self, checkpoint: Checkpoint, limit: float) -> None:
        """Let the saved terms enter again, and then survey X once."""
        saved, blocks = checkpoint.saved, self.trail.staged.blocks
        if saved is None or limit == 0:
            return
        for entry in saved.entries[: int(min(limit, len(saved.entries)))]:
            columns = np.full(len(self.state.path.best.term.columns), -1)
            columns[: len(entry.columns)] = entry.columns
            self.state, merit = self.rule.replay(self._with_room(), blocks.term(columns))
            self.trail.record(self.state.path, columns, float(merit), entry.failures)
            checkpoint.check_fit(entry, self.trail.points[-1].deviance)
        path, tally = self.state
        path = forward.open_path(
            self.rule.model, self.rule.problem, path.span, path.fit, self.bar.watch
        )
        self.stops = np.minimum(saved.stops, self.trail.steps)
        self._fakes = list(saved.fakes[: self.trail.steps])
        stops = blocks.placement.replicate(self.stops.astype(np.int32))
        self.state = State(path, tally._replace(stops=stops))
