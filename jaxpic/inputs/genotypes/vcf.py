"""Reading genotypes and dosages from VCF and BCF files.

These cannot be read by column in place, so each is decoded once into a temporary file. A column
counts one ALT allele. A sample's value is its DS, or else its GT. A record with neither gives the
expected count under its GP.
"""

from pathlib import Path

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.genotypes.matrix import Genotypes, Site, SiteColumns
from jaxpic.inputs.genotypes.scratch import NO_CALL, Scratch, as_dosages
from jaxpic.inputs.genotypes.vcf_records import ABSENT, UNKNOWN, Batch, read_records
from jaxpic.inputs.variants import may_be_haploid

_ROUNDING = 0.02  # how far rounded dosages, and sums of probabilities, may stray from their range
# What a user should know of a file: the thing that is counted, and the note that follows its count.
_NOTES = [
    ("site", "with haploid calls outside X, Y and MT. Each counts as 0 or 2 copies, as in PLINK."),
    ("half call", "such as ./1, read as missing."),
    (
        "site",
        "with GP but no DS, where the hard calls of GT are used. To use the probabilities, remove "
        "GT with bcftools annotate -x FORMAT/GT.",
    ),
    (
        "site",
        "on X, Y or MT with DS but no GT to show who is haploid. The dosages are taken as written, "
        "so make sure that those of haploid samples also run from 0 to 2.",
    ),
]


def open_vcf(path: Path) -> Genotypes:
    """Decode a VCF or BCF file. It needs no index."""
    columns, tallies = SiteColumns(), np.zeros(len(_NOTES), np.int64)
    with read_records(path) as (samples, batches):
        scratch = Scratch(len(samples), path)
        try:
            for batch in batches:
                for site in batch.sites:
                    columns.add(site)
                scratch.append(_values(path, batch))
                tallies += _tallies(batch)
        except BaseException:
            scratch.close()  # A traceback that is kept, as in a notebook, must not hold the disk.
            raise
    variants = columns.finish(path)
    for (thing, note), tally in zip(_NOTES, tallies.tolist(), strict=True):
        if tally:
            warn(f"{path} has {count(tally, thing)} {note}")
    rows, packed = [[name] for name in samples], None if scratch.has_dosages else scratch.packed
    return Genotypes(rows, columns.ids, variants, scratch.read, packed, ["IID"], path)


def _tallies(batch: Batch) -> list[int]:
    """How often the subject of each of `_NOTES` occurs in the batch."""
    first, second, sites = batch.first, batch.second, batch.sites
    haploid = np.flatnonzero(((second == ABSENT) & (first >= 0)).any(axis=1))
    is_half = ((first == UNKNOWN) != (second == UNKNOWN)) & (second != ABSENT)
    sexed = [k for k in batch.dosages if may_be_haploid(sites[k].chromosome)]
    return [
        sum(not may_be_haploid(sites[k].chromosome) for k in haploid),
        int(np.count_nonzero(is_half)),
        batch.unused_probabilities,
        int(((first[sexed] == UNKNOWN) & (second[sexed] == UNKNOWN)).all(axis=1).sum()),
    ]


def _values(path: Path, batch: Batch) -> np.ndarray:
    """The batch's columns (columns, samples), in either form that `Scratch.append` takes."""
    alts = np.array([len(site.alts) for site in batch.sites])
    owners, starts = np.repeat(np.arange(len(alts)), alts), np.cumsum(alts) - alts
    calls = _hard_calls(path, batch, owners, np.arange(len(owners)) - starts[owners] + 1)
    if not (batch.dosages or batch.probabilities):
        return calls
    dosages = np.full(calls.shape, np.nan, np.float32)
    for k, given in batch.dosages.items():
        if given.shape[1] == alts[k]:
            dosages[starts[k] : starts[k] + alts[k]] = given.T
        elif not np.isnan(given).all():
            raise ValueError(
                f"The variant at {batch.sites[k]} of {path} has {count(alts[k], 'ALT allele')} but "
                f"{count(given.shape[1], 'value')} in DS. Give one for each, or remove the variant."
            )
    for k, given in batch.probabilities.items():
        dosages[starts[k] : starts[k] + alts[k]] = _expected_counts(path, batch.sites[k], given)
    is_haploid = _is_haploid(batch)[owners]
    dosages[is_haploid] *= 2
    for j, i in np.argwhere((dosages < -_ROUNDING) | (dosages > 2 + _ROUNDING))[:1]:
        where = f"The variant at {batch.sites[owners[j]]} of {path} has"
        if is_haploid[j, i] and dosages[j, i] > 0:
            raise ValueError(
                f"{where} a DS of {dosages[j, i] / 2:g} for a haploid call, which allows 0 to 1. "
                "If all dosages run from 0 to 2, remove GT with bcftools annotate -x FORMAT/GT."
            )
        raise ValueError(
            f"{where} a DS of {dosages[j, i] / (1 + is_haploid[j, i]):g}, outside 0 to 2. Write a "
            "missing dosage as a full stop."
        )
    return np.where(np.isnan(dosages), as_dosages(calls), dosages.clip(0, 2))


def _hard_calls(path: Path, batch: Batch, owners: np.ndarray, alleles: np.ndarray) -> np.ndarray:
    """For each column, count the allele `alleles` in the calls of the site `owners`."""
    first, second = batch.first, batch.second
    if second.min() == ABSENT:
        second = np.where(second == ABSENT, first, second)
    highest = np.maximum(first, second).max(axis=1)
    for site, allele in zip(batch.sites, highest.tolist(), strict=True):
        if allele > len(site.alts) or (allele > 0 and site.alts[0] == "."):
            raise ValueError(
                f"The variant at {site} of {path} has a call of allele {allele}, but its ALT is "
                f"{','.join(site.alts)!r}. Mend or remove it."
            )
    first, second, wanted = first[owners], second[owners], alleles.astype(np.int16)[:, None]
    calls = (first == wanted).view(np.uint8) + (second == wanted)
    np.putmask(calls, (first | second) < 0, NO_CALL)
    return calls


def _is_haploid(batch: Batch) -> np.ndarray:
    """Which calls are haploid, shaped (sites, samples).

    Many programs write any missing call as a lone full stop. So that is taken for haploid only on
    X, Y and MT, or beside a haploid call that is not missing.
    """
    is_single = batch.second == ABSENT
    has_haploids = (is_single & (batch.first >= 0)).any(axis=1)
    for k in np.flatnonzero(is_single.any(axis=1) & ~has_haploids):
        is_single[k] &= may_be_haploid(batch.sites[k].chromosome)
    return is_single


def _expected_counts(path: Path, site: Site, given: np.ndarray) -> np.ndarray:
    """The expected copies of each ALT allele (alleles, samples), from GP (samples, genotypes)."""
    alleles = np.arange(len(site.alts) + 1)
    larger, smaller = np.tril_indices(len(alleles))  # VCF's order is 0/0, 0/1, 1/1, 0/2, ...
    copies = {
        len(larger): (alleles[1:, None] == larger) * 1.0 + (alleles[1:, None] == smaller),
        len(alleles): (alleles[1:, None] == alleles) * 2.0,  # of a haploid sample
    }
    lengths, totals = np.count_nonzero(~np.isnan(given), axis=1), np.nansum(given, axis=1)
    is_known = totals != 0  # IMPUTE writes a missing genotype as three zeros.
    counts = np.full((len(site.alts), len(given)), np.nan)
    for length, weights in copies.items():
        if (rows := is_known & (lengths == length)).any():
            counts[:, rows] = weights @ given[rows, :length].T / totals[rows]
    is_wrong = np.isnan(counts[0]) | (np.abs(totals - 1) > _ROUNDING) | (given < 0).any(axis=1)
    if (is_wrong & is_known).any():
        raise ValueError(
            f"The variant at {site} of {path} has no GT or DS, and its GP is not a probability for "
            "each genotype, with a sum of 1. It may be Phred-scaled. Add GT or DS."
        )
    return counts
