"""What the flags ask to be read, and the first checks of those files."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jaxpic.core.families.glm import Family
from jaxpic.core.options import suggestion
from jaxpic.inputs.genotypes import (
    is_genotype_file,
    refuse_other_genotypes,
)
from jaxpic.readers import plink
from jaxpic.readers.dialect import Dialect
from jaxpic.readers.formats import table_format
from jaxpic.readers.kinship import files_of

GROUPING_ROLES = "blocks", "clusters"  # Their columns hold labels.


@dataclass(frozen=True)
class Request:
    """The flags of `jaxpic select` that concern its input. Most fields are named after one."""

    data: Sequence[Path]  # several only if they are files of genotypes
    pheno: Path | None = None
    target: str | None = None
    roles: dict[str, str] = field(default_factory=dict)  # such as weights or status -> its column
    keep: Sequence[str] = ()
    family: str | Family | None = None  # None if the user named none
    missing: str = "raise"
    dialect: Dialect = field(default_factory=Dialect)
    covar: Sequence[Path] = ()
    covar_name: Sequence[str] = ()
    filters: plink.Filters = field(default_factory=plink.Filters)
    event: str | None = None
    levels: Sequence[str] | None = None  # the grades of an ordinal response, in order
    baselines: dict[str, str] = field(default_factory=dict)  # a factor -> its first level
    samples: Path | None = None  # the list of those to use
    kinship: str | None = None  # a path, or "auto"
    inverse_normal: bool = False

    @property
    def files(self) -> list[Path]:
        """All the input files that the user named."""
        lists = *self.filters.extract, *self.filters.exclude
        return [*self.data, *filter(None, [self.pheno, self.samples]), *self.covar, *lists]

    @property
    def kinship_files(self) -> list[Path]:
        """The files that --kinship names, or whose prefix it is."""
        return [] if self.kinship in (None, "auto") else files_of(Path(str(self.kinship)))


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
