"""The Permuted Inclusion Criterion in one call."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxpic.core.families import as_model
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import as_key, check_level, check_limit
from jaxpic.core.pic.options import Scheme, check_scheme, check_terms
from jaxpic.core.pic.rule import lowest_stops
from jaxpic.inputs.types import (
    ArrayLike,
    ColumnChoice,
    Devices,
    Key,
    Label,
    ResponseLike,
    TableLike,
    Vector,
)
from jaxpic.methods.pic.checks import has_unequal_variances
from jaxpic.methods.pic.host import HostRun, fits_on_host
from jaxpic.methods.pic.options import PICOptions
from jaxpic.methods.pic.run import PICRun
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.mixed.relatedness import note_relatedness
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.resampling import check_permutations
from jaxpic.problem.running.blas import one_blas_thread
from jaxpic.results.pic import Permutations, PICSelection, require_clusters, size_at, warn_if_coarse
from jaxpic.results.storage import FilePath


@one_call
def pic(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    alpha: float = 0.2,
    n_permutations: int = 1000,
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    adjust: str = "paired",
    reference: str = "permutation",
    draws: str = "independent",
    statistic: str = "deviance",
    path: str = "forward",
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    groups: ArrayLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    blocks: Vector | None = None,
    clusters: Vector | None = None,
    missing: str = "raise",
    max_steps: int | None = None,
    exhaustive: bool = False,
    progress: bool | str = "auto",
    devices: Devices | None = None,
    checkpoint: FilePath | None = None,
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
            X, which then means X without that column. For "cox" it is (time, event) or (start,
            stop, event), as arrays, names or columns, or scikit-survival's structured array.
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
        draws: "independent", or "structured" to derive the permutations and the flips from a few
            dozen. The test is as exact, and on a large X several times quicker for least squares
            and for `statistic="score"`.
        statistic: "deviance" ranks and tests terms by their exact drop in deviance, and "score" by
            the score statistic, which needs no fit per term. The model's own fit is always exact.
        path: "forward", or "lars", which stops where a permuted column would join LARS first. The
            coefficients are those of least squares either way.
        keep: Columns that are always in the model, by name or position.
        covariates: A table of further columns that are always in the model, as for an X on disk.
            In the result they follow the columns of X. It may also name columns of X.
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

    Returns:
        A selection with the `selected` columns in their order of entry, their `coef`, and the
        `survival` share of each step. `at(alpha)` cuts the same path at another level.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.pic(X, y).selected]
    ['bmi', 's5', 'bp', 's1', 'sex', 's2']
    """
    options = PICOptions(
        alpha=check_level("alpha", alpha),
        n_permutations=check_permutations(n_permutations),
        limit=check_limit("max_steps", max_steps),
        key=as_key(key),
        scheme=Scheme(
            adjust=adjust,
            reference=reference,
            draws=draws,
            statistic=statistic,
            path=path,
            exhaustive=exhaustive,
            has_blocks=blocks is not None,
            has_clusters=clusters is not None,
        ),
        checkpoint=checkpoint,
    )
    # A mistake in the options is refused before X is read.
    order, drawing = check_scheme(
        as_model(family, weights is not None), options.scheme, options.key
    )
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
    problem = prepare(X, y, data, pads=all(each.takes_padding for each in drawing.references))
    warn_if_coarse(options.alpha, options.n_permutations)
    check_terms(order, problem.inputs.has_single_columns)
    require_clusters(problem.inputs.observed.outcome.n_clusters, options.alpha)
    problem = replace(problem, inputs=note_relatedness(problem.inputs))
    with one_blas_thread():
        return with_enough_precision(problem, partial(_select, options=options))


def _select(problem: Problem, options: PICOptions) -> PICSelection | Precision:
    """The result, or the finer precision with which to try again."""
    run = HostRun(problem, options) if fits_on_host(problem, options) else PICRun(problem, options)
    ending = run.finish(options.limit)
    audit = run.audit()
    if audit.finer:
        return audit.finer
    scheme = options.scheme
    base, steps = run.models()
    stops = lowest_stops(np, run.stops_by_reference)
    size = size_at(stops, len(steps), options.alpha)
    assumes_equal_variances = scheme.reference in ("permutation", "rotation")
    permutations = Permutations(
        adjust=scheme.adjust,
        reference=scheme.reference,
        path=scheme.path,
        stops=stops,
        fake_statistics=_greatest_fakes(run) if scheme.exhaustive else None,
        statistic=scheme.statistic,
        twins=tuple(run.twins),
        unequal_variances=assumes_equal_variances and has_unequal_variances(run, size),
    )
    return PICSelection(
        _context=run.context(audit.notes),
        _base=base,
        _steps=steps,
        _ending=ending,
        _run=permutations,
        _alpha=options.alpha,
    )


def _greatest_fakes(run: HostRun | PICRun) -> np.ndarray:
    """Each draw's best statistic (steps, N). Of several references, the greater at each rank."""
    fakes = np.reshape(run.exhaustive_fakes, (-1, *run.stops_by_reference.shape))
    return fakes[:, 0] if fakes.shape[1] == 1 else np.sort(fakes).max(axis=1)
