"""Signals and their credible sets, in one call."""

from dataclasses import replace
from functools import partial

from jaxpic.core.families import as_model
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import check_choice
from jaxpic.inputs.auto_family import choose_family
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.columns import Column
from jaxpic.inputs.tables import split_response
from jaxpic.inputs.types import (
    ArrayLike,
    ColumnChoice,
    Devices,
    Key,
    KinshipLike,
    Label,
    ResponseLike,
    TableLike,
    Vector,
)
from jaxpic.methods.discover.checkpoint import Checkpointed
from jaxpic.methods.discover.fdr import further_terms
from jaxpic.methods.discover.marginals import regress_on_each
from jaxpic.methods.discover.options import SearchOptions, check_search_options
from jaxpic.methods.discover.search import Level, Search
from jaxpic.methods.discover.sets import conclude
from jaxpic.methods.discover.shaped import discover_shapes
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.backends.base import NOTHING
from jaxpic.problem.backends.choice import choose_back_end
from jaxpic.problem.backends.review import audit_search, describe_data, name_terms
from jaxpic.problem.call import one_call
from jaxpic.problem.checkpoint import begun_draws
from jaxpic.problem.mixed.model import mixed_searches, require_mixable, with_kinship
from jaxpic.problem.mixed.relatedness import note_relatedness
from jaxpic.problem.mixed.spectrum import Spectrum
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.running.blas import one_blas_thread
from jaxpic.problem.variances import estimate_weights, is_estimated
from jaxpic.results.discover import DiscoverSelection
from jaxpic.results.pic import require_clusters, warn_if_coarse
from jaxpic.results.storage import FilePath

_REFITTED = (
    "The heritability includes the signals' part. They were tested under what is left beside them."
)


@one_call
def discover(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    alpha: float = 0.05,
    coverage: float = 0.95,
    fdr: float | None = None,
    curves: bool = False,
    interactions: bool = False,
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
) -> DiscoverSelection:
    """Find the signals in X, and for each the columns that could be its source.

    It selects forwards against both permutations and sign flips, so that unequal variances do
    not let noise in. It then swaps and prunes until each signal is the best term given the others,
    and beats noise at `alpha`. Each gets a credible set, and a p-value that allows for the
    search.

    Args:
        alpha: On pure noise, the most that the chance of any signal can be.
        coverage: The share of a signal's weight that its credible set holds.
        fdr: Also report further signals, marked as not `sure`, so that about this share of all
            the signals is false. The sure signals stay as they are.
        curves: Let a numeric column enter as a smooth curve, named like "age (curve)".
        interactions: Let products of two columns enter, named like "dose x sex". All pairs are
            tried if they are few enough, and otherwise those with a signal or a kept column.
        draws: "independent", or "structured" to derive the permutations and the flips from a few
            dozen, which is as exact and several times quicker on a large X. "auto" is "structured"
            if X has more than 2^22 entries.
        family: As for `jaxpic.pic`. "auto" is "binomial" if y has two labels or two distinct
            values, "multinomial" for more labels, and "gaussian" for other numbers. The summary
            says which.
        weights: Precisions (n,), or "estimated" to fit them as a power of each row's spread in X.
        kinship: The covariance of the rows, for a linear mixed model of related samples: a matrix
            (n, n), a frame labelled by the samples' IDs, a file of GEMMA, GCTA or PLINK 2, other
            genotypes to compute it from, or "auto" to compute it from X. It takes numbers or two
            labels as y, and up to 20,000 rows.
        max_steps: The most signals to find.
        checkpoint: A file that saves the permutations' scores. A search resumes from it.

    The other options are those of `jaxpic.pic`.

    Returns:
        A selection whose `signals` each have a lead, a credible set and a p-value, the most
        significant first. `selected`, `coef` and `predict` describe the model of the leads.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[signal.lead] for signal in jaxpic.discover(X, y).signals][:3]
    ['s5', 'bmi', 'bp']
    """
    options = check_search_options(
        key=key,
        alpha=alpha,
        coverage=coverage,
        n_permutations=n_permutations,
        draws=draws,
        max_steps=max_steps,
        fdr=fdr,
    )
    check_choice("curves", curves, [False, True])
    check_choice("interactions", interactions, [False, True])
    notes = []
    if isinstance(family, str) and family == "auto":
        family, note = choose_family(split_response(X, y)[1])
        notes.append(note)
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
    if kinship is not None:
        model = as_model(family, False, False)
        has_offset = offset is not None
        require_mixable(
            model, has_offset=has_offset, weights=weights, blocks=blocks, clusters=clusters
        )
    if is_estimated(weights):
        weights, note = estimate_weights(prepare(X, y, replace(data, weights=None)))
        data = replace(data, weights=Column(weights))  # A Column is in X's order, whatever y's is.
        notes.append(note)
    problem = prepare(X, y, data, pads=True)
    warn_if_coarse(options.alpha, options.draws.count)
    require_clusters(problem.inputs.observed.outcome.n_clusters, options.alpha)
    spectrum = None
    if kinship is None:
        inputs = note_relatedness(problem.inputs)
    else:
        inputs, spectrum = with_kinship(problem.inputs, kinship)

    def search(inputs: Inputs, number: int) -> DiscoverSelection:
        file = f"{checkpoint}.products-{number}" if checkpoint and number else checkpoint
        own = options.for_job(inputs.design.shape, begun_draws(file))
        if spectrum is None:
            return _discover(replace(problem, inputs=inputs), own, file, tuple(notes))
        related = replace(spectrum, rows=inputs.design.rows)
        return _discover_related(replace(problem, inputs=inputs), related, own, file, tuple(notes))

    if curves or interactions:
        return discover_shapes(inputs, search, curves=curves, interactions=interactions)
    return search(inputs, 0)


def _discover(
    problem: Problem, options: SearchOptions, checkpoint: FilePath | None, notes: tuple[str, ...]
) -> DiscoverSelection:
    attempt = partial(_find_signals, options=options, checkpoint=checkpoint, notes=notes)
    with one_blas_thread():
        return with_enough_precision(problem, attempt)


def _discover_related(
    problem: Problem,
    spectrum: Spectrum,
    options: SearchOptions,
    checkpoint: FilePath | None,
    notes: tuple[str, ...],
) -> DiscoverSelection:
    """The same under a mixed model. The regressions on each column are the first search's."""
    options = replace(options, kinship=spectrum.fingerprint)

    def search(whitened: Problem, number: int) -> DiscoverSelection:
        own_file = f"{checkpoint}.refit-{number}" if checkpoint and number else checkpoint
        return _discover(whitened, options, own_file, notes)

    def columns_found(result: DiscoverSelection) -> list[int]:
        pairs = zip(result._members, result._signals, strict=True)
        sure = [j for member, signal in pairs if signal.sure for j in member.columns]
        return problem.inputs.design.schema.design_columns(sure)

    results = list(mixed_searches(problem, spectrum, search, columns_found))
    last = results[-1]
    if len(results) > 1:
        last = replace(last, _notes=(*last._notes, _REFITTED))
    return replace(last, _marginals=results[0]._marginals)


def _find_signals(
    problem: Problem, options: SearchOptions, checkpoint: FilePath | None, notes: tuple[str, ...]
) -> DiscoverSelection | Precision:
    """Search, audit and conclude. It returns the result, or the finer precision to try next."""
    back_end = choose_back_end(problem, options.draws)
    start = NOTHING
    if checkpoint is not None:
        back_end = Checkpointed(back_end, checkpoint, options.alpha, options.kinship)
        start = back_end.start(options.limit)
    search = Search(back_end, Level(options.alpha), options.limit)
    names = name_terms(problem, search.candidates, search.survey(NOTHING))
    marginals = regress_on_each(back_end, search.survey(NOTHING), names)
    sure = search.find(start)
    further = {} if options.fdr is None else further_terms(search, sure, options.fdr)
    terms = sure.union(further)
    audit = audit_search(problem, search.candidates, search.survey(terms))
    if audit.finer:
        return audit.finer
    found = conclude(search, sure, names, options.coverage, further)
    context = describe_data(problem, names, [search.fit(terms).equation()], audit.notes)
    return DiscoverSelection(
        _context=context,
        _members=found.members,
        _fit=found.equation,
        _reason=found.reason,
        _method="Discover",
        _signals=found.signals,
        _evidence=found.evidence_by_column(context.schema.n_columns),
        _settings=options.settings,
        _notes=notes,
        _marginals=marginals,
    )
