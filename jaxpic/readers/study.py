"""Combining the files of one analysis into the arguments of a method."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxpic.core.families.glm import Family
from jaxpic.inputs.arrays import listing
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, is_missing
from jaxpic.inputs.design import MISSING_REMEDY
from jaxpic.inputs.genotypes import (
    companions,
    is_genotype_file,
    open_genotypes,
)
from jaxpic.inputs.sources import Source, as_source, genotype_source
from jaxpic.inputs.tables import Table, as_table, join
from jaxpic.readers import labels, plink, samples, subjects
from jaxpic.readers.covariates import locate_columns
from jaxpic.readers.formats import first_words
from jaxpic.readers.matching import Data, by_position, in_order
from jaxpic.readers.request import GROUPING_ROLES, Request, require_files
from jaxpic.readers.samples import SampleSheet
from jaxpic.readers.sheet import open_table, read_sheet


def read_study(request: Request) -> dict[str, Any]:
    """Read the files, and return X, y and the options that depend on them, by keyword."""
    require_files(request)
    first = request.data[0]
    if is_genotype_file(first) and not companions(first) and not request.pheno:
        raise ValueError(f"{first} holds no phenotypes. Pass a file with them as --pheno.")
    data = read_data(request)
    phenotypes = _read_pheno(request, data) if request.pheno else data.table
    assert phenotypes is not None
    target = request.target or _default_target(phenotypes)
    phenotypes.require("--target", target)
    table_of, covariates = locate_columns(request, data, phenotypes, target)

    def column(name: str) -> Column:
        return read_column(request, data, table_of[name], name)

    y, family = _response(request, data, phenotypes, target, column(target))
    if request.levels is not None:
        y, unlisted = labels.ranked(y, request.levels)
        if unlisted:
            raise ValueError(
                f"The response holds {listing(unlisted)}, which --levels lacks. Add it."
            )
    vectors = read_roles(request, data, table_of)
    kept = list(dict.fromkeys([*request.keep, *covariates]))
    taken = {target, *(set(request.roles.values()) - set(kept))}
    names = [
        name
        for name in dict.fromkeys([*without_ids(request, data), *kept])
        if name in table_of and name not in taken
    ]
    columns = [column(name) for name in names]
    used = {*taken, *names, *data.id_columns}
    unused = [name for name in phenotypes.variables if name not in used]
    if unused and request.pheno and request.pheno not in request.covar:
        warn(f"Not using {listing(unused, 8)} of {request.pheno}. Name covariates with --keep.")
    source = data.matrix
    missing = request.missing
    is_listed = subjects.choose_samples(request, data)
    rows = np.flatnonzero(is_listed)
    if data.genotypes:
        beside = dict(zip(names, columns, strict=True))
        rows = analysed_rows(y, beside, vectors, request.missing, is_listed)
        source = plink.filter_variants(data.genotypes, request.filters, rows, kept)
        whole = genotype_source(data.genotypes) if any("#" in name for name in kept) else source
        kept = [whole.current_name(name) for name in kept]
        if missing == "raise":  # As in PLINK, a sample without a phenotype is dropped.
            missing = "drop"
    if request.inverse_normal:
        y = subjects.inverse_normal(target, y, rows)
        data.notes.append(subjects.INVERSE_NORMAL)
    status = vectors.pop("status", None)
    start = [vectors.pop("start")] if "start" in vectors else []
    table = Table((data.n, len(names)), tuple(names), None, columns.__getitem__)
    X = predictors(data, source, table, np.arange(data.n))
    from_covar = tuple(name for name in covariates if name not in request.keep)
    return {
        "X": X._replace(matched=is_listed, covariates=from_covar),
        "y": y if status is None else (*start, y, status),
        "event": labels.event_label(request.event, [status or y]),
        "keep": kept,
        "family": family,
        "missing": missing,
        **vectors,
        **subjects.read_kinship_option(request, data, np.arange(data.n)),
    }


def predictors(data: Data, source: Source | None, columns: Table, rows: np.ndarray) -> Table:
    """Return X, which is any `source` and then the `columns`. It has these `rows` of DATA."""
    X = columns
    if source:
        X = join(as_table(source), columns) if columns.names else as_table(source)
    samples = subjects.identifiers(data)
    return X._replace(
        notes=(*X.notes, *dict.fromkeys(data.notes)),
        samples=samples and samples.take(rows),
        matched=np.ones(len(rows), bool),
    )


def without_ids(request: Request, data: Data) -> list[str]:
    """The candidates among the columns of DATA, less those by which its rows were matched."""
    ids = [name for name in data.candidates if name in data.id_columns.difference(request.keep)]
    if ids and data.table:
        warn(f"Left out {', '.join(ids)} of {data.table.path}, as IDs.")
    return [name for name in data.candidates if name not in ids]


def read_column(request: Request, data: Data, table: SampleSheet, name: str) -> Column:
    """A column with PLINK's codes read as missing where they apply, and as labels if so asked."""
    dialect = request.dialect
    column = table.columns[name]
    if name in dialect.as_text and name not in dialect.categorical:
        column = labels.as_values(name, column, dialect.decimal)
    column = _without_codes(request, data, table, name, column)
    if name in dialect.categorical:
        column = Column(column.values.astype(object), [])
    if name in request.baselines:
        column = labels.with_baseline(name, column, request.baselines[name])
    return column


def read_roles(request: Request, data: Data, table_of: dict[str, SampleSheet]) -> dict[str, Column]:
    """Return the columns of --weights, --blocks and the like, by their roles."""
    vectors = {}
    for role, name in request.roles.items():
        table = table_of[name]
        if role in GROUPING_ROLES and name not in request.dialect.categorical:
            column = _without_codes(request, data, table, name, table.columns[name])
            vectors[role] = labels.as_groups(name, column)
        else:
            vectors[role] = read_column(request, data, table, name)
    return vectors


def _without_codes(
    request: Request, data: Data, table: SampleSheet, name: str, column: Column
) -> Column:
    if name in table.id_columns or table.is_transposed:
        return column
    if table.is_plink:
        return plink.without_missing_codes(name, column, table, request.dialect.labels_of(name))
    if data.genotypes or "IID" in table.id_columns:
        plink.note_unread_codes(name, column, table.path)
    return column


def read_data(request: Request) -> Data:
    """Open DATA, whatever its format."""
    path = request.data[0]
    dialect = request.dialect
    if is_genotype_file(path):
        genotypes = open_genotypes(request.data)
        listed = genotypes.sample_file or path
        dialect = replace(dialect, drop=()) if request.pheno else dialect
        if genotypes.header:
            table = samples.plink_sheet(listed, [*genotypes.header], genotypes.fam, dialect)
        else:
            table = samples.fam_sheet(listed, genotypes.fam, dialect)
        return Data(listed, len(table), table.keys[:1], table, genotypes)
    if first_words(path) == plink.RAW_HEADER:
        named = {request.target, *request.roles.values(), *dialect.categorical, *dialect.drop}
        genotypes, table = plink.read_raw(path, dialect, set(filter(None, named)))
        added = [name for name in table.variables if name not in plink.RAW_HEADER]
        return Data(path, len(table), table.keys[:1], table, genotypes, candidates=added)
    if request.filters:
        raise ValueError(
            "--region, --mac, --extract, --exclude and --maf go with .bed, .pgen, VCF, BCF and "
            ".raw. Use --drop."
        )
    if request.target is None:
        raise ValueError("Name the response with --target.")
    if path.suffix.lower() == ".npy":
        if request.pheno is None:
            raise ValueError(
                "An .npy file holds X alone. Pass a table with the response as --pheno."
            )
        matrix = _open_npy(path)
        return Data(path, matrix.shape[0], matrix=matrix)
    if request.pheno:
        raise ValueError(
            "--pheno goes with .npy and with .bed, .pgen, VCF, BCF and .raw files. A table such as "
            f"{path} holds its own response, and has a row per sample. Add the response to it, "
            "and transpose it first if it has a row per variant."
        )
    table = _read_table(request, path)
    names = list(table.columns)
    if table.key and (table.is_plink or table.key.is_distinct):
        wanted = {*table.variables, *request.keep}
        if left := [name for name in names if name not in wanted]:
            warn(f"Left out {', '.join(left)} of {path}, as IDs.")
        names = [name for name in names if name in wanted]
    names = [name for name in names if name not in dialect.drop]
    return Data(path, len(table), table.keys, table, candidates=names)


def _open_npy(path: Path) -> Source:
    try:
        source = as_source(np.load(path, mmap_mode="r"))
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers. Save it again.") from error
    if source is None:
        raise ValueError(f"{path} is not a matrix. Save an array of n rows and p columns.")
    return source


def _read_table(request: Request, path: Path) -> SampleSheet:
    """Read a table in an analysis without genotypes.

    Its IDs are kept if it has PLINK's layout, or if another file needs them for matching.
    """
    words = first_words(path)
    target = request.target or ""
    has_no_header = path == request.pheno and re.fullmatch(r"PHENO\d+", target)
    if words[:1] == ["IID"] or words[:2] == ["FID", "IID"] or has_no_header:
        return samples.read_samples(path, target, request.dialect, [], "PHENO")
    if request.covar or request.samples or request.kinship not in (None, "auto"):
        table = open_table(path, target, request.dialect)
        return samples.from_table(table, target, request.dialect)
    return SampleSheet(path, read_sheet(path, target, request.dialect).columns)


def _read_pheno(request: Request, data: Data) -> SampleSheet:
    assert request.pheno is not None
    if data.genotypes:
        dialect = request.dialect
        dialect = dialect if data.genotypes.sample_file else replace(dialect, drop=())
        table = samples.read_samples(request.pheno, request.target, dialect, data.keys, "PHENO")
        return in_order(table, data)
    table = _read_table(request, request.pheno)
    by_position(table, data)
    name_rows(data, table)
    return table


def name_rows(data: Data, phenotypes: SampleSheet) -> None:
    """Let the IDs of the phenotypes, which were paired by position, stand for those of DATA."""
    if phenotypes.key or not data.keys:
        data.path = phenotypes.path
        data.keys = phenotypes.keys


def _default_target(phenotypes: SampleSheet) -> str:
    names = [name for name in phenotypes.variables if name != "SEX"]
    for name in "PHENO1", "PHENOTYPE", *(names if len(names) == 1 else ()):
        if name in names:
            return name
    raise ValueError(
        f"Name the response with --target. Besides IDs, {phenotypes.path} has "
        f"{listing(phenotypes.variables, 8) or 'no columns'}."
    )


def _response(
    request: Request, data: Data, phenotypes: SampleSheet, target: str, y: Column
) -> tuple[Column, str | Family]:
    """Return y and the family, reading cases and controls by PLINK's rules where they apply."""
    family = request.family
    if phenotypes.is_transposed or not (data.genotypes or phenotypes.is_plink):
        return y, family or "gaussian"
    values = set(y.values[~is_missing(y.values)].tolist())
    if not values or (phenotypes.is_plink and values == {0}):
        remedy = "Name another with --target" if request.pheno else "Pass a file as --pheno"
        raise ValueError(
            f"No sample has a phenotype: {target} of {phenotypes.path} is missing for all "
            f"{data.n:,}. {remedy}."
        )
    if not phenotypes.is_plink:
        if family is None and values == {0, 1, 2}:
            warn(
                f"{target} has only 0, 1 and 2, which are read as quantities, because "
                f"{phenotypes.path} is not laid out as PLINK's are. If 0 is missing, write NA."
            )
        return y, family or ("binomial" if values in ({0, 1}, {1, 2}) else "gaussian")
    if family is None and not data.genotypes and not {0, 2} <= values:
        family = "gaussian"  # There is no missing code to read, so the usual default holds.
    is_binary = None if family is None else family in plink.BINARY_FAMILIES
    y, has_cases = plink.read_status(target, y, is_binary)
    if has_cases and request.event is None:  # --event names a label as the file has it.
        y = Column(y.values - np.nanmin(y.values))
    return y, family or ("binomial" if has_cases else "gaussian")


def analysed_rows(
    y: Column,
    covariates: dict[str, Column],
    vectors: dict[str, Column],
    missing: str,
    is_listed: np.ndarray,
) -> np.ndarray:
    """The rows that a fit to genotypes will use. --maf needs them before the fit starts.

    Under missing="raise", a missing covariate is an error only if the sample has a phenotype.
    """
    dropped = np.any([is_missing(column.values) for column in (y, *vectors.values())], axis=0)
    dropped |= ~is_listed
    for name, column in covariates.items() if missing != "mean" else ():
        gaps = is_missing(column.values) & ~is_missing(y.values) & is_listed
        if gaps.any() and missing == "raise":
            raise ValueError(
                f"The covariate {name!r} is missing for {gaps.sum():,} samples. {MISSING_REMEDY}"
            )
        dropped |= gaps
    if "weights" in vectors:
        dropped |= vectors["weights"].values == 0
    if dropped.all():
        raise ValueError(
            "No sample has both a phenotype and all its covariates. Leave out the covariates with "
            'the most missing values, or pass missing="mean".'
        )
    return np.flatnonzero(~dropped)
