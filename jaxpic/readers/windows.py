"""The variants near each phenotype, as a range of the columns of X."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.variants import Variants
from jaxpic.readers.regions import Region

DEFAULT_WINDOW = 1_000_000
_PSEUDOAUTOSOMAL = "XY", "PAR1", "PAR2"  # PLINK's names for parts of X, in the positions of X
_LAST_HUMAN_CODE = 26


def genome_order(variants: Variants) -> np.ndarray | None:
    """The order that sorts the variants within chromosomes, or None if they are in it already.

    Chromosomes stay in the order in which they first appear.
    """
    codes, _ = _chromosome_codes(variants)
    order = np.lexsort((np.array(variants.positions), codes))
    return None if (np.diff(order) == 1).all() else order


def find_windows(
    variants: Variants, regions: Sequence[Region], window: int, path: Path | str
) -> np.ndarray:
    """For each region of the file `path`, the columns [first, last) within `window` of it.

    Those are the variants from start + 1 - window to end + window, inclusive. The variants must be
    in `genome_order`. One whose position is unknown (0) or negative is in no window.
    """
    codes, code_of = _chromosome_codes(variants)
    positions = np.array(variants.positions)
    spelled = list(dict.fromkeys(region.chromosome for region in regions))
    matched = _match_chromosomes(spelled, code_of)
    edges = np.searchsorted(codes, np.arange(len(code_of) + 1))
    windows = np.zeros((len(regions), 2), int)
    for k, (chromosome, start, end) in enumerate(regions):
        if chromosome in matched:
            code = code_of[matched[chromosome]]
            own = positions[edges[code] : edges[code + 1]]
            bounds = max(start + 1 - window, 1), end + window + 1
            windows[k] = edges[code] + np.searchsorted(own, bounds)
    if not matched:
        raise ValueError(
            f"The phenotypes of {path} are on {listing(spelled, 4)}, but the variants are on "
            f"{listing(dict.fromkeys(variants.chromosomes), 4)}. Pass the genotypes of the same "
            "chromosomes under the same names"
            + (", or pass --window all." if isinstance(path, Path) else ".")
        )
    if absent := [name for name in spelled if name not in matched]:
        lacking = sum(region.chromosome not in matched for region in regions)
        warn(
            f"No variant is on {listing(absent, 4)}, where {path} has {count(lacking, 'response')}."
        )
    return windows


def window_table(regions: Sequence[Region], windows: np.ndarray) -> dict[str, list]:
    """The `windows` beside their responses' `regions`, as `jaxpic.scan` takes them."""
    table = {field: [region[k] for region in regions] for k, field in enumerate(Region._fields)}
    return table | {"first": windows[:, 0].tolist(), "last": windows[:, 1].tolist()}


def _bare(chromosome: str) -> str:
    name = chromosome.upper().removeprefix("CHR")
    return "X" if name in _PSEUDOAUTOSOMAL else str(int(name)) if name.isdecimal() else name


def _chromosome_codes(variants: Variants) -> tuple[np.ndarray, dict[str, int]]:
    """Number the chromosomes. Return each variant's number, and that of each name without chr."""
    code_of: dict[str, int] = {}
    by_spelling = {
        name: code_of.setdefault(_bare(name), len(code_of))
        for name in dict.fromkeys(variants.chromosomes)
    }
    return np.fromiter(map(by_spelling.__getitem__, variants.chromosomes), int), code_of


def _match_chromosomes(spelled: Sequence[str], theirs: Collection[str]) -> dict[str, str]:
    """Map each of the phenotypes' chromosomes to its name among the variants', if it has one.

    X is 23 only in humans, so the two differ if a file has both, or has numbers beyond a human's.
    """
    ours = {name: _bare(name) for name in spelled}
    names = tuple({*ours.values(), *theirs})
    placed = Variants(names, (0,) * len(names), names, names)
    number = {name: placed.place(j)[0] for j, name in enumerate(names)}
    is_human = not any(name.isdecimal() and int(name) > _LAST_HUMAN_CODE for name in names)
    unclaimed = {number[name]: name for name in theirs if name not in ours.values() and is_human}
    found = {
        name: bare if bare in theirs else unclaimed.get(number[bare]) for name, bare in ours.items()
    }
    return {name: other for name, other in found.items() if other is not None}
