"""The command line's readers of a cohort's files, for Python."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxpic.core.options import check_count
from jaxpic.inputs.genotypes import as_filesets, open_genotypes
from jaxpic.inputs.labelled import columns_of, is_pandas
from jaxpic.inputs.sources import GenotypeMatrix, source_of_rows
from jaxpic.inputs.tables import as_table
from jaxpic.inputs.types import TableLike
from jaxpic.readers import plink
from jaxpic.readers.dialect import Dialect
from jaxpic.readers.lists import as_sample_list, listed_rows
from jaxpic.readers.regions import Region, in_region, parse_region
from jaxpic.readers.samples import read_samples
from jaxpic.readers.windows import DEFAULT_WINDOW, find_windows, genome_order, window_table
from jaxpic.results.result import make_frame
from jaxpic.results.storage import FilePath


def read_genotypes(
    path: FilePath | Iterable[FilePath],
    *,
    region: str | None = None,
    samples: FilePath | Iterable[object] | None = None,
    min_mac: int = 0,
) -> GenotypeMatrix:
    """Open some samples and variants of a .bed, .pgen, VCF or BCF file, or of several.

    Args:
        region: A chromosome, or a stretch of one, as in "7:1000000-2000000" or "7:1-2Mb".
        samples: The IIDs to use, or a file that lists them as for PLINK's --keep. They stay in the
            order of the genotypes.
        min_mac: The least number of copies of a variant's minor allele, among those samples.

    Returns:
        A matrix that stays on disk. It serves as X in any method, as `kinship`, and as `ld`.

    >>> import bed_reader, jaxpic, numpy as np, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> places = {"chromosome": ["7"] * 3, "bp_position": [100, 200, 900]}
    >>> bed_reader.to_bed(f"{folder.name}/cohort.bed", np.ones((4, 3)), places)
    >>> jaxpic.read_genotypes(f"{folder.name}/cohort.bed", region="7:1-500")
    Genotypes of 4 samples at 2 variants
    >>> folder.cleanup()
    """
    if not (filesets := as_filesets(path)):
        raise TypeError(
            f"read_genotypes takes the path of a file, or a list of them, not {path!r}."
        )
    place = None if region is None else parse_region(region)
    min_mac = check_count("min_mac", min_mac, 0)
    genotypes = open_genotypes(filesets)
    identifiers = genotypes.identifiers
    rows = np.arange(len(identifiers))
    if samples is not None:
        rows = listed_rows(identifiers, as_sample_list(samples))
    columns = np.arange(len(genotypes.ids))
    if place:
        columns = np.flatnonzero(in_region(genotypes.variants, place, filesets[0]))
    if min_mac:
        counts, _ = plink.count_minor_alleles(GenotypeMatrix._of(genotypes)._source, columns, rows)
        if counts.max() < min_mac:
            raise ValueError(
                f"min_mac={min_mac} leaves no variant: the greatest minor allele count is "
                f"{counts.max():g}. Lower it."
            )
        columns = columns[counts >= min_mac]
    matrix = GenotypeMatrix._of(genotypes, columns if len(columns) < len(genotypes.ids) else None)
    if len(rows) == len(identifiers):
        return matrix
    return replace(
        matrix, _source=source_of_rows(matrix._source, rows), _samples=identifiers.take(rows)
    )


def read_phenotypes(path: FilePath, *, backend: str = "auto") -> tuple[Any, Any]:
    """Read a phenotype BED file, or a table of phenotypes or covariates with the samples' IDs.

    In PLINK's own files -9 is missing, and in a .fam file the phenotypes are PHENO1, PHENO2, ...
    Only a BED file is known to have a column per sample. Transpose the frame of another such file.

    Args:
        backend: "pandas", "polars" or "auto".

    Returns:
        Two frames. The first has a row per sample and a column per phenotype, with the IIDs as its
        index in pandas and as its first column in polars. The second is for `jaxpic.cis_windows`:
        each `response` of a BED file, with its `chromosome`, `start` and `end`. It is None for
        other files.

    >>> import jaxpic, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "genes.bed")
    ...     _ = path.write_text("#chr start end gene s1 s2 s3\\n7 149 150 ABC1 0.5 1.5 -1\\n")
    ...     Y, regions = jaxpic.read_phenotypes(path)
    >>> Y["ABC1"].to_dict(), regions["end"].tolist()
    ({'s1': 0.5, 's2': 1.5, 's3': -1.0}, [150])
    """
    file = Path(os.fspath(path)).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"{file} is not a file. Check the path.")
    sheet = read_samples(file, None, Dialect(), [], "PHENO")
    if sheet.key is None:
        raise ValueError(f"{file} does not name its samples. Give it a column IID.")
    columns: dict[str, Any] = {"IID": list(sheet.key.ids.iids)}
    for name in sheet.variables:
        column = sheet.columns[name]
        if sheet.is_plink:
            column = plink.without_missing_codes(name, column, sheet, ())
        columns[name] = column.values.tolist() if column.values.dtype == object else column.values
    values = make_frame(columns, backend)
    if is_pandas(values):
        values = values.set_index("IID")
    if not sheet.regions:
        return values, None
    fields = map(list, zip(*sheet.regions.values(), strict=True))
    regions = {"response": list(sheet.regions), **dict(zip(Region._fields, fields, strict=True))}
    return values, make_frame(regions, backend)


def cis_windows(
    genotypes: TableLike,
    regions: TableLike,
    *,
    distance: int = DEFAULT_WINDOW,
    backend: str = "auto",
) -> Any:
    """For each response, find the variants within `distance` base pairs of it.

    Args:
        genotypes: The X of the scan, or its path. It must be sorted within each chromosome.
        regions: A frame of `chromosome`, `start` and `end` as in a BED file, such as that of
            `jaxpic.read_phenotypes`. Any column `response` names the responses.
        backend: "pandas", "polars" or "auto".

    Returns:
        A frame for the `windows` of `jaxpic.scan`, whose result then has the responses' positions.
        Beside those it has each window's `first` column of X, and the one after its `last`.

    >>> import bed_reader, jaxpic, numpy as np, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> places = {"chromosome": ["7"] * 3, "bp_position": [100, 200, 900]}
    >>> bed_reader.to_bed(f"{folder.name}/cohort.bed", np.ones((4, 3)), places)
    >>> regions = {"chromosome": ["chr7"], "start": [149], "end": [150]}
    >>> windows = jaxpic.cis_windows(f"{folder.name}/cohort.bed", regions, distance=100)
    >>> windows["first"].tolist(), windows["last"].tolist()
    ([0], [2])
    >>> folder.cleanup()
    """
    distance = check_count("distance", distance, 0)
    source = as_table(genotypes).source
    if source is None or source.variants is None:
        raise ValueError(
            "The genotypes have no positions. Pass their file, or read_genotypes of it."
        )
    if genome_order(source.variants) is not None:
        raise ValueError(
            "The variants are not in order of position, so a window is no range of columns. "
            "Sort them, as with plink2 --sort-vars --make-pgen."
        )
    given = {str(title): np.asarray(own).tolist() for title, own in columns_of(regions).items()}
    if not given.keys() >= set(Region._fields):
        raise ValueError("regions must be a frame with the columns chromosome, start and end.")
    fields = zip(given["chromosome"], given["start"], given["end"], strict=True)
    places = [Region(str(chromosome), int(start), int(end)) for chromosome, start, end in fields]
    windows = find_windows(source.variants, places, distance, "regions")
    named = {"response": given["response"]} if "response" in given else {}
    return make_frame(named | window_table(places, windows), backend)
