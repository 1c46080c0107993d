"""One compiled run of PIC, driven from Python, with its progress and its checkpoints."""

import numpy as np

from jaxpic.core.design.candidates import CandidateNorms
from jaxpic.core.design.padding import pad_rows
from jaxpic.core.pic.options import check_scheme
from jaxpic.core.pic.rule import PIC, lowest_stops
from jaxpic.core.pic.screen import MOST_ROWS_OF_BOUND, MOST_ROWS_OF_SCREEN, bfloat16_pays
from jaxpic.core.statistics.score import working_model
from jaxpic.methods.pic.checks import FEWEST_FOR_TWINS, closest_twin
from jaxpic.methods.pic.options import PICOptions
from jaxpic.problem.checkpoint import Checkpoint, Entry, Saved
from jaxpic.problem.duration import warn_if_slow
from jaxpic.problem.paths.driver import Driver
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.progress import report

_LEAST_SCREENED = 1e9  # Multiplications in one step.


class PICRun(Driver):
    """A path that carries PIC. With a checkpoint, it resumes from that and saves each step."""

    def __init__(self, problem: Problem, options: PICOptions) -> None:
        count = options.n_permutations
        path, draws = check_scheme(problem.model, options.scheme, options.key)
        warn_if_slow(problem, path, count, options.scheme.draws, options.limit)
        self._checkpoint = _open_checkpoint(problem, options)
        problem.blocks.hashes = self._checkpoint is not None
        observed = problem.inputs.observed
        strata = pad_rows(observed.strata, problem.length, problem.n)
        clusters = pad_rows(observed.clusters, problem.length, 0)
        strata, clusters, draws = problem.placement.replicate((strata, clusters, draws))
        screens, bfloat16 = _screening(problem, options)

        def make_rule() -> PIC:
            self.rule = PIC(
                path=path,
                data=problem.data,
                draws=draws.on_rows(strata, clusters, problem.length, count, problem.n_rows),
                n_permutations=count,
                exhaustive=bool(options.scheme.exhaustive),
                screens=screens,
                bfloat16=bfloat16,
            )
            return self.rule

        self.twins: list[int] = []  # For each step, a nearly equal design column, or -1.
        # For each step of an exhaustive run, the best statistic of each reference's draws in turn.
        self.exhaustive_fakes: list[np.ndarray] = []
        super().__init__(problem, make_rule, options.key)

    @property
    def stops_by_reference(self) -> np.ndarray:
        """How many steps each draw has lasted, as (references, N)."""
        return np.asarray(self.state.rule.stops, int)

    @property
    def is_exact(self) -> bool:
        return bool(self.state.active.fit.exact)

    def finish(self, limit: float) -> str:
        """Take steps until no draw is left or the path ends, and say which it was."""
        if self._checkpoint:
            self._checkpoint.check_columns(self.problem.blocks.digests[:-1])
            self.problem.blocks.hashes = False
            self._resume(self._checkpoint, limit)
        count = self.rule.n_permutations
        while True:
            n_steps = len(self.records) - 1
            stopped = int(np.sum(lowest_stops(np, self.stops_by_reference) < n_steps))
            status = f"{stopped}/{count} permutations stopped"
            if n_steps:
                report(f"step {n_steps}: {status}", 1.0, milestone=True)
            ending = "rule" if stopped == count else self.ending
            if ending or n_steps >= limit:
                self.status = ""
                return ending or "max_steps"
            self.status = f", {status}"
            before = self.state.norms
            self.step(limit)
            self.twins.append(self._twin(before))
            if self.rule.exhaustive:
                maxima = np.concatenate([each.maxima.score for each in self.diagnostics])
                self.exhaustive_fakes.append(self.statistic(n_steps, maxima))
            if self._checkpoint:
                self._save(self._checkpoint)

    def linear_model(self) -> tuple[np.ndarray, np.ndarray]:
        """The last working model's basis, and y for least squares or else its residual."""
        problem = self.problem
        active = self.state.active
        vector = problem.response.y
        if not problem.model.least_squares:
            active, _ = working_model(problem.model, problem.response, active)
            vector = active.fit.residual
        return np.asarray(active.qr.basis)[:, : problem.n], np.asarray(vector)[: problem.n]

    def _twin(self, before: tuple[CandidateNorms, ...]) -> int:
        """It is read off what the last step took from each column's length."""
        problem = self.problem
        entered = self.records[-1].columns
        if len(entered) > 1 or problem.n - self.ranks[-1] < FEWEST_FOR_TWINS:
            return -1
        rivals = [np.zeros(0, int)]
        shares = [np.zeros(0)]
        for plan, old, new in zip(problem.blocks.plans, before, self.state.norms, strict=True):
            if plan.shape[1] == 1:
                rank, whole, left = problem.placement.fetch((old.rank, old.square, new.square))
                is_rival = (rank > 0) & (plan[:, 0] != entered[0])
                rivals.append(plan[is_rival, 0])
                shares.append(left[is_rival] / whole[is_rival])
        return closest_twin(np.concatenate(rivals), np.concatenate(shares))

    def _save(self, checkpoint: Checkpoint) -> None:
        entries = tuple(
            Entry(tuple(record.columns.tolist()), record.deviance, record.failures, twin)
            for record, twin in zip(self.records[1:], self.twins, strict=True)
        )
        stops = self.stops_by_reference.ravel()
        fakes = np.reshape(self.exhaustive_fakes, (-1, len(stops)))
        saved = Saved(checkpoint.options, checkpoint.digests, entries, stops, fakes)
        checkpoint.write("checkpoint", saved)

    def _resume(self, checkpoint: Checkpoint, limit: float) -> None:
        """Let the saved terms enter again, and then survey X once."""
        if not isinstance(saved := checkpoint.saved, Saved) or limit == 0:
            return
        for entry in saved.entries[: int(min(limit, len(saved.entries)))]:
            columns = pad_rows(np.array(entry.columns), self.problem.data.widest, -1)
            state, record = self.rule.replay(self.with_room(), self.problem.blocks.term(columns))
            self.add(state, record._replace(failures=entry.failures))
            self.twins.append(entry.twin)
            checkpoint.check_fit(entry.deviance, self.records[-1].deviance)
        n_steps = len(self.records) - 1
        self.exhaustive_fakes = list(saved.fakes[:n_steps])
        stops = np.minimum(saved.stops, n_steps).reshape(-1, self.rule.n_permutations)
        placed = self.problem.placement.replicate(stops.astype(np.int32))
        survival = self.state.rule._replace(stops=placed)
        self.state = self.rule.reopen(self.state.active, self.watch)._replace(rule=survival)


def _screening(problem: Problem, options: PICOptions) -> tuple[bool, bool]:
    """Whether a screen is worth its compilation, and bfloat16. All processes must agree."""
    work = problem.n * problem.p * options.n_permutations
    if work < _LEAST_SCREENED or options.scheme.exhaustive:
        return False, False
    screens = problem.model.least_squares
    if screens and options.scheme.draws == "structured":  # Its products cost less than a screen's.
        return False, False
    if problem.n > (MOST_ROWS_OF_SCREEN if screens else MOST_ROWS_OF_BOUND):
        return screens, False
    placement = problem.placement
    return screens, bool(placement.poll(bfloat16_pays(placement.device)).all())


def _open_checkpoint(problem: Problem, options: PICOptions) -> Checkpoint | None:
    if options.checkpoint is None:
        return None
    scheme = options.scheme
    described = {
        "n_permutations": options.n_permutations,
        "adjust": scheme.adjust,
        "reference": scheme.reference,
        "draws": scheme.draws,
        "statistic": scheme.statistic,
        "exhaustive": scheme.exhaustive,
        "path": scheme.path,
        "method": "pic",
    }
    return Checkpoint(options.checkpoint, problem, options.key, described)
