"""A stretch of a chromosome, as the user writes it, and the variants that lie in it."""

import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxpic.inputs.arrays import listing
from jaxpic.inputs.variants import Variants, common_names

LONGEST = 10**12  # base pairs, more than any chromosome has
_BASES = {"": 1, "bp": 1, "kb": 10**3, "mb": 10**6}
_LENGTH = r"(\d{1,3}(?:,\d{3})+|\d*\.?\d+(?:e\+?\d\d?)?) ?(bp|kb|mb|)"


class Region(NamedTuple):
    """A place as in a BED file: it covers the positions start + 1 to end."""

    chromosome: str
    start: int
    end: int


def parse_bases(text: str, unit: str = "") -> int | None:
    """A number of base pairs such as 50000 or 50kb, in this `unit` if it has none. Or else None."""
    if found := re.fullmatch(_LENGTH, text.strip().lower()):
        bases = Decimal(found[1].replace(",", "")) * _BASES[found[2] or unit]
        if bases == int(bases):
            return min(int(bases), LONGEST)
    return None


def parse_region(text: object) -> Region:
    """Read a chromosome, or 7:1000-2000 with both ends included. In 7:1-2Mb, both are in Mb."""
    if isinstance(text, str | int) and not isinstance(text, bool):
        chromosome, colon, span = str(text).strip().rpartition(":")
        if span and not colon:
            return Region(span, 0, LONGEST)
        low, _, high = span.partition("-")
        unit = re.search(r"(kb|mb)$", high.strip().lower())
        first = parse_bases(low, unit[0] if unit else "")
        last = parse_bases(high)
        if chromosome and first is not None and last is not None and first <= last:
            return Region(chromosome, max(first - 1, 0), last)
    raise ValueError(
        f"The region {text!r} is neither a chromosome nor a stretch of one. Write it as 7, "
        "7:1000000-2000000 or 7:1-2Mb."
    )


def in_region(variants: Variants | None, region: Region, where: object) -> np.ndarray:
    """Mark the `variants` in the `region`. It is an error if there are none."""
    if not variants or max(variants.positions) <= 0:
        raise ValueError(f"A region needs positions, and {where} has none. Leave it out.")
    spellings = list(dict.fromkeys(variants.chromosomes))
    common = common_names([*spellings, region.chromosome])
    same = {name for name in spellings if common[name] == common[region.chromosome]}
    if not same:
        raise ValueError(
            f"{where} has no variant on chromosome {region.chromosome}, but on "
            f"{listing(spellings, 6)}. Choose a region there."
        )
    is_on = np.fromiter((name in same for name in variants.chromosomes), bool, len(variants))
    positions = np.array(variants.positions)
    inside = is_on & (region.start < positions) & (positions <= region.end)
    if not inside.any():
        raise ValueError(
            f"{where} has no variant from {region.start + 1:,} to {region.end:,} on chromosome "
            f"{region.chromosome}. Those there run from {positions[is_on].min():,} to "
            f"{positions[is_on].max():,}. Check the region's units and its genome build."
        )
    return inside
