"""The names that an xarray `DataArray` gives to its rows and columns."""

import sys
from typing import TYPE_CHECKING

from jaxpic.inputs.types import ArrayLike

if TYPE_CHECKING:
    import pandas


def is_data_array(value: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray)


def is_dataset(value: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.Dataset)


def labels_along(array: ArrayLike, axis: int) -> "pandas.Index | None":
    """Return the labels of an axis, or None if it has none.

    They are the index of its dimension, or else its only coordinate of distinct texts.
    """
    dimension = array.dims[axis]
    if dimension in array.indexes:
        # xarray names every index after its dimension, which says nothing about the labels.
        index = array.indexes[dimension]
        return index if index.nlevels > 1 else index.rename(None)
    texts = [
        coordinate.to_index()
        for coordinate in array.coords.values()
        if coordinate.dims == (dimension,) and coordinate.dtype.kind in "OUST"
    ]
    distinct = [index for index in texts if index.is_unique]
    return distinct[0] if len(distinct) == 1 else None


def dataset_as_frame(name: str, dataset: ArrayLike) -> "pandas.DataFrame":
    """Return a frame with a column for each variable of a `Dataset` of one dimension."""
    if len(dataset.sizes) != 1:
        raise ValueError(
            f"{name} is an xarray Dataset of {len(dataset.sizes)} dimensions. Pass one of its "
            "variables, or a Dataset whose only dimension is the rows."
        )
    return dataset.to_dataframe()[list(dataset.data_vars)]
