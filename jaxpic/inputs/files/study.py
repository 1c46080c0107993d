"""The files of one analysis, as the arguments of a method."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, is_missing
from jaxpic.inputs.files.plink import case_status, read_phenotypes
from jaxpic.inputs.files.sheet import Dialect, Sheet, read_sheet
from jaxpic.inputs.genotypes import open_genotypes
from jaxpic.inputs.sources import Source, as_source, genotype_source
from jaxpic.inputs.tables import Table


@dataclass(frozen=True)
class Request:
    data: Path
    pheno: Path | None
    target: str | None
    roles: dict[str, str]  # the columns that hold weights, offset or blocks
    keep: list[str]
    family: Any  # None if the user named none
    missing: str
    dialect: Dialect


def read_study(request: Request) -> dict[str, Any]:
    """X, y, and the options that depend on the files."""
    for path in filter(None, (request.data, request.pheno)):
        if not path.is_file():
            nearby = [other.name for other in path.parent.glob("*")]
            hint = suggestion(path.name, nearby) or " Check the path."
            raise FileNotFoundError(f"{path} is not a file.{hint}")
    kind = request.data.suffix.lower()
    target = request.target or ("PHENO1" if kind == ".bed" else None)
    if target is None:
        raise ValueError("Name the response with --target.")
    sheet, source = _open(request, kind, target)
    vectors = {role: sheet.columns.get(name) for role, name in request.roles.items()}
    for role, name in request.roles.items():
        sheet.require(f"--{role}", name)
    y = sheet.take("--target", target)
    for name in set(request.roles.values()) - set(request.keep):
        sheet.columns.pop(name, None)
    options = {"family": request.family or "gaussian", "missing": request.missing}
    columns = sheet.columns
    if source is not None:
        columns = {name: columns[name] for name in request.keep if name in columns}
        if (unused := [name for name in sheet.columns if name not in columns]) and request.pheno:
            warn(f"Not using {', '.join(unused[:8])} of {sheet.path}. Name covariates with --keep.")
    if kind == ".bed":
        if request.family in (None, "binomial", "probit", "cloglog") and (cases := case_status(y)):
            y, options["family"] = cases, request.family or "binomial"
        y = _without_incomplete(y, columns, request.missing)
        options["missing"] = "mean"
    names, n = list(columns), len(y.values)
    X = Table((n, len(names)), tuple(names), None, lambda j: columns[names[j]])
    return {
        "X": X.after(source) if source else X,
        "y": y,
        "keep": request.keep,
        **vectors,
        **options,
    }


def _open(request: Request, kind: str, target: str) -> tuple[Sheet, Source | None]:
    data, pheno = request.data, request.pheno
    if kind == ".bed":
        bed = open_genotypes([data])
        pheno = pheno or data.with_suffix(".fam")
        return read_phenotypes(bed, pheno, target, request.dialect), genotype_source(bed)
    if kind != ".npy":
        if pheno:
            raise ValueError("--pheno goes with .npy and .bed. A table holds its own response.")
        return read_sheet(data, target, request.dialect), None
    if pheno is None:
        raise ValueError("An .npy file holds X alone. Pass a table with the response as --pheno.")
    try:
        source = as_source(np.load(data, mmap_mode="r"))
    except (ValueError, EOFError) as error:
        raise ValueError(f"{data} is not a whole .npy file of numbers. Save it again.") from error
    if source is None:
        raise ValueError(f"{data} is not a matrix. Save an array of n rows and p columns.")
    sheet = read_sheet(pheno, target, request.dialect)
    if (rows := len(sheet.columns[target].values)) != source.shape[0]:
        raise ValueError(
            f"{data} has {source.shape[0]:,} rows but {pheno} has {rows:,}. They are matched by "
            "position, so give one row for each."
        )
    return sheet, source


def _without_incomplete(y: Column, covariates: dict[str, Column], missing: str) -> Column:
    """Genotypes take their mean whatever `missing` says, so covariates follow it here."""
    values = y.values if y.values.dtype == object else y.values.astype(float)
    for name, column in covariates.items() if missing != "mean" else ():
        gaps = is_missing(column.values) & ~is_missing(y.values)
        if gaps.any() and missing == "raise":
            raise ValueError(
                f"The covariate {name!r} is missing for {gaps.sum():,} samples. "
                'Pass missing="drop" or missing="mean".'
            )
        values = np.where(gaps, np.nan, values)
    return y._replace(values=values)
