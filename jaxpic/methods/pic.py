"""The Permuted Inclusion Criterion in one call."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpic.core.families import Family
from jaxpic.core.kernels import driving
from jaxpic.core.loss import Loss
from jaxpic.core.models import as_model, check_scheme
from jaxpic.core.numerics import pad_to
from jaxpic.core.options import check_choice, check_count, check_level, make_scheme
from jaxpic.core.rule import PIC, State
from jaxpic.inputs.problem import check_inputs
from jaxpic.methods import memory
from jaxpic.methods.progress import Progress
from jaxpic.methods.staging import stage
from jaxpic.methods.trail import Trail
from jaxpic.results.pic import Permutations, PICSelection, warn_if_coarse


def pic(
    X: Any,
    y: Any,
    *,
    key: Any = 0,
    alpha: float = 0.2,
    n_permutations: int = 1000,
    family: str | Family | Loss = "gaussian",
    adjust: str = "paired",
    reference: str = "permutation",
    keep: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    blocks: Any = None,
    missing: str = "raise",
    max_steps: int | None = None,
    exhaustive: bool = False,
    progress: bool | str = "auto",
) -> PICSelection:
    """Select variables by the Permuted Inclusion Criterion (Lysen 2009).

    Forward selection runs beside a row-permuted copy of X, and stops when a permuted column would
    enter. With N_k of the N permutations lasting at least k steps, the model has

        size = max{k : N_k / N >= 1 - alpha}

    terms. An intercept is always fitted.

    Args:
        X: The candidates, an array or a data frame (n, p); p may far exceed n. A categorical or
            text column is one term. Float32 and narrower input is worked on in float32, and
            anything wider in float64, whatever JAX's x64 flag is.
        y: The response, (n,). For a `Loss` it may have several columns.
        key: An int or a JAX key. One key always gives one result.
        alpha: The share of permutations that may stop before the model does. On pure noise it is
            the chance of selecting anything.
        n_permutations: N. The Monte Carlo error of a survival share falls as 1 / sqrt(N).
        family: "gaussian"; "binomial", "probit" or "cloglog", for two labels or for proportions
            with `weights`; "poisson" or "gamma", with a log link; a `Family`; or a `Loss`.
        adjust: "paired" is the thesis's scheme. "calibrated" rescales the permuted scores, which
            holds alpha when the model is large beside n.
        reference: "permutation", or "rotation", which assumes spherical errors.
        keep: Columns that are always in the model, by name or position.
        groups: A label per column of X. Columns with one label enter together.
        weights: Precision weights (n,); for a binomial proportion, its number of trials.
        offset: A known part (n,) of the linear predictor.
        blocks: A label per row. Rows are permuted within a label only.
        missing: "raise"; "drop" the rows; or "mean", to fill X with its columns' means.
        max_steps: The most terms to try. By default the path goes on while any permutation does.
        exhaustive: Score every permutation at every step, and return those scores as
            `fake_statistics`. The selection is the same.
        progress: True, False, or "auto" for a bar on long runs in a terminal or a notebook.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.pic(X, y).selected]
    ['bmi', 's5', 'bp', 's1', 'sex', 's2']
    """
    alpha = check_level("alpha", alpha)
    count = check_count("n_permutations", n_permutations, 1)
    limit = math.inf if max_steps is None else check_count("max_steps", max_steps, 0)
    check_choice("progress", progress, ["auto", True, False])
    model, scheme = (
        as_model(family, weights is not None),
        make_scheme(key, adjust, reference, exhaustive),
    )
    check_scheme(model, adjust, reference, blocks is not None)
    inputs = check_inputs(
        model,
        X,
        y,
        keep=keep,
        groups=groups,
        missing=missing,
        weights=weights,
        offset=offset,
        blocks=blocks,
    )
    memory.require(100 * count, f"A run of {count:,} permutations", "Lower n_permutations.")
    warn_if_coarse(alpha, count)
    with driving(), Progress(progress, count) as bar:
        trail = Trail(model, inputs, stage(model, inputs))
        strata = inputs.observed.strata
        scheme = replace(scheme, strata=None if strata is None else jnp.asarray(strata))
        rule = PIC(model, trail.staged.problem, scheme.tabulated(trail.n, count), count)
        state, fakes, ending = _follow(rule, trail, limit, bar)
        base, steps = trail.describe(state.path)
    run = Permutations(
        adjust, reference, np.asarray(state.tally.stops, int), fakes if exhaustive else None
    )
    return PICSelection(trail.context(), base, steps, ending, run, alpha)


def _follow(rule: PIC, trail: Trail, limit: float, bar: Progress) -> tuple[State, np.ndarray, str]:
    """The last state, the fakes' statistics, and why the path ended."""
    state = rule.init(trail.start())
    fakes: list[np.ndarray] = []
    steps, stopped = 0, 0
    while True:
        ending = "rule" if stopped == rule.n_permutations else trail.ending(state.path)
        if ending or steps >= limit:
            return state, np.reshape(fakes, (-1, rule.n_permutations)), ending or "max_steps"
        path, tally = trail.with_room(state.path), state.tally
        if path is not state.path:
            tally = tally._replace(coordinates=pad_to(tally.coordinates, len(path.fit.coef)))
        state, info = rule.step(State(path, tally), bar.watch)
        failures = int(info.real_failures) + int(np.asarray(info.score.failures).sum())
        trail.record(state.path, info.columns, float(info.bar), failures)
        if rule.scheme.exhaustive:
            fakes.append(trail.statistic(steps, np.asarray(info.score.merit)))
        steps += 1
        stopped = int(np.sum(np.asarray(state.tally.stops) < steps))
        bar.step_done(steps, stopped)
