"""Phenotypes for a PLINK .bed file, in its samples' order and by its conventions."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import Column, is_missing, label
from jaxpic.inputs.files.delimited import read_text
from jaxpic.inputs.files.sheet import Dialect, Sheet, read_sheet

_FAMILY, _SAMPLE = ("FID", "#FID", "fid"), ("IID", "#IID", "iid", "ID", "id", "sample")


def read_phenotypes(bed: Any, path: Path, target: str, dialect: Dialect) -> Sheet:
    """A sample without a row gets missing values. So does every -9."""
    header, known = None, {iid for _, iid in bed.samples}
    if path.suffix == ".fam":
        header = ["FID", "IID", "FATHER", "MOTHER", "SEX", "PHENO1"]
    elif path.suffix != ".parquet":
        first = read_text(path, dialect.encoding).lstrip().partition("\n")[0].split()
        if len(first) > 2 and first[1] in known:
            header = ["FID", "IID", *(f"PHENO{k + 1}" for k in range(len(first) - 2))]
    sheet = read_sheet(path, target, dialect, {*_FAMILY, *_SAMPLE}, header)
    ids = [
        next((name for name in names if name in sheet.columns), None)
        for names in (_FAMILY, _SAMPLE)
    ]
    if ids[1] is None:
        raise ValueError(f"{path} has no IID column, so its rows cannot be matched. Add one.")
    theirs = list(
        zip(*(map(label, sheet.columns.pop(name).values) for name in ids if name), strict=True)
    )
    ours = list(
        zip(
            *(part for part, name in zip(zip(*bed.samples, strict=True), ids, strict=True) if name),
            strict=True,
        )
    )
    for keys, where in (theirs, path), (ours, "the .fam file"):
        for key, times in Counter(keys).most_common(1):
            if times > 1:
                raise ValueError(
                    f"Sample {' '.join(key)!r} is in {where} {times} times. Make IDs unique."
                )
    places = {key: i for i, key in enumerate(theirs)}
    rows = np.array([places.get(key, -1) for key in ours])
    if (rows < 0).all():
        raise ValueError(
            f"No sample of {path}, such as {' '.join(theirs[0])!r}, is in the .fam file, which has "
            f"{' '.join(ours[0])!r}. Make the IDs agree."
        )
    if (matched := int((rows >= 0).sum())) < max(len(ours), len(theirs)):
        warn(
            f"Matched {matched:,} samples, of {len(ours):,} in .fam and {len(theirs):,} in {path}."
        )
    for name, (values, declared) in sheet.columns.items():
        codes = ["-9", "-9.0", *["0", "0.0"] * (name == "SEX" and path.suffix == ".fam")]
        absent = (rows < 0) | np.isin(values[rows].astype(str), codes)
        gap = np.array(None) if values.dtype == object else np.nan
        sheet.columns[name] = Column(np.where(absent, gap, values[rows]), declared)
    return sheet


def case_status(y: Column) -> Column | None:
    """As 0 for a control and 1 for a case, if y is coded 1 and 2 with 0 for missing, or 0 and 1."""
    codes = set(y.values[~is_missing(y.values)].tolist())
    if codes == {0, 1}:
        warn("The phenotype has only 0 and 1, so 1 is read as a case, not as PLINK's control.")
        return y
    if codes and codes <= {0, 1, 2}:
        return Column(np.where(y.values == 0, np.nan, y.values - 1))
    return None
