"""The inverse-normal transform."""

import narwhals.stable.v2 as nw
import numpy as np
from scipy import special

from jaxpic.inputs.arrays import as_array, as_numbers
from jaxpic.inputs.columns import read_column
from jaxpic.inputs.labelled import is_identifier_title, is_pandas
from jaxpic.inputs.types import TableLike

_BLOM = 3 / 8


def inverse_normal(y: TableLike) -> TableLike:
    """Replace the values of a response by the normal quantiles of their ranks (Blom 1958).

        quantile((rank - 3/8) / (n + 1/4))

    Ties share their mean rank, and a missing value stays missing.

    Args:
        y: One response, or a table with one in each column. A frame's IDs and text are left alone.

    Returns:
        The same kind of object, with any index and names. A list becomes an array.

    >>> import jaxpic
    >>> jaxpic.inverse_normal([3.0, 1000.0, 1.0]).round(2).tolist()
    [0.0, 0.87, -0.87]
    """
    native = nw.from_native(y, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(native, nw.Series):
        scores = normal_scores(as_numbers("y", read_column("y", y).values))
        if is_pandas(y):
            return type(y)(scores, index=y.index, name=y.name)
        return nw.new_series(native.name, scores, backend=native.implementation).to_native()
    if isinstance(native, nw.DataFrame):
        transformed = {
            name: normal_scores(native[name].cast(nw.Float64).to_numpy())
            for name, dtype in native.schema.items()
            if dtype.is_numeric() and not is_identifier_title(name)
        }
        if is_pandas(y):
            return type(y)({name: transformed.get(name, y[name]) for name in y}, index=y.index)
        backend = native.implementation
        columns = [nw.new_series(name, own, backend=backend) for name, own in transformed.items()]
        return native.with_columns(columns).to_native()
    values = as_numbers("y", as_array("y", y))
    if values.ndim not in (1, 2):
        raise ValueError(f"y has shape {values.shape}. Pass one response, or a column for each.")
    return np.apply_along_axis(normal_scores, 0, values)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """The transform of one vector of numbers."""
    is_known = ~np.isnan(values)
    _, codes, sizes = np.unique(values[is_known], return_inverse=True, return_counts=True)
    ranks = sizes.cumsum() - (sizes - 1) / 2
    scores = np.full(len(values), np.nan)
    scores[is_known] = special.ndtri((ranks - _BLOM) / (len(codes) + 1 - 2 * _BLOM))[codes]
    return scores
