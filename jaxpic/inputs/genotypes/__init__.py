"""Opening files of genotypes: PLINK 1, PLINK 2, VCF and BCF."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxpic.inputs.arrays import count, repeated
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.genotypes.bed import from_bed_reader, open_bed, read_fam
from jaxpic.inputs.genotypes.matrix import Genotypes, join_genotypes
from jaxpic.inputs.genotypes.pgen import open_pgen
from jaxpic.inputs.genotypes.vcf import open_vcf
from jaxpic.inputs.pairing import Sample, require_unique
from jaxpic.inputs.variants import Variants, may_be_haploid

__all__ = [
    "Genotypes",
    "Sample",
    "as_filesets",
    "companions",
    "is_fileset",
    "is_genotype_file",
    "open_genotypes",
    "read_fam",
    "refuse_other_genotypes",
    "require_unique",
]

_READERS: dict[str, Callable[[Path], Genotypes]] = {
    ".bed": open_bed,
    ".pgen": open_pgen,
    ".vcf": open_vcf,
    ".bcf": open_vcf,
}
_COMPANIONS = {".bed": (".bim", ".fam"), ".pgen": (".pvar", ".pvar.zst", ".psam")}
# The name of each format that is not read, and the option with which PLINK 2 reads it.
_OTHER_FORMATS = {
    ".bgen": ("BGEN", "--bgen"),
    ".ped": ("PLINK text (.ped)", "--pedmap"),
    ".tped": ("PLINK text (.tped)", "--tfile"),
}


def is_fileset(X: Any) -> bool:
    """Whether X is a path or a `bed_reader.open_bed`."""
    return isinstance(X, str | os.PathLike) or type(X).__name__ == "open_bed"


def as_filesets(X: object) -> Sequence[Any]:
    """Return the filesets that X is or lists, which are none if it is anything else."""
    items = X if isinstance(X, list | tuple) else [X]
    return items if all(map(is_fileset, items)) else []


def is_genotype_file(path: Path) -> bool:
    """Whether `path` is named as a file that `open_genotypes` takes."""
    return _suffix(path)[0] in _READERS


def companions(path: Path) -> list[Path]:
    """The files that may be read along with `path`, such as the .bim and .fam of a .bed file."""
    return [path.with_suffix(end) for end in _COMPANIONS.get(path.suffix.lower(), ())]


def _suffix(path: Path) -> tuple[str, bool]:
    """The suffix that names the format, and whether one for compression follows it."""
    suffixes = [suffix.lower() for suffix in path.suffixes]
    packed = suffixes[-1:] in ([".gz"], [".bgz"], [".zst"])
    return "".join(suffixes[: len(suffixes) - packed][-1:]), packed


def refuse_other_genotypes(path: Path) -> None:
    """Raise an error if `path` is another genotype format, a companion file, a prefix or a URL."""
    suffix, packed = _suffix(path)
    if not path.is_file():
        if re.match(r"[a-z][a-z0-9+]+:[/\\]", str(path)):
            raise FileNotFoundError(f"{path} is a URL, and only local files are read. Download it.")
        for end in _COMPANIONS:
            if (main := Path(f"{path}{end}")).is_file():
                raise FileNotFoundError(f"{path} is the prefix of PLINK files. Pass {main}.")
    if suffix in _OTHER_FORMATS:
        name, option = _OTHER_FORMATS[suffix]
        raise ValueError(
            f"{path} holds genotypes in the {name} format, which jaxpic does not read. "
            f"Convert it with plink2 {option} and --make-pgen."
        )
    if suffix in _COMPANIONS and packed:
        raise ValueError(f"{path} is compressed, and a {suffix} file is read in place. Unpack it.")
    bare = path.with_suffix("") if packed else path
    if suffix == ".pvar" or (suffix in (".bim", ".fam") and not packed):
        main = bare.with_suffix(".pgen" if suffix == ".pvar" else ".bed")
        raise ValueError(f"{path} holds no genotypes. Pass {main}.")
    if suffix == ".psam" and (main := bare.with_suffix(".pgen")).is_file():
        raise ValueError(f"{path} holds no genotypes. Pass {main}.")


def open_genotypes(filesets: Sequence[Any]) -> Genotypes:
    """Open files of genotypes as one matrix, with the samples in the order of the first file."""
    paths = [Path(item) for item in filesets if isinstance(item, str | os.PathLike)]
    for path in paths:
        refuse_other_genotypes(path)
        if not is_genotype_file(path):
            raise TypeError(
                f"X is the path {os.fspath(path)!r}, and only a PLINK .bed file, or a .pgen, VCF "
                'or BCF file, can be given so. Pass a data frame, or np.load(path, mmap_mode="r").'
            )
    for twice in repeated(path.resolve() for path in paths):
        raise ValueError(f"{twice} is named twice. Name each file once.")
    parts = [
        _READERS[_suffix(Path(item))[0]](Path(item).expanduser())
        if isinstance(item, str | os.PathLike)
        else from_bed_reader(item)
        for item in filesets
    ]
    whole = parts[0] if len(parts) == 1 else join_genotypes(parts, [*map(str, filesets)])
    if whole.variants:
        _note_sex_chromosomes(whole.variants)
    return whole


def _note_sex_chromosomes(variants: Variants) -> None:
    sizes = Counter(variants.chromosomes)
    found = [name for name in sizes if may_be_haploid(name)]
    if any(name.isdecimal() and int(name) > 26 for name in sizes):  # The species has more.
        found = [name for name in found if not name[-1].isdecimal()]
    if total := sum(sizes[name] for name in found):
        warn(
            f"The genotypes have {count(total, 'variant')} on chromosome {' or '.join(found)}. All "
            "are read as diploid, so a haploid call counts as 0 or 2 copies, as in PLINK. If the "
            "samples are of both sexes, keep sex as a covariate."
        )
