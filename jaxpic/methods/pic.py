"""The Permuted Inclusion Criterion in one call."""

import os
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpic.core.fakes.scheme import make_scheme
from jaxpic.core.kernels import driving
from jaxpic.core.models.choose import as_model, check_scheme, on_path
from jaxpic.core.models.families import Family
from jaxpic.core.models.loss import Loss
from jaxpic.core.options import check_choice, check_level, check_limit
from jaxpic.core.rule import PIC
from jaxpic.inputs.checked import check_inputs
from jaxpic.methods.paths.trail import Trail
from jaxpic.methods.pic_run import Run
from jaxpic.methods.precision import refining
from jaxpic.methods.resampling import check_permutations
from jaxpic.methods.running.checkpoint import Checkpoint
from jaxpic.methods.running.placement import as_placement
from jaxpic.methods.running.progress import Progress
from jaxpic.methods.running.staging import stage
from jaxpic.methods.vectors import cutoff, is_careful
from jaxpic.results.pic import Permutations, PICSelection, warn_if_coarse


@refining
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
    alpha = check_level("alpha", alpha)
    count = check_permutations(n_permutations)
    limit = check_limit("max_steps", max_steps)
    check_choice("progress", progress, ["auto", True, False])
    model = as_model(family, weights is not None)
    scheme = make_scheme(key, adjust, reference, exhaustive)
    check_scheme(model, adjust, reference, blocks is not None)
    inputs = check_inputs(
        model,
        X,
        y,
        keep=keep,
        covariates=covariates,
        event=event,
        groups=groups,
        missing=missing,
        weights=weights,
        offset=offset,
        blocks=blocks,
    )
    model = on_path(model, path, adjust, reference, inputs.has_single_columns)
    warn_if_coarse(alpha, count)
    placement = as_placement(devices)
    with driving(), Progress(progress, count) as bar:
        saved = None
        if checkpoint is not None:
            saved = Checkpoint(
                f"{checkpoint}.careful-{cutoff():.0e}" if is_careful() else checkpoint,
                inputs,
                placement,
                key=np.asarray(jax.random.key_data(scheme.key)).tolist(),
                n_permutations=count,
                adjust=adjust,
                reference=reference,
                exhaustive=exhaustive,
                path=path,
            )
        trail = Trail(model, inputs, stage(model, inputs, placement, hashed=saved is not None))
        strata = inputs.observed.strata
        scheme = replace(scheme, strata=None if strata is None else jax.device_put(strata))
        scheme = placement.replicate(scheme).tabulated(trail.n, count)
        run = Run(PIC(model, trail.staged.problem, scheme, count), trail, bar)
        ending = run.follow(limit, saved)
        context = trail.context(run.state.path)
        base, steps = trail.describe(run.state.path)
    drawn = Permutations(adjust, reference, path, run.stops, run.fakes if exhaustive else None)
    return PICSelection(context, base, steps, ending, drawn, alpha)
