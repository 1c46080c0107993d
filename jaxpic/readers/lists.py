"""Lists of samples, as PLINK's --keep and the .id files beside its matrices hold them."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.columns import label
from jaxpic.inputs.pairing import Identifiers
from jaxpic.readers.matrices import read_words


def read_sample_list(path: Path) -> Identifiers:
    """A line for each sample: its IID, or its FID and IID. PLINK's header may say which."""
    lines = read_words(path)
    titles = [word.removeprefix("#") for word in lines[0]] if lines else []
    if "IID" in titles:
        lines = lines[1:]
    else:
        titles = ["IID"] if len(titles) == 1 else ["FID", "IID"]
    if not lines or min(map(len, lines)) <= titles.index("IID"):
        raise ValueError(
            f"{path} is not a list of samples. Give each a line with its IID, or its FID and IID."
        )

    def field(title: str) -> list[str]:
        return [words[titles.index(title)] for words in lines]

    return Identifiers(path.name, field("IID"), field("FID") if "FID" in titles else None)


def as_sample_list(samples: str | os.PathLike[str] | Iterable[object]) -> Identifiers:
    """From the path of a list, or from IIDs."""
    if isinstance(samples, str | os.PathLike):
        return read_sample_list(Path(samples).expanduser())
    return Identifiers("samples", [label(sample) for sample in samples])


def listed_rows(ours: Identifiers, listed: Identifiers) -> np.ndarray:
    """The rows of our samples that are `listed`. It warns of those in the list that we lack."""
    wanted = set(listed.comparable_with(ours))
    samples = ours.comparable_with(listed)
    rows = np.flatnonzero([sample in wanted for sample in samples])
    unknown = [" ".join(sample) for sample in sorted(wanted.difference(samples))]
    if not len(rows):
        example = f", such as {unknown[0]!r}," if unknown else ""
        raise ValueError(
            f"No sample of {listed.where}{example} is in {ours.where}, which has "
            f"{' '.join(samples[0])!r}. List the samples by those IDs."
        )
    if unknown:
        warn(
            f"{listed.where} lists {count(len(unknown), 'sample')} that {ours.where} lacks, such "
            f"as {unknown[0]!r}."
        )
    return rows
