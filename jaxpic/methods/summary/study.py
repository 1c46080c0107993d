"""The z-scores and the correlations, read and matched, less the variants that cannot be used."""

import math
import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxpic.inputs.arrays import count, listing, repeated
from jaxpic.inputs.genotypes import is_genotype_file
from jaxpic.inputs.linkage import Linkage, Matching, linkage_in_memory, match_statistics
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.summary import Statistics, statistics_in_memory
from jaxpic.inputs.types import TableLike
from jaxpic.methods.summary.contradictions import Neighbourhoods, explain_too_much
from jaxpic.problem.running import memory
from jaxpic.readers.regions import Region, in_region
from jaxpic.readers.summary import read_linkage, read_statistics
from jaxpic.results.summary import CONTRADICTS

MOST_VARIANTS = 25_000  # Their correlations and its factor take 5 GB.
_ONE_REGION = 'Pass one region at a time, as in region="7:1000000-2000000".'
_LEAST_RIDGE = 1e-4  # It allows for the rounding of the z-scores.
_LEAST_COVERED = 0.8  # of the study's people, below which a variant's z-score is not comparable


@dataclass(frozen=True)
class Study:
    """Every variant of the table, and the correlations of those that are `usable`."""

    statistics: Statistics
    schema: Schema
    usable: np.ndarray
    correlations: np.ndarray  # for the table's effect alleles
    dropped: dict[int, str]
    n: int
    panel_size: float  # infinite for the study's own correlations
    ridge: float
    notes: tuple[str, ...]
    doubts: tuple[str, ...]


def read_study(
    z: TableLike, ld: TableLike, n: int | None, panel_size: int | None, region: Region | None
) -> Study:
    """`jaxpic.discover_summary` explains the arguments."""
    linkage = _as_linkage(ld)
    statistics, matching = _matched(z, linkage, region)
    dropped = dict.fromkeys(
        np.flatnonzero(~np.isfinite(statistics.z)).tolist(), "without a z-score"
    )
    dropped |= matching.dropped
    usable = np.delete(np.arange(len(statistics)), list(dropped))
    _require_size(len(usable), dropped)
    correlations = linkage.among(matching.places[usable])
    signs = matching.signs[usable].astype(np.float32)
    if signs.min() < 0:
        correlations *= signs
        correlations *= signs[:, None]

    def drop(places: np.ndarray | list[int], reason: str) -> None:
        nonlocal usable, correlations
        if len(places):
            dropped.update(dict.fromkeys(usable[places].tolist(), reason))
            others = np.delete(np.arange(len(usable)), places)
            usable = usable[others]
            correlations = correlations.take(others, axis=0).take(others, axis=1)
            _require_size(len(usable), dropped)

    drop(
        np.flatnonzero(np.isnan(correlations.diagonal())), f"constant or unknown in {linkage.where}"
    )
    n = n or _typical_size(statistics, usable)
    rounding = max(_rounding(correlations), _LEAST_RIDGE)
    stated = panel_size or linkage.n_people or math.inf
    neighbourhoods = Neighbourhoods(statistics.z[usable], correlations)
    contradictions = neighbourhoods.contradictions(rounding, stated)
    drop(contradictions, CONTRADICTS)
    may_be_own = panel_size is None and linkage.n_people in (None, n)
    is_impossible = may_be_own and explain_too_much(statistics.z[usable], correlations, n, rounding)
    if may_be_own and not is_impossible and neighbourhoods.fit_as_own(rounding):
        people = math.inf
    else:
        people = neighbourhoods.fitting_size(rounding, n if is_impossible else stated)

    schema = _schema(statistics, linkage, matching)
    doubts = _doubts(statistics, schema, usable, dropped)
    if is_impossible:
        doubts.append(_impossible(people))
    elif people < stated:
        doubts.append(_misfit(stated, people))
    return Study(
        statistics=statistics,
        schema=schema,
        usable=usable,
        correlations=correlations,
        dropped=dropped,
        n=n,
        panel_size=people,
        ridge=max(rounding, 2 / people),
        notes=matching.notes,
        doubts=tuple(doubts),
    )


def _as_linkage(ld: TableLike) -> Linkage:
    if isinstance(ld, str | os.PathLike) and not is_genotype_file(Path(ld)):
        return read_linkage(Path(ld).expanduser())
    return linkage_in_memory(ld)


def _matched(z: TableLike, linkage: Linkage, region: Region | None) -> tuple[Statistics, Matching]:
    """The table's rows in the `region`, and their places among the correlations."""
    if isinstance(z, str | os.PathLike):
        # A matrix that names no variants is paired with all the rows of the table.
        statistics = read_statistics(Path(z).expanduser(), region if linkage.names else None)
    else:
        statistics = statistics_in_memory(z)
    if not len(statistics):
        remedy = "Check the region's genome build." if region else "Pass a row for each variant."
        raise ValueError(f"{statistics.where} has no variants{' there' * bool(region)}. {remedy}")
    if region is None:
        return statistics, match_statistics(statistics, linkage)
    rows = np.flatnonzero(in_region(statistics.variants, region, statistics.where))
    if linkage.names:
        statistics = statistics.take(rows)
        return statistics, match_statistics(statistics, linkage)
    whole = match_statistics(statistics, linkage)
    return statistics.take(rows), Matching(whole.places[rows], whole.signs[rows], {}, whole.notes)


def _require_size(p: int, dropped: dict[int, str]) -> None:
    if not p:
        reasons = [f"{size:,} {reason}" for reason, size in Counter(dropped.values()).items()]
        raise ValueError(f"No variant is left: {listing(reasons)}. Check both inputs.")
    if p > MOST_VARIANTS:
        raise ValueError(
            f"There are {p:,} variants, and the correlations of up to {MOST_VARIANTS:,} are held. "
            + _ONE_REGION
        )
    memory.require_of_host(12 * p * p, f"The matrix of {p:,} variants", _ONE_REGION)


def _typical_size(statistics: Statistics, usable: np.ndarray) -> int:
    sizes = statistics.sizes[usable]
    if not np.any(sizes >= 10):
        raise ValueError(
            f"{statistics.where} does not say how many people were studied. Pass their number as n."
        )
    return round(float(np.median(sizes[sizes >= 10])))


def _rounding(correlations: np.ndarray) -> float:
    """The step to which the correlations were rounded, if that is coarse."""
    sample = correlations[:: len(correlations) // 50 + 1].astype(float)
    sample = sample[(sample != 0) & (np.abs(sample) < 1)]
    for step in 1e-2, 1e-3:
        if len(np.unique(sample)) > 10 and np.allclose(
            sample / step, np.rint(sample / step), 0, 1e-3
        ):
            return step
    return 0.0


def _schema(statistics: Statistics, linkage: Linkage, matching: Matching) -> Schema:
    """The table's names and variants. What it lacks may come from the correlations."""
    variants = statistics.variants
    names = statistics.names
    places = np.maximum(matching.places, 0)
    if names is None and variants is None and linkage.names:
        names = tuple(linkage.names[k] for k in places)
    if linkage.variants and not (variants and max(variants.positions) > 0):
        theirs = linkage.variants.take(places)
        is_matched = (matching.places >= 0).tolist()
        positions = tuple(
            at * known for at, known in zip(theirs.positions, is_matched, strict=True)
        )
        variants = replace(variants or theirs, chromosomes=theirs.chromosomes, positions=positions)
    if names is None and variants is None:
        return Schema(len(statistics))
    # As for genotypes, a missing or repeated ID gives way to the place, and then to the row.
    unique = list(names or [""] * len(statistics))
    unusable = {"", *repeated(unique)}
    for j, name in enumerate(unique):
        if name in unusable and variants and variants.positions[j] > 0:
            unique[j] = variants.name_by_place(j)
    shared = {"", *repeated(unique)}
    unique = [f"{name}#{j}" if name in shared else name for j, name in enumerate(unique)]
    return Schema(len(statistics), tuple(unique), variants=variants)


def _impossible(fitting: float) -> str:
    """The warning that the correlations cannot be the study's own, though they seemed to be."""
    return (
        "These cannot be the study's own correlations, since the z-scores would then explain more "
        f"than all of y's variance. They are taken for those of a panel of {fitting:,}. If they "
        "are of other people, pass their number as panel_size. If the z-scores are adjusted for "
        "covariates, pass the correlations of the genotypes' residuals on those, with n less "
        "their number."
    )


def _misfit(stated: float, fitting: float) -> str:
    """The warning that the correlations err as much as those of a panel of the `fitting` size."""
    source = "a study's own" if math.isinf(stated) else f"those of a panel of {stated:,}"
    remedy = "If they are of other people, pass their number as panel_size. " * math.isinf(stated)
    return (
        f"The correlations fit the z-scores worse than {source} would, so they are taken for those "
        f"of a panel of {fitting:,}, and signals may still be false. {remedy}Check that they are r "
        "and not its square, and for the same alleles and ancestry. The z-scores of a mixed model "
        "of close relatives do not follow them."
    )


def _doubts(
    statistics: Statistics, schema: Schema, usable: np.ndarray, dropped: dict[int, str]
) -> list[str]:
    """The warnings on variants that were dropped, or that rest on fewer people."""
    doubts = []
    sizes = np.abs(np.nan_to_num(statistics.z, posinf=0, neginf=0))
    if flagged := [schema.name(j) for j, reason in dropped.items() if reason == CONTRADICTS]:
        doubts.append(
            f"Left out {count(len(flagged), 'variant')} whose z-score contradicts its neighbours': "
            f"{listing(flagged, 5)}. Check the alleles. If a matrix came from plink --r, it needs "
            "--keep-allele-order."
        )
    strong = max(0.9 * sizes[usable].max(), 4)
    lost = [j for j, why in dropped.items() if sizes[j] > strong and why != CONTRADICTS]
    if lost:
        worst = max(lost, key=sizes.__getitem__)
        doubts.append(
            f"The sets may lack a signal's source, since {count(len(lost), 'strong variant')} "
            f"could not be used. The strongest is {schema.name(worst)}, with a z-score of "
            f"{statistics.z[worst]:.1f}, as {dropped[worst]}."
        )
    known = statistics.sizes[usable]
    is_thin = known < _LEAST_COVERED * np.nanmax(known, initial=0)
    if thin := [schema.name(j) for j in usable[is_thin & (sizes[usable] > 4)]]:
        doubts.append(
            f"The z-scores of {listing(thin, 5)} rest on under {_LEAST_COVERED:.0%} of the people "
            "of others, which can make one signal look like two. Leave out such variants."
        )
    return doubts
