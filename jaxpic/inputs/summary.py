"""Summary statistics, from z-scores or from a table with the headers of any of the usual tools."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from jaxpic.inputs.arrays import as_array, as_numbers, listing
from jaxpic.inputs.columns import as_name, label
from jaxpic.inputs.labelled import columns_of, is_default_index, row_index
from jaxpic.inputs.types import TableLike, Vector
from jaxpic.inputs.variants import Variants

# The titles that each role goes by, in lower case and without signs. The first that a table has
# counts: BOLT-LMM's GENPOS, beside its BP, is in Morgans, and PLINK 2's A1 may be REF or ALT.
_TITLES = {
    "name": "rsid snp id markername markerid snpid rs variantid variant marker variable name",
    "chromosome": "chromosome chrom chr",
    "position": "basepairlocation position pos bp ps genpos",
    "effect allele": "effectallele countedallele ea a1 allele1 alt",
    "other allele": "otherallele noneffectallele nea omitted ax a2 allele0 allele2",
    "reference": "ref",
    "alternative": "alt",
    "z": "z zscore zstat tstat stat",
    "estimate": "beta b effect estimate logor",
    "ratio": "oddsratio or hazardratio",
    "error": "standarderror se stderr logorse sebeta",
    "variance": "varbeta",
    "log pvalue": "neglog10pvalue log10p neglog10p",
    "pvalue": "pvalue p pval",
    "size": "n obsct nmiss weight samplesize",
    "frequency": "effectallelefrequency eaf a1freq af1 freq1 freq af",
    "test": "test",
}
# SAIGE's effect allele is its second. Its Tstat is a score, and no z.
_OF_SAIGE = {
    "effect allele": "allele2",
    "other allele": "allele1",
    "frequency": "afallele2",
    "z": "",
}
_MARKS_OF_SAIGE = {"afallele2", "acallele2", "tstat"}
_MARKS_OF_METAL = {"markername", "direction", "stderr", "freq1"}
_ABSENT = {"", "NA", "NAN", "#NA", ".", "NONE", "<NA>"}


@dataclass(frozen=True)
class Statistics:
    """What a study says of each variant. A value that it does not give is NaN."""

    where: str  # what messages call the table
    z: np.ndarray
    errors: np.ndarray  # of the estimates per effect allele
    sizes: np.ndarray  # the samples in which each was tested
    frequencies: np.ndarray  # of the effect allele
    names: tuple[str, ...] | None = None
    variants: Variants | None = None  # An unknown position is 0, and an unknown allele is empty.

    def __len__(self) -> int:
        return len(self.z)

    def take(self, rows: np.ndarray) -> "Statistics":
        return replace(
            self,
            z=self.z[rows],
            errors=self.errors[rows],
            sizes=self.sizes[rows],
            frequencies=self.frequencies[rows],
            names=self.names and tuple(self.names[j] for j in rows),
            variants=self.variants and self.variants.take(rows),
        )


def statistics_in_memory(z: TableLike) -> Statistics:
    """From a frame or a dict of columns, or from z-scores, which a pandas index may name."""
    index = row_index(z)
    names = None if index is None or is_default_index(index) else tuple(map(as_name, index))
    if columns := {str(title): column for title, column in columns_of(z).items()}:
        roles = find_roles("z", columns)
        by_role = {role: columns[title] for role, title in roles.items()}
        if names and "name" not in roles:
            by_role["name"] = names
        return from_columns("z", by_role)
    values = as_numbers("z", as_array("z", z)).astype(float)
    if values.ndim != 1:
        raise ValueError(
            f"z has shape {values.shape}. Pass one z-score for each variant, or a table of summary "
            "statistics with its header."
        )
    unknown = np.full(len(values), np.nan)
    return Statistics("z", values, unknown, unknown, unknown, names)


def find_roles(where: str, titles: Collection[str]) -> dict[str, str]:
    """The title of the column that has each role, among those that the table has."""
    plain = {re.sub(r"[\W_]", "", title).lower(): title for title in reversed(list(titles))}
    known = _TITLES
    if {"allele1", "allele2"} <= plain.keys() and "effectallele" not in plain:
        if _MARKS_OF_SAIGE & plain.keys():
            known = _TITLES | _OF_SAIGE
        elif not _MARKS_OF_METAL & plain.keys():
            raise ValueError(
                f"{where} has the columns {plain['allele1']} and {plain['allele2']}, and the "
                "effect is of the first in METAL but of the second in SAIGE. Name them "
                "effect_allele and other_allele."
            )
    found = {role: [plain[t] for t in own.split() if t in plain] for role, own in known.items()}
    roles = {role: own[0] for role, own in found.items() if own}
    has_sign = "estimate" in roles or "ratio" in roles
    has_size = roles.keys() & {"error", "variance", "pvalue", "log pvalue"}
    if "z" not in roles and not (has_sign and has_size):
        raise ValueError(
            f"{where} has no z-scores: its columns are {listing(titles)}. It needs one named z, or "
            "beta with standard_error or p_value."
        )
    return roles


def from_columns(where: str, columns: Mapping[str, Vector]) -> Statistics:
    """From the `columns` by their roles. Of several tests of a variant, the additive one counts."""
    size = len(next(iter(columns.values())))

    def numbers(role: str) -> np.ndarray:
        return _numbers(where, role, columns[role]) if role in columns else np.full(size, np.nan)

    def words(role: str) -> list[str]:
        return _words(columns[role]) if role in columns else [""] * size

    with np.errstate(divide="ignore", invalid="ignore"):  # Such a variant is dropped, by name.
        estimates = numbers("estimate") if "estimate" in columns else np.log(numbers("ratio"))
        errors = numbers("error") if "error" in columns else np.sqrt(numbers("variance"))
        errors[errors <= 0] = np.nan
        logs = -np.log(10) * np.abs(numbers("log pvalue"))
        logs = logs if "log pvalue" in columns else np.log(numbers("pvalue"))
        from_pvalues = -special.ndtri_exp(logs - np.log(2)) * np.sign(estimates)
        z = numbers("z")
        for other in estimates / errors, from_pvalues:
            z = np.where(np.isnan(z), other, z)
        errors = np.where(np.isnan(errors) & (z != 0), np.abs(estimates / z), errors)

    variants = None
    if "position" in columns or "effect allele" in columns:
        counted = [allele.upper() for allele in words("effect allele")]
        other = [allele.upper() for allele in words("other allele")]
        if "other allele" not in columns:
            listed = zip(counted, words("reference"), words("alternative"), strict=True)
            other = [(alt if own == ref.upper() else ref).upper() for own, ref, alt in listed]
        positions = np.nan_to_num(numbers("position")).astype(int) * ("chromosome" in columns)
        fields = words("chromosome"), positions.tolist(), counted, other
        variants = Variants(*map(tuple, fields))  # type: ignore[arg-type]
    names = tuple(words("name")) if "name" in columns else None
    found = Statistics(where, z, errors, numbers("size"), numbers("frequency"), names, variants)
    is_additive = np.array([test == "ADD" for test in words("test")], bool)
    return found.take(np.flatnonzero(is_additive)) if is_additive.any() else found


def _words(column: Vector) -> list[str]:
    words = ("" if value is None else label(value) for value in np.asarray(column, object))
    return ["" if word.upper() in _ABSENT else word for word in words]


def _numbers(where: str, role: str, column: Vector) -> np.ndarray:
    if not isinstance(column, list) and (values := np.asarray(column)).dtype.kind in "iuf":
        return values.astype(float)
    try:
        return np.array([float(word or "nan") for word in _words(column)])
    except ValueError as error:
        raise ValueError(
            f"The {role} column of {where} holds text: {str(error).rpartition(': ')[2]}. Write a "
            "missing value as NA."
        ) from None
