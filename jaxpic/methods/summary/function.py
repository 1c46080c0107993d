"""Signals and their credible sets, from summary statistics."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from jaxpic.core.options import check_count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import Treatment
from jaxpic.inputs.response import Outcome
from jaxpic.inputs.terms import Terms
from jaxpic.inputs.types import Key, TableLike
from jaxpic.methods.discover.fdr import further_terms
from jaxpic.methods.discover.options import check_search_options
from jaxpic.methods.discover.search import Level, Search
from jaxpic.methods.discover.sets import conclude
from jaxpic.methods.summary.back_end import SummaryBackEnd
from jaxpic.methods.summary.study import Study, read_study
from jaxpic.problem.backends.base import Candidates
from jaxpic.problem.backends.review import TermNames
from jaxpic.problem.call import one_call
from jaxpic.readers.regions import parse_region
from jaxpic.results.columns import LEAST_PVALUE, Marginals
from jaxpic.results.pic import warn_if_coarse
from jaxpic.results.records import Context
from jaxpic.results.summary import SummarySelection


@one_call
def discover_summary(
    z: TableLike,
    ld: TableLike,
    *,
    n: int | None = None,
    panel_size: int | None = None,
    region: str | None = None,
    key: Key = 0,
    alpha: float = 0.05,
    coverage: float = 0.95,
    fdr: float | None = None,
    n_permutations: int = 1000,
    max_steps: int | None = None,
    progress: bool | str = "auto",
) -> SummarySelection:
    """Find the signals of one region, and their credible sets, from summary statistics.

    It is the search of `jaxpic.discover`. In place of permutations, it draws z-scores with the
    variants' correlations. Variants are matched by ID or position and by alleles, and the result
    says which were left out and why.

    Args:
        z: The z-scores, or a table of summary statistics or its path, with the header of PLINK,
            GCTA, GEMMA, REGENIE, BOLT-LMM, SAIGE, METAL or the GWAS Catalog.
        ld: The variants' signed correlations, as a matrix, a labelled frame or PLINK's file; or
            the genotypes of a panel, in any form that `jaxpic.discover` takes as X.
        n: The number of people in the study. By default it is the median of the table's.
        panel_size: The number of people that `ld` comes from, if they are not the study's own. The
            search then allows for its error. Genotypes count as a panel of their own size, unless
            there are `n` of them and they fit the z-scores as the study's own would.
        region: Use only the table's variants there, as in "7:1000000-2000000" or "7:1-2Mb".
        n_permutations: The number of draws.

    The other options are those of `jaxpic.discover`.

    Returns:
        What `jaxpic.discover` returns, without `predict` and `intercept`. Its columns are the rows
        of `z` in the region. `excluded` has those that could not be used, and `flagged` those of
        them whose z-scores contradict their neighbours'.

    >>> import jaxpic, numpy as np
    >>> ld = 0.8 ** np.abs(np.subtract.outer(np.arange(50), np.arange(50)))
    >>> jaxpic.discover_summary(8 * ld[20], ld, n=5000).selected.tolist()
    [20]
    """
    options = check_search_options(
        key=key,
        alpha=alpha,
        coverage=coverage,
        n_permutations=n_permutations,
        draws="independent",
        max_steps=max_steps,
        fdr=fdr,
    )
    study = read_study(
        z,
        ld,
        n=None if n is None else check_count("n", n, 10),
        panel_size=None if panel_size is None else check_count("panel_size", panel_size, 10),
        region=None if region is None else parse_region(region),
    )
    warn_if_coarse(options.alpha, options.draws.count)
    for doubt in study.doubts:
        warn(doubt)
    marginals, is_per_allele = _marginals(study)
    scores = study.statistics.z[study.usable]
    back_end = SummaryBackEnd(
        Candidates([study.usable[:, None]]),
        replace(options.draws, reference="permutation"),  # There is one set of draws.
        z=scores,
        correlations=study.correlations,
        units=marginals.standard_errors * np.sqrt(scores**2 + study.n - 2),
        n=study.n,
        panel_size=study.panel_size,
        ridge=study.ridge,
    )
    search = Search(back_end, Level(options.alpha), options.limit)
    sure = search.find()
    further = {} if options.fdr is None else further_terms(search, sure, options.fdr)
    if search.fit(sure).is_exact:
        raise ValueError(
            "The signals would explain all of y's variance, so the z-scores do not go with these "
            "correlations and this n. Check n and the alleles, or pass a smaller panel_size."
        )
    names = TermNames(Terms(study.schema, None, ()), search.candidates, study.dropped)
    found = conclude(search, sure, names, options.coverage, further)
    return SummarySelection(
        _context=_describe(study),
        _members=found.members,
        _fit=found.equation,
        _reason=found.reason,
        _method="Discover",
        _signals=found.signals,
        _evidence=found.evidence_by_column(study.schema.n_columns),
        _settings=options.settings,
        _notes=study.notes,
        _marginals=marginals,
        _panel_size=None if math.isinf(study.panel_size) else int(study.panel_size),
        _is_per_allele=is_per_allele,
    )


def _marginals(study: Study) -> tuple[Marginals, bool]:
    """The table's own regressions, and whether they are per allele or else standardised."""
    statistics = study.statistics.take(study.usable)
    z = statistics.z
    is_per_allele = bool(np.isfinite(statistics.errors).all())
    errors = statistics.errors if is_per_allele else (z**2 + study.n - 2) ** -0.5
    marginals = Marginals(
        columns=study.usable,
        estimates=z * errors,
        standard_errors=errors,
        pvalues=np.maximum(2 * special.stdtr(study.n - 2, -np.abs(z)), LEAST_PVALUE),
        means=2 * statistics.frequencies,
    )
    return marginals, is_per_allele


def _describe(study: Study) -> Context:
    return Context(
        schema=study.schema,
        outcome=Outcome("gaussian", "identity", None, False, False, n_blocks=0),
        treatment=Treatment("raise", dropped=0, imputed=0, weightless=0),
        n_rows=study.n,
        n_terms=len(study.usable),
        keep=(),
        excluded={study.schema.name(j): study.dropped[j] for j in sorted(study.dropped)},
        means={},
        notes=study.doubts,
    )
