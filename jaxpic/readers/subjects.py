"""The flags that concern who is analysed and how: --samples, --kinship and --inverse-normal."""

from pathlib import Path

import numpy as np

from jaxpic.inputs.arrays import is_numeric
from jaxpic.inputs.columns import Column
from jaxpic.inputs.genotypes import is_genotype_file
from jaxpic.inputs.kinship import Kinship
from jaxpic.inputs.pairing import Identifiers
from jaxpic.inputs.ranks import normal_scores
from jaxpic.inputs.sources import GenotypeMatrix, source_of_rows
from jaxpic.inputs.types import KinshipLike
from jaxpic.readers.identifiers import own_key
from jaxpic.readers.kinship import read_kinship
from jaxpic.readers.lists import listed_rows, read_sample_list
from jaxpic.readers.matching import Data
from jaxpic.readers.request import Request

INVERSE_NORMAL = "Each response was replaced by the normal quantiles of its ranks."


def identifiers(data: Data) -> Identifiers | None:
    """Those of the samples of DATA, if it names them."""
    key = own_key(data.keys)
    return key.ids if key else None


def choose_samples(request: Request, data: Data) -> np.ndarray:
    """Mark the rows of DATA that --samples lists, or all of them. `data` keeps a note of it."""
    if request.samples is None:
        return np.ones(data.n, bool)
    if (ours := identifiers(data)) is None:
        raise ValueError(f"--samples needs IDs, and {data.path} has none. Give it a column IID.")
    rows = listed_rows(ours, read_sample_list(request.samples))
    data.notes.append(f"{request.samples.name} lists {len(rows):,} of the {data.n:,} samples.")
    return np.isin(np.arange(data.n), rows)


def read_kinship_option(request: Request, data: Data, rows: np.ndarray) -> dict[str, KinshipLike]:
    """The option `kinship`, if it was asked for, for an X that has these `rows` of DATA.

    "auto" takes all the variants of DATA, whichever of them are candidates.
    """
    if request.kinship is None:
        return {}
    if request.kinship == "auto":
        if not (data.genotypes and request.filters):
            return {"kinship": "auto"}
        source = GenotypeMatrix._of(data.genotypes)._source
        ours = identifiers(data)
        return {"kinship": GenotypeMatrix(source_of_rows(source, rows), ours and ours.take(rows))}
    path = Path(request.kinship)
    if is_genotype_file(path):
        return {"kinship": path}
    kinship = read_kinship(path)
    is_in_order = kinship.samples is None or identifiers(data) is None
    if is_in_order and kinship.size == data.n:  # It has a row for each sample of DATA.
        whole = kinship.among
        kinship = Kinship(kinship.where, len(rows), None, lambda places: whole(rows[places]))
    return {"kinship": kinship}


def inverse_normal(name: str, y: Column, rows: np.ndarray) -> Column:
    """The transform of the response `name`, among the `rows` that are analysed."""
    if not is_numeric(y.values.dtype) or len(np.unique(y.values[~np.isnan(y.values)])) == 2:
        raise ValueError(
            f"--inverse-normal is for quantities, and {name} holds labels. Leave it out."
        )
    scores = np.where(np.isnan(y.values), np.nan, 0.0)
    scores[rows] = normal_scores(y.values[rows])
    return Column(scores)
