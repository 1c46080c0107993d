"""Many responses against one X, in one call."""

import math
from dataclasses import replace

from jaxpic.core.families import as_model
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import check_level
from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.scan import ScanInputs, check_scan_inputs
from jaxpic.inputs.types import (
    ArrayLike,
    ColumnChoice,
    Devices,
    Key,
    KinshipLike,
    Label,
    TableLike,
    Vector,
)
from jaxpic.methods.discover.options import check_search_options
from jaxpic.methods.discover.pvalues import LEAST_FITTED
from jaxpic.methods.scan.job import Job
from jaxpic.methods.scan.journal import Journal
from jaxpic.methods.scan.options import ScanOptions
from jaxpic.methods.scan.tiles import LAST_PIECE
from jaxpic.problem.call import one_call
from jaxpic.problem.checkpoint import begun_draws
from jaxpic.problem.mixed.model import require_mixable, with_kinship
from jaxpic.problem.mixed.relatedness import note_relatedness
from jaxpic.problem.running import memory
from jaxpic.problem.running.blas import one_blas_thread
from jaxpic.problem.running.placement import as_placement
from jaxpic.problem.variances import is_estimated, require_estimable
from jaxpic.results.findings import Finding, with_threshold
from jaxpic.results.pic import require_clusters, warn_if_coarse
from jaxpic.results.records import Context
from jaxpic.results.scan import Scan
from jaxpic.results.storage import FilePath


@one_call
def scan(
    X: TableLike,
    Y: TableLike,
    *,
    windows: ArrayLike | None = None,
    fdr: float = 0.05,
    key: Key = 0,
    alpha: float = 0.05,
    coverage: float = 0.95,
    n_permutations: int = 1000,
    draws: str = "auto",
    family: str | Family | Loss = "auto",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    groups: ArrayLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    blocks: Vector | None = None,
    clusters: Vector | None = None,
    kinship: KinshipLike | None = None,
    missing: str = "raise",
    max_steps: int | None = None,
    progress: bool | str = "auto",
    devices: Devices | None = None,
    checkpoint: FilePath | None = None,
) -> Scan:
    """Test many responses against X, and find the signals of those that pass.

    Each response gets a p-value for its best column that allows for the search, and a q-value by
    Benjamini and Hochberg (1995). If that is at most `fdr`, it gets the signals and credible sets
    of `jaxpic.discover`. Apart from its q-value, its result does not depend on the other responses.
    One that cannot be tested is listed in `skipped` with the reason.

    Args:
        Y: A table (n, m) with a column per response. A missing value drops that row for that
            response alone, whatever `missing` is.
        windows: Positions (m, 2) of columns: response j is tested against `X[:, a:b]`, where
            `a, b = windows[j]`. A group counts whole if any of it is in the window. By default
            each response is tested against all of X. The frame of `jaxpic.cis_windows` serves too,
            and gives the result the responses' positions.
        fdr: The false discovery rate among the responses that pass.
        alpha: The level at which each signal of a response is tested.
        draws: "auto" goes by the size of all of X, and not by that of a window.
        family: "auto" chooses one for each response. "cox" is refused.
        event: Under "auto" it applies to the responses that have two labels.
        kinship: It is decomposed once, and each response gets its own heritability. A response of
            more than two labels is skipped.
        missing: What to do with missing values in X and in the other shared inputs.
        devices: Each works on its own batches of responses. Every host gets the whole result.
        checkpoint: A file that saves the responses that are done, and from which a job resumes.

    The other options are those of `jaxpic.discover`, and hold for all responses.

    Returns:
        A scan, with `pvalues`, `qvalues` and `passed` for all responses. `result[name]` or
        `result[position]` is one response's result, as `jaxpic.discover` gives it.

    >>> import jaxpic, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X, Y = rng.normal(size=(200, 60)), rng.normal(size=(200, 3))
    >>> Y[:, 1] += X[:, 25]
    >>> result = jaxpic.scan(X, Y, windows=[(0, 30), (20, 50), (40, 60)])
    >>> result.passed.tolist(), result[1].selected.tolist()
    ([False, True, False], [25])
    """
    options = ScanOptions(
        fdr=check_level("fdr", fdr),
        search=check_search_options(
            key=key,
            alpha=alpha,
            coverage=coverage,
            n_permutations=n_permutations,
            draws=draws,
            max_steps=max_steps,
        ),
        family=family,
        event=event,
        estimates_weights=is_estimated(weights),
    )
    if kinship is not None:
        model = None if options.chooses_family else as_model(family, False, False)
        has_offset = offset is not None
        require_mixable(
            model, has_offset=has_offset, weights=weights, blocks=blocks, clusters=clusters
        )
    if options.estimates_weights:
        weights = None
    _check_family(options, has_weights=weights is not None, has_offset=offset is not None)
    placement = as_placement(devices)
    data = check_scan_inputs(
        X,
        Y,
        windows,
        keep=keep,
        covariates=covariates,
        groups=groups,
        weights=weights,
        offset=offset,
        blocks=blocks,
        clusters=clusters,
        missing=missing,
    )
    search = options.search.for_job(data.shared.design.shape, begun_draws(checkpoint))
    options = replace(options, search=search)
    _check_job(data, options)
    if kinship is None:
        data = replace(data, shared=note_relatedness(data.shared))
    else:
        shared, spectrum = with_kinship(data.shared, kinship)
        data = replace(data, shared=shared)
        search = replace(search, kinship=spectrum.fingerprint)
        options = replace(options, search=search, spectrum=spectrum)

    journal = None if checkpoint is None else Journal(checkpoint, data, placement, options)
    findings = list(journal.findings) if journal else []
    done = {finding.position for finding in findings}
    with one_blas_thread():
        for found in Job(data, options, placement).rounds(done):
            findings += found
            if journal:
                journal.add(found)

    findings = with_threshold(sorted(findings, key=lambda each: each.position), options.fdr)
    _warn_of_findings(findings, data, event)
    return Scan(
        _context=_describe(data),
        _names=data.names,
        _windows=data.windows,
        _findings=tuple(findings),
        _settings=options.search.settings,
        _fdr=options.fdr,
        _regions=data.regions,
    )


def _check_job(data: ScanInputs, options: ScanOptions) -> None:
    """Refuse a job that cannot be done, and warn of one that can hardly find anything."""
    n_clusters = data.shared.observed.outcome.n_clusters
    n_draws = options.search.draws.count
    n = len(data.shared.design.rows)
    require_clusters(n_clusters, options.search.alpha)
    warn_if_coarse(options.search.alpha, n_draws)
    _warn_if_floored(n_clusters, n_draws, options.fdr, len(data.names))
    memory.require(96 * LAST_PIECE * n, f"A scan of {n:,} rows", "Call discover on each response.")


def _warn_of_findings(findings: list[Finding], data: ScanInputs, event: Label | None) -> None:
    if skipped := [each for each in findings if each.reason]:
        name = data.names[skipped[0].position]
        warn(
            f"Skipped {count(len(skipped), 'response')}. The first is {name!r}: {skipped[0].reason}"
        )
    if event is not None and not any(f.context and f.context.outcome.classes for f in findings):
        warn(f"event is {event!r}, but no response was read as two labels. Leave it out.")


def _describe(data: ScanInputs) -> Context:
    """What the result records of the data that all responses share."""
    inputs = data.shared
    schema = inputs.design.schema
    return Context(
        schema=schema,
        outcome=inputs.observed.outcome,
        treatment=inputs.treatment,
        n_rows=len(inputs.design.rows),
        n_terms=inputs.terms.count,
        keep=inputs.keep,
        excluded={schema.name(j): reason for j, reason in sorted(inputs.excluded.items())},
        means={},
        notes=inputs.design.notes,
    )


def _warn_if_floored(n_clusters: int, n_draws: int, fdr: float, m: int) -> None:
    floors = {
        count(n_clusters, "cluster"): 0.5 ** (n_clusters - 1) * bool(n_clusters),
        count(n_draws, "permutation"): (n_draws < LEAST_FITTED) / (n_draws + 1),
    }
    for cause, floor in floors.items():
        if (needed := math.ceil(floor * m / fdr)) > 1:
            warn(
                f"With {cause} no p-value is below {floor:.2g}, so no response can pass unless "
                f"{needed:,} do, however strong it is. Use more of them, or scan fewer responses."
            )


def _check_family(options: ScanOptions, has_weights: bool, has_offset: bool) -> None:
    """Refuse what would fail for every response."""
    if options.chooses_family:
        return
    model = as_model(options.family, has_weights, has_offset)
    if model.takes == "survival":
        raise ValueError(
            'A response of a scan is one column, and family="cox" needs two. Call discover on each.'
        )
    if options.event is not None and model.takes != "two labels":
        raise ValueError('event names one of two labels. Pass family="binomial", or leave it out.')
    if options.estimates_weights:
        require_estimable(model)
