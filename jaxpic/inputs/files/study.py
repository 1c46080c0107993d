"""Combining the files of one analysis into the arguments of a method."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs.arrays import listing
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, Ranked, encode, is_missing
from jaxpic.inputs.design import MISSING_REMEDY
from jaxpic.inputs.files import plink, samples
from jaxpic.inputs.files.formats import first_words, table_format
from jaxpic.inputs.files.samples import SampleSheet
from jaxpic.inputs.files.sheet import Dialect, Sheet, read_sheet
from jaxpic.inputs.genotypes import (
    Genotypes,
    Sample,
    companions,
    is_genotype_file,
    open_genotypes,
    refuse_other_genotypes,
)
from jaxpic.inputs.sources import Source, as_source, genotype_source
from jaxpic.inputs.tables import Table, as_table, join


@dataclass(frozen=True)
class Request:
    """The flags of `jaxpic select` that concern its input. Most fields are named after one."""

    data: Sequence[Path]  # several only if they are files of genotypes
    pheno: Path | None = None
    target: str | None = None
    roles: dict[str, str] = field(default_factory=dict)  # such as weights or status -> its column
    keep: Sequence[str] = ()
    family: Any = None  # None if the user named none
    missing: str = "raise"
    dialect: Dialect = field(default_factory=Dialect)
    covar: Sequence[Path] = ()
    covar_name: Sequence[str] = ()
    filters: plink.Filters = field(default_factory=plink.Filters)
    event: str | None = None
    levels: Sequence[str] | None = None  # the grades of an ordinal response, in order

    @property
    def files(self) -> list[Path]:
        """All the input files that the user named."""
        lists = *self.filters.extract, *self.filters.exclude
        return [*self.data, *filter(None, [self.pheno]), *self.covar, *lists]


@dataclass
class Data:
    """The content of the main file, which the command line calls DATA."""

    path: Path  # of the file that lists the samples
    n: int
    ids: list[Sample] | None = None
    table: SampleSheet | None = None  # its columns; of genotypes, those that describe the samples
    genotypes: Genotypes | None = None
    matrix: Source | None = None
    candidates: Sequence[str] = ()  # among the columns of `table`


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
    y = y if request.levels is None else _graded(y, request.levels)
    options = {"family": family, "missing": request.missing}
    vectors = {role: column(name) for role, name in request.roles.items()}
    kept = list(dict.fromkeys([*request.keep, *covariates]))
    taken = {target, *(set(request.roles.values()) - set(kept))}
    names = [
        name
        for name in dict.fromkeys([*data.candidates, *kept])
        if name in table_of and name not in taken
    ]
    columns = [*map(column, names)]
    used = {*taken, *names}
    unused = [name for name in phenotypes.variables if name not in used]
    if unused and request.pheno and request.pheno not in request.covar:
        warn(f"Not using {listing(unused, 8)} of {request.pheno}. Name covariates with --keep.")
    source = data.matrix
    if data.genotypes:
        rows = analysed_rows(y, dict(zip(names, columns, strict=True)), vectors, request.missing)
        source = plink.filter_variants(data.genotypes, request.filters, rows, kept)
        whole = genotype_source(data.genotypes) if any("#" in name for name in kept) else source
        kept = [*map(whole.current_name, kept)]
        if request.missing == "raise":  # As in PLINK, a sample without a phenotype is dropped.
            options["missing"] = "drop"
    X = Table((data.n, len(names)), tuple(names), None, columns.__getitem__)
    if source:
        X = join(as_table(source), X) if names else as_table(source)
    response = (y, vectors.pop("status")) if "status" in vectors else y
    return {"X": X, "y": response, "keep": kept, **vectors, **options}


def read_column(request: Request, data: Data, table: SampleSheet, name: str) -> Column:
    """A column with PLINK's codes read as missing where they apply, and as labels if so asked."""
    found = table.columns[name]
    if has_plink_codes(data, table) and name not in table.id_columns:
        found = plink.without_missing_codes(name, found, table.path, table.is_pedigree)
    return Column(found.values.astype(object), []) if name in request.dialect.categorical else found


def has_plink_codes(data: Data, table: SampleSheet) -> bool:
    """Whether PLINK's codes for missing values, cases and controls apply to `table`."""
    return bool(data.genotypes or table.is_plink) and not table.is_transposed


def require_files(request: Request) -> None:
    """Refuse a file that is absent, and a flag that none of the files can honour."""
    for path in request.data:
        refuse_other_genotypes(path)
    for path in request.files:
        if not path.is_file():
            nearby = [other.name for other in path.parent.glob("*")]
            hint = suggestion(path.name, nearby) or " Check the path."
            raise FileNotFoundError(f"{path} is not a file.{hint}")
    if len(request.data) > 1 and not all(map(is_genotype_file, request.data)):
        raise ValueError(
            "Only .bed files, or .pgen, VCF and BCF files, can be joined. Name one file as DATA."
        )
    tables = [p for p in request.files if not is_genotype_file(p) and p.suffix.lower() != ".npy"]
    if request.dialect.sheet is not None and "workbook" not in map(table_format, tables):
        raise ValueError("--sheet goes with a workbook, and none is named. Leave it out.")
    if request.covar_name and not request.covar:
        raise ValueError("--covar-name chooses columns of --covar. For other columns, use --keep.")


def read_data(request: Request) -> Data:
    """Open DATA, whatever its format."""
    path, dialect = request.data[0], request.dialect
    if is_genotype_file(path):
        genotypes = open_genotypes(request.data)
        listed = genotypes.sample_file or path
        dialect = replace(dialect, drop=()) if request.pheno else dialect
        if genotypes.header:
            table = samples.sample_sheet(listed, [*genotypes.header], genotypes.fam, dialect)
        else:
            table = samples.fam_sheet(listed, genotypes.fam, dialect)
        return Data(listed, len(table), table.ids, table, genotypes)
    if first_words(path) == plink.RAW_HEADER:
        named = {request.target, *request.roles.values(), *dialect.categorical, *dialect.drop}
        genotypes, table = plink.read_raw(path, dialect, set(filter(None, named)))
        added = [name for name in table.variables if name not in plink.RAW_HEADER]
        return Data(path, len(table), table.ids, table, genotypes, candidates=added)
    if request.filters:
        raise ValueError(
            "--extract, --exclude and --maf go with .bed, .pgen, VCF, BCF and .raw. Use --drop."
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
        raise ValueError("--pheno goes with .npy and genotypes. A table holds its own response.")
    table = _read_table(request, path)
    names = list(table.columns)
    if table.ids and (table.is_plink or len(set(table.ids)) == len(table)):
        wanted = {*table.variables, *request.keep}
        if left := [name for name in names if name not in wanted]:
            warn(f"Left out {', '.join(left)} of {path}, as IDs.")
        names = [name for name in names if name in wanted]
    return Data(path, len(table), table.ids, table, candidates=names)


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

    Its IDs are kept if it has PLINK's layout, or if --covar needs them for matching.
    """
    words, target = first_words(path), request.target or ""
    has_no_header = path == request.pheno and re.fullmatch(r"PHENO\d+", target)
    if words[:1] == ["IID"] or words[:2] == ["FID", "IID"] or has_no_header:
        return samples.read_samples(path, target, request.dialect, [], "PHENO")
    if request.covar:
        return samples.read_any_table(path, target, request.dialect)
    return SampleSheet(path, read_sheet(path, target, request.dialect).columns)


def _read_pheno(request: Request, data: Data) -> SampleSheet:
    assert request.pheno is not None
    if data.genotypes:
        dialect = request.dialect
        dialect = dialect if data.genotypes.sample_file else replace(dialect, drop=())
        table = samples.read_samples(
            request.pheno, request.target, dialect, data.ids or [], "PHENO"
        )
        return in_order(table, data)
    table = _read_table(request, request.pheno)
    samples.match_rows(table, None, data.n, data.path)
    data.path, data.ids = request.pheno, table.ids  # It names the rows of the .npy file.
    return table


def in_order(table: SampleSheet, data: Data) -> SampleSheet:
    """Put the rows of `table` in the order of the samples of `data`."""
    path = table.path
    if data.genotypes and table.ids is None and table.has_header:
        raise ValueError(f"{path} has no IID column, so its rows cannot be matched. Add one.")
    if data.genotypes and data.ids and table.ids and len(data.ids[0]) < len(table.ids[0]):
        # PLINK names the samples of a VCF file by joining their two IDs.
        known, joined = set(data.ids), [("_".join(sample),) for sample in table.ids]
        if known.isdisjoint(sample[1:] for sample in table.ids) and not known.isdisjoint(joined):
            warn(f"The samples of {data.path} are matched to those of {path} as FID_IID.")
            table = replace(table, ids=[*joined])
    matched = samples.match_rows(table, data.ids, data.n, data.path)
    if table.ids is None or data.ids is None:
        lacking = "it has" if table.ids is None else f"{data.path} has"
        warn(f"The rows of {path} are matched by position, because {lacking} no IDs.")
    return matched


def _default_target(phenotypes: SampleSheet) -> str:
    names = [name for name in phenotypes.variables if name != "SEX"]
    for name in "PHENO1", "PHENOTYPE", *(names if len(names) == 1 else ()):
        if name in names:
            return name
    raise ValueError(
        f"Name the response with --target. Besides IDs, {phenotypes.path} has "
        f"{listing(phenotypes.variables, 8) or 'no columns'}."
    )


def locate_columns(
    request: Request, data: Data, phenotypes: SampleSheet, target: str
) -> tuple[dict[str, SampleSheet], list[str]]:
    """Return the table in which each column's name is found, and the covariates' names."""
    offered: dict[str, SampleSheet] = {}
    for path in request.covar:
        dialect = replace(request.dialect, drop=())
        table = in_order(samples.read_samples(path, None, dialect, data.ids or [], "COVAR"), data)
        for name in table.variables:
            if name in offered or (name in data.candidates and path != data.path):
                other = offered[name].path if name in offered else data.path
                if not request.covar_name or name in request.covar_name:
                    raise ValueError(
                        f"{other} and {path} both have a column {name!r}. Rename one, or choose "
                        "the covariates with --covar-name. A column of IDs is named IID or ID."
                    )
            elif not table.has_header and np.all(table.columns[name].values == 1):
                warn(f"Left out {name} of {path}, a column of ones. An intercept is always fitted.")
                continue
            offered[name] = table
    chosen = _choose_covariates(request, offered, target)
    tables = [*filter(None, [data.table]), phenotypes]
    table_of = offered | {name: table for table in tables for name in table.columns}
    table_of |= {name: offered[name] for name in chosen}
    everything = Sheet(phenotypes.path, {n: t.columns[n] for n, t in table_of.items()})
    for role, name in request.roles.items():
        everything.require(f"--{role}", name)
    for name in request.dialect.categorical:
        everything.require("--categorical", name)
    return table_of, chosen


def _choose_covariates(request: Request, offered: dict[str, SampleSheet], target: str) -> list[str]:
    """Apply --covar-name, which as in PLINK takes lists with commas and ranges like PC1-PC10."""
    names, chosen = list(offered), []
    if not request.covar_name:
        chosen = [name for name in names if name not in (target, *request.roles.values())]
        if request.covar and not chosen:
            raise ValueError(f"{request.covar[0]} has no covariates. Check the file.")
    for entry in request.covar_name:
        for item in [entry] if entry in offered else filter(None, entry.split(",")):
            first, _, last = item.partition("-")
            if item in offered:
                chosen.append(item)
            elif first in offered and last in offered and names.index(first) < names.index(last):
                chosen += names[names.index(first) : names.index(last) + 1]
            else:
                hint = suggestion(item, names) or f" There are {listing(names, 8)}."
                raise ValueError(f"--covar-name names {item!r}, which is not in --covar.{hint}")
    if target in chosen:
        raise ValueError(f"{target!r} is the response. Leave it out of --covar-name.")
    return chosen


def _response(
    request: Request, data: Data, phenotypes: SampleSheet, target: str, y: Column
) -> tuple[Column, Any]:
    """Return y and the family, reading cases and controls by PLINK's rules where they apply."""
    family = request.family
    if not has_plink_codes(data, phenotypes):
        return y, family or "gaussian"
    if not set(y.values[~is_missing(y.values)].tolist()) - {0}:
        remedy = "Name another with --target" if request.pheno else "Pass a file as --pheno"
        raise ValueError(
            f"No sample has a phenotype: {target} of {phenotypes.path} is missing for all "
            f"{data.n:,}. {remedy}."
        )
    if family is None and not data.genotypes and not np.isin([0, 2], y.values).all():
        family = "gaussian"  # There is no missing code to read, so the usual default holds.
    is_binary = None if family is None else family in ("binomial", "probit", "cloglog")
    y, has_cases = plink.read_status(target, y, is_binary)
    if has_cases and request.event is None:  # --event names a label as the file has it.
        y = Column(y.values - np.nanmin(y.values))
    return y, family or ("binomial" if has_cases else "gaussian")


def _graded(y: Column, levels: Sequence[str]) -> Column:
    if len(set(levels)) < len(levels):
        raise ValueError("--levels lists a grade twice. List each once.")
    if unknown := [name for name in encode(y)[1] if name not in levels]:
        raise ValueError(f"The response holds {listing(unknown)}, which --levels lacks. Add it.")
    return Column(y.values, Ranked(levels))


def analysed_rows(
    y: Column, covariates: dict[str, Column], vectors: dict[str, Column], missing: str
) -> np.ndarray:
    """The rows that a fit to genotypes will use. --maf needs them before the fit starts.

    Under missing="raise", a missing covariate is an error only if the sample has a phenotype.
    """
    dropped = np.any([is_missing(column.values) for column in (y, *vectors.values())], axis=0)
    for name, column in covariates.items() if missing != "mean" else ():
        gaps = is_missing(column.values) & ~is_missing(y.values)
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
