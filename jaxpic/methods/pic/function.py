"""The Permuted Inclusion Criterion in one call."""

import os
from typing import Any

from jaxpic.core.families import as_model
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import check_level, check_limit
from jaxpic.core.pic.options import check_options
from jaxpic.methods.pic.checks import has_unequal_variances
from jaxpic.methods.pic.run import PICRun
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.resampling import check_permutations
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
    statistic: str = "deviance",
    path: str = "forward",
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    blocks: Any = None,
    clusters: Any = None,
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

    terms. An intercept is fitted, except in a Cox model.

    Args:
        X: The candidates, (n, p); p may far exceed n. An array, a data frame, a memory map, a
            sparse matrix, anything that slices like them, or a genotype file. A categorical or
            text column is one term. Float32 and narrower input is worked on in float32, and
            anything wider in float64, whatever JAX's x64 flag is.
        y: The response, (n,); for a `Loss` it may have several columns. Or the name of a column of
            X, which then means X without that column. For "cox" it is (time, event), as two arrays,
            two names or two columns, or scikit-survival's structured array.
        key: An int or a JAX key. One key always gives one result.
        alpha: The share of permutations that may stop before the model does. On pure noise it is
            the chance of selecting anything.
        n_permutations: N. The Monte Carlo error of a survival share falls as 1 / sqrt(N).
        family: "gaussian"; "binomial", "probit" or "cloglog", for two labels or for proportions
            with `weights`; "poisson", "negative_binomial" or "gamma", with a log link;
            "multinomial" for classes; "ordinal" for grades; "cox"; a `Family`; or a `Loss`.
        event: Which of y's two labels is modelled. By default it is the later in sorted order.
            For "cox", the status that is an event, if that is not 1.
        adjust: "paired" is Lysen's scheme. "calibrated" rescales the permuted scores, which
            holds alpha when the model is large beside n.
        reference: How the fakes are made. "permutation" needs exchangeable rows, and "rotation"
            spherical errors. "flip" gives the residuals random signs, which allows for unequal
            variances. "robust" runs permutations and flips, and takes the lower survival curve.
        statistic: "deviance" ranks and tests terms by their exact drop in deviance, and "score" by
            the score statistic, which needs no fit per term. The model's own fit is always exact.
        path: "forward", or "lars", which stops where a permuted column would join LARS first. The
            coefficients are those of least squares either way.
        keep: Columns that are always in the model, by name or position.
        covariates: A table of further columns that are always in the model, as for an X on disk.
            In the result they follow the columns of X.
        groups: A label per column of X. Columns with one label enter together.
        weights: Precision weights (n,); for a binomial proportion, its number of trials.
        offset: A known part (n,) of the linear predictor.
        blocks: A label per row. Rows are permuted within a label only. For "cox" they are strata.
        clusters: A label per row, for dependent rows. Those with one label share their sign flip.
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
    options = dict(locals())
    _, draws = check_options(as_model(family, weights is not None), options)  # Before X is read.
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        groups=groups,
        weights=weights,
        offset=offset,
        blocks=blocks,
        clusters=clusters,
        missing=missing,
        devices=devices,
    )
    problem = prepare(X, y, data, pads=all(each.takes_padding for each in draws.references))
    warn_if_coarse(alpha, count)

    def attempt(problem: Problem) -> PICSelection | Precision:
        run = PICRun(problem, options)
        ending = run.finish(limit)
        size = run.size(alpha)
        drawn = Permutations(
            adjust,
            reference,
            path,
            run.stops,
            run.fakes if exhaustive else None,
            statistic,
            tuple(run.twins),
            reference in ("permutation", "rotation") and has_unequal_variances(run, size),
        )
        audit = run.audit()
        if audit.finer:
            return audit.finer
        return PICSelection(run.context(audit.notes), *run.models(), ending, drawn, alpha)

    return with_enough_precision(problem, attempt)
