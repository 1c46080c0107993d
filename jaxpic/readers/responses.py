"""Combining the files of `jaxpic scan`, whose phenotype file holds many responses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, is_missing
from jaxpic.inputs.genotypes import Genotypes, is_genotype_file
from jaxpic.inputs.sources import Source, genotype_source
from jaxpic.inputs.tables import Table
from jaxpic.readers import labels, plink, samples, study, subjects
from jaxpic.readers.covariates import locate_columns
from jaxpic.readers.formats import first_words
from jaxpic.readers.matching import Data, find_rows, take
from jaxpic.readers.request import Request, require_files
from jaxpic.readers.samples import SampleSheet
from jaxpic.readers.sheet import open_table
from jaxpic.readers.windows import DEFAULT_WINDOW, find_windows, genome_order, window_table

Window = int | Literal["all"] | None  # None if the user gave none


def read_scan(request: Request, targets: Sequence[str], window: Window) -> dict[str, Any]:
    """Read the files, and return X, Y and the options of `scan` that depend on them, by keyword.

    The responses are the `targets`, or else each phenotype that has no other role. The samples are
    those of DATA that have some phenotype in the file, whichever responses are chosen.
    """
    assert request.pheno is not None
    require_files(request)
    data = _read_predictors(request)
    dialect = replace(request.dialect, drop=())
    phenotypes = samples.read_samples(request.pheno, None, dialect, data.keys, "PHENO")
    window = _choose_window(window, phenotypes, data)
    places, named = _match_phenotypes(request, phenotypes, data)
    table_of, covariates = locate_columns(request, data, named, "")
    kept = list(dict.fromkeys([*request.keep, *covariates]))
    offered = _offered_responses(phenotypes, {*kept, *request.roles.values(), *data.id_columns})
    chosen = _choose_responses(request, phenotypes, offered, targets, data)

    columns = {name: study.read_column(request, data, phenotypes, name) for name in offered}
    rows = _job_rows(places, columns, phenotypes, data, subjects.choose_samples(request, data))
    responses = {name: take(columns[name], places[rows]) for name in chosen}
    if phenotypes.is_plink and request.levels is None:
        responses |= _read_statuses(request, responses)
    if request.levels is not None:
        responses |= _graded(responses, request.levels)

    def column(name: str) -> Column:
        return take(study.read_column(request, data, table_of[name], name), rows)

    roles = study.read_roles(request, data, table_of)
    vectors = {role: take(values, rows) for role, values in roles.items()}
    candidates = study.without_ids(request, data)
    names = [name for name in candidates if name in kept or name not in request.roles.values()]
    beside = {name: column(name) for name in kept if name in table_of and name not in names}
    keep = [name for name in kept if name not in beside]
    table = Table((len(rows), len(names)), tuple(names), None, [*map(column, names)].__getitem__)
    source = data.matrix and _matrix_rows(data.matrix, rows)
    windows = None
    analysed = np.arange(len(rows))
    if data.genotypes:
        every = Column(np.zeros(len(rows)))
        analysed = study.analysed_rows(
            every, beside, vectors, request.missing, np.ones(len(rows), bool)
        )
        genotypes = _genotype_rows(data.genotypes, rows)
        source = plink.filter_variants(genotypes, request.filters, analysed, keep)
        if window is not None and phenotypes.regions:
            source = _sorted(source, genotypes)
            assert source.variants is not None
            regions = [*map(phenotypes.regions.__getitem__, chosen)]
            columns_near = find_windows(source.variants, regions, window, phenotypes.path)
            windows = window_table(regions, columns_near)
    if request.inverse_normal:
        responses = {
            name: subjects.inverse_normal(name, y, analysed) for name, y in responses.items()
        }
        data.notes.append(subjects.INVERSE_NORMAL)
    return {
        "X": study.predictors(data, source, table, rows),
        "Y": _as_table(responses, len(rows)),
        "event": labels.event_label(request.event, responses.values()),
        "windows": windows,
        "keep": keep,
        "covariates": beside or None,
        "family": request.family or "auto",
        "missing": request.missing,
        **vectors,
        **subjects.read_kinship_option(request, data, rows),
    }


def _read_predictors(request: Request) -> Data:
    path = request.data[0]
    if not _is_table(request):
        # The responses are all in --pheno, and so are the columns that --drop names.
        return study.read_data(
            replace(request, target="", dialect=replace(request.dialect, drop=()))
        )
    if request.filters:
        raise ValueError(
            "--region, --mac, --extract, --exclude and --maf go with genotypes. Use --drop."
        )
    table = samples.from_table(open_table(path, None, request.dialect), None, request.dialect)
    candidates = [name for name in table.variables if name not in request.dialect.drop]
    return Data(path, len(table), table.keys, table, candidates=candidates)


def _is_table(request: Request) -> bool:
    path = request.data[0]
    is_matrix = is_genotype_file(path) or path.suffix.lower() == ".npy"
    return not is_matrix and first_words(path) != plink.RAW_HEADER


def _choose_window(window: Window, phenotypes: SampleSheet, data: Data) -> int | None:
    """The window in base pairs, or None if every response has all of X."""
    has_positions = bool(data.genotypes and data.genotypes.variants)
    if window == "all" or (window is None and not phenotypes.regions):
        return None
    if not phenotypes.regions:
        raise ValueError(
            f"--window needs the position of each response, and {phenotypes.path} has none. Pass a "
            "phenotype BED file, whose header starts with #chr, start and end, or leave it out."
        )
    if has_positions:
        return DEFAULT_WINDOW if window is None else window
    if window is not None:
        raise ValueError(
            f"--window needs the position of each variant, and {data.path} has none. Pass .bed, "
            "PGEN, VCF or BCF files as DATA, or leave it out."
        )
    warn(f"{data.path} has no positions, so every response is tested against all its columns.")
    return None


def _match_phenotypes(
    request: Request, phenotypes: SampleSheet, data: Data
) -> tuple[np.ndarray, SampleSheet]:
    """Find each sample of DATA among the phenotypes' rows, with -1 for one that is absent.

    Also return the columns that flags name, in the order of DATA. The rest are many, and are put in
    order only once the samples are known.
    """
    places = find_rows(phenotypes, data)
    if phenotypes.link is None:
        study.name_rows(data, phenotypes)
    named = {
        name: take(phenotypes.columns[name], places)
        for name in request.dialect.used
        if name in phenotypes.columns
    }
    # The other columns are only there to be suggested for a misspelt name.
    return places, replace(phenotypes, columns=phenotypes.columns | named)


def _offered_responses(phenotypes: SampleSheet, taken: set[str]) -> list[str]:
    is_pedigree = phenotypes.is_pedigree
    return [n for n in phenotypes.variables if n not in taken and not (is_pedigree and n == "SEX")]


def _choose_responses(
    request: Request,
    phenotypes: SampleSheet,
    offered: list[str],
    targets: Sequence[str],
    data: Data,
) -> list[str]:
    """Apply --target and --drop. The responses stay in the order of the file."""
    dropped = () if _is_table(request) else request.dialect.drop
    for name in dropped:
        phenotypes.require("--drop", name)
    free = set(offered).difference(dropped)
    for name in targets:
        phenotypes.require("--target", name)
        if name not in free:
            raise ValueError(
                f"--target names {name!r}, which is also an ID, a covariate or named by another "
                "flag. Give it one role. --covar-name chooses among the columns of --covar."
            )
    wanted = set(targets) or free
    chosen = [name for name in offered if name in wanted]
    if not chosen:
        raise ValueError(
            f"{phenotypes.path} has no response: each of its columns is an ID or a covariate, or "
            "is named by another flag. --covar-name chooses among the columns of --covar."
        )
    if both := [name for name in data.candidates if name in wanted]:
        raise ValueError(
            f"{listing(both, 4)} of {phenotypes.path} would be both a response and a column of "
            "DATA. Choose the responses with --target, and leave them out of DATA with --drop."
        )
    return chosen


def _job_rows(
    places: np.ndarray,
    columns: dict[str, Column],
    phenotypes: SampleSheet,
    data: Data,
    is_listed: np.ndarray,
) -> np.ndarray:
    """The listed rows of DATA whose samples have a value in any of the phenotypes' `columns`."""
    has_value = np.zeros(len(phenotypes), bool)
    for column in columns.values():
        has_value |= ~is_missing(column.values)
        if has_value.all():
            break
    rows = np.flatnonzero((places >= 0) & has_value[places] & is_listed)
    if not len(rows):
        raise ValueError(
            f"No sample has a phenotype: all the values of {phenotypes.path} are missing for the "
            f"samples of {data.path}. Pass another file as --pheno."
        )
    if n_lacking := int(is_listed.sum()) - len(rows):
        warn(
            f"Left out {count(n_lacking, 'sample')} with no phenotype in "
            f"{phenotypes.path}, which leaves {len(rows):,}."
        )
    return rows


def _read_statuses(request: Request, responses: dict[str, Column]) -> dict[str, Column]:
    """Recode the responses of 0, 1 and 2 as missing, control and case, as PLINK reads them.

    One without cases or without controls becomes constant, which `scan` reports.
    """
    coded = {
        name: values
        for name, (values, _) in responses.items()
        if values.dtype != object
        and 2 in values
        and np.isin(values[values == values], [0, 1, 2]).all()
    }
    if not coded:
        return {}
    which = f"{count(len(coded), 'response')} ({listing(coded, 4)})"
    if request.family not in (None, *plink.BINARY_FAMILIES):
        warn(
            f"Read 0, 1 and 2 as quantities under this family in {which}. To PLINK, 0 is missing, "
            '1 a control and 2 a case: for that, pass family="binomial".'
        )
        return {}
    warn(f"Read {which} as in PLINK: 1 is a control, 2 a case and 0 missing.")
    shift = request.event is None  # --event names a label as the file has it.
    return {name: Column(np.where(v == 0, np.nan, v - shift)) for name, v in coded.items()}


def _graded(responses: dict[str, Column], levels: Sequence[str]) -> dict[str, Column]:
    """Rank the responses whose values are all among the `levels`."""
    graded = {}
    for name, column in responses.items():
        response, unlisted = labels.ranked(column, levels)
        if not unlisted:
            graded[name] = response
    if not graded:
        raise ValueError("Every response holds a grade that --levels lacks. List all the grades.")
    if others := [name for name in responses if name not in graded]:
        warn(f"--levels does not apply to {listing(others, 4)}, whose grades are not all listed.")
    return graded


def _as_table(responses: dict[str, Column], n: int) -> Table:
    shape = n, len(responses)
    names = tuple(responses)
    columns = list(responses.values())
    if any(values.dtype == object or declared is not None for values, declared in columns):
        return Table(shape, names, None, columns.__getitem__)
    matrix = np.array([column.values for column in columns], float).T
    return Table(shape, names, matrix, lambda j: matrix[:, j])


def _matrix_rows(source: Source, rows: np.ndarray) -> Source:
    if len(rows) == source.shape[0]:
        return source
    shape = len(rows), source.shape[1]
    return replace(source, shape=shape, slab=lambda first, last: source.slab(first, last)[rows])


def _genotype_rows(genotypes: Genotypes, rows: np.ndarray) -> Genotypes:
    if len(rows) == len(genotypes.fam):
        return genotypes

    def read(columns: np.ndarray) -> np.ndarray:
        return genotypes.read(columns).T.take(rows, axis=1).T

    return replace(genotypes, fam=[genotypes.fam[i] for i in rows], read=read, packed=None)


def _sorted(source: Source, genotypes: Genotypes) -> Source:
    """Sort the variants that `source` has of the `genotypes`, so that windows are ranges."""
    assert source.variants is not None
    order = genome_order(source.variants)
    if order is None:
        return source
    warn("The variants are not in order of position, so they are sorted within chromosomes.")
    column_of = {name: j for j, name in enumerate(genotypes.names())}
    return genotype_source(genotypes, np.array([column_of[n] for n in source.names or ()])[order])
