"""The Permuted Inclusion Criterion in one call."""

import os
from typing import Any

import jax
import numpy as np

from jaxpic.core.families import as_model
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import check_level, check_limit
from jaxpic.core.paths.forward import Forward
from jaxpic.core.pic.rule import PIC, Draws, check_options, check_terms
from jaxpic.methods.paths.driver import Driver
from jaxpic.methods.problem import Problem, one_call, prepare
from jaxpic.methods.resampling import check_permutations
from jaxpic.methods.running.checkpoint import Checkpoint
from jaxpic.methods.running.progress import report
from jaxpic.methods.vectors import cutoff, is_careful
from jaxpic.results.pic import Permutations, PICSelection, warn_if_coarse


@one_call
def pic(
    X: Any,
    y: Any,
    *,
    key: Any = 0,
    alpha: float = 0.2,
    n_permutations: int = 1000,
    family: str | Family | Loss = "gaussian",
    event: Any = None,
    adjust: str = "paired",
    reference: str = "permutation",
    path: str = "forward",
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    blocks: Any = None,
    missing: str = "raise",
    max_steps: int | None = None,
    exhaustive: bool = False,
    progress: bool | str = "auto",
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> PICSelection:
    """Select variables by the Permuted Inclusion Criterion (Lysen 2009).

    Forward selection runs beside a row-permuted copy of X, and stops when a permuted column would
    enter. With N_k of the N permutations lasting at least k steps, the model has

        size = max{k : N_k / N >= 1 - alpha}

    terms. An intercept is always fitted.

    Args:
        X: The candidates, (n, p); p may far exceed n. An array, a data frame, a memory map, a
            sparse matrix, anything that slices like them, or a PLINK .bed file. A categorical or
            text column is one term. Float32 and narrower input is worked on in float32, and
            anything wider in float64, whatever JAX's x64 flag is.
        y: The response, (n,); for a `Loss` it may have several columns. Or the name of a column of
            X, which then means X without that column.
        key: An int or a JAX key. One key always gives one result.
        alpha: The share of permutations that may stop before the model does. On pure noise it is
            the chance of selecting anything.
        n_permutations: N. The Monte Carlo error of a survival share falls as 1 / sqrt(N).
        family: "gaussian"; "binomial", "probit" or "cloglog", for two labels or for proportions
            with `weights`; "poisson" or "gamma", with a log link; a `Family`; or a `Loss`.
        event: Which of y's two labels is modelled. By default it is the later in sorted order.
        adjust: "paired" is the thesis's scheme. "calibrated" rescales the permuted scores, which
            holds alpha when the model is large beside n.
        reference: "permutation", or "rotation", which assumes spherical errors.
        path: "forward", or "lars", which stops where a permuted column would join LARS first. The
            coefficients are those of least squares either way.
        keep: Columns that are always in the model, by name or position.
        covariates: A table of further columns that are always in the model, as for an X on disk.
            In the result they follow the columns of X.
        groups: A label per column of X. Columns with one label enter together.
        weights: Precision weights (n,); for a binomial proportion, its number of trials.
        offset: A known part (n,) of the linear predictor.
        blocks: A label per row. Rows are permuted within a label only.
        missing: "raise"; "drop" the rows; or "mean", to fill X with its columns' means.
        max_steps: The most terms to try. By default the path goes on while any permutation does.
        exhaustive: Score every permutation at every step, and return those scores as
            `fake_statistics`. The selection is the same.
        progress: True, False, or "auto" for a bar on long runs in a terminal or a notebook.
        devices: Spread the columns over "all" devices, that many, or a list of them.
        checkpoint: A file that is rewritten after each step. If it exists, the run resumes from it.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.pic(X, y).selected]
    ['bmi', 's5', 'bp', 's1', 'sex', 's2']
    """
    alpha, count = check_level("alpha", alpha), check_permutations(n_permutations)
    limit = check_limit("max_steps", max_steps)
    model = as_model(family, weights is not None)
    order, draws = check_options(
        model, key, adjust, reference, path, exhaustive, blocks is not None
    )
    problem = prepare(locals())
    check_terms(order, problem.inputs.has_single_columns)
    warn_if_coarse(alpha, count)
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(
            f"{checkpoint}.careful-{cutoff():.0e}" if is_careful() else checkpoint,
            problem.inputs,
            problem.placement,
            key=np.asarray(jax.random.key_data(draws.reference.key)).tolist(),
            n_permutations=count,
            adjust=adjust,
            reference=reference,
            exhaustive=exhaustive,
            path=path,
        )
    run = PICRun(problem, order, draws, count, bool(exhaustive), saved)
    ending = run.finish(limit)
    drawn = Permutations(adjust, reference, path, run.stops, run.fakes if exhaustive else None)
    return PICSelection(run.context(), *run.models(), ending, drawn, alpha)


class PICRun(Driver):
    """A path that carries PIC. With a checkpoint, it resumes from it and saves each step."""

    def __init__(
        self,
        problem: Problem,
        path: Forward,
        draws: Draws,
        count: int,
        exhaustive: bool = False,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        problem.blocks.hashes = checkpoint is not None
        strata, draws = problem.placement.replicate((problem.inputs.observed.strata, draws))
        self.rule = PIC(
            path, problem.data, draws.on_rows(strata, problem.n, count), count, exhaustive
        )
        self._checkpoint, self._fakes = checkpoint, list[np.ndarray]()
        super().__init__(problem, self.rule)

    @property
    def stops(self) -> np.ndarray:
        return np.asarray(self.state.rule.stops, int)

    @property
    def fakes(self) -> np.ndarray:
        """Each draw's best statistic at each step of an exhaustive run."""
        return np.reshape(self._fakes, (-1, self.rule.n_permutations))

    def finish(self, limit: float) -> str:
        """Take steps until no draw is left or the path ends, and say which it was."""
        if self._checkpoint:
            self._checkpoint.check_columns(self.problem.blocks.digests[:-1])
            self._resume(self._checkpoint, limit)
        while True:
            steps, count = len(self.records) - 1, self.rule.n_permutations
            stopped = int(np.sum(self.stops < steps))
            self.status = f", {stopped}/{count} permutations stopped"
            if steps:
                report(f"step {steps}: {self.status[2:]}", 1.0, milestone=True)
            if (ending := "rule" if stopped == count else self.ending) or steps >= limit:
                return ending or "max_steps"
            self.step()
            if self.rule.exhaustive:
                self._fakes.append(self.statistic(steps, np.asarray(self.diagnostics.maxima.score)))
            if self._checkpoint:
                self._checkpoint.write(self.records[1:], self.stops, self.fakes)

    def _resume(self, checkpoint: Checkpoint, limit: float) -> None:
        """Let the saved terms enter again, and then survey X once."""
        if (saved := checkpoint.saved) is None or limit == 0:
            return
        for entry in saved.entries[: int(min(limit, len(saved.entries)))]:
            columns = np.full(self.problem.data.widest, -1)
            columns[: len(entry.columns)] = entry.columns
            state, record = self.rule.replay(self.with_room(), self.problem.blocks.term(columns))
            self.add(state, record._replace(failures=entry.failures))
            checkpoint.check_fit(entry, self.records[-1].deviance)
        steps = len(self.records) - 1
        stops = self.problem.placement.replicate(np.minimum(saved.stops, steps).astype(np.int32))
        survival, self._fakes = self.state.rule._replace(stops=stops), list(saved.fakes[:steps])
        self.state = self.rule.reopen(self.state.active, self.watch)._replace(rule=survival)
