"""Small data is padded to one of a few sizes, so that a new data set seldom needs new programs.

A padded column is -1 in its block's plan. A padded row repeats a real one, and has weight zero, so
it is zero in every standardised column, in the basis and in the residual. Kernels get the number of
real rows as data, in `Response.n_rows`.
"""

from typing import Any

import numpy as np

MOST_PADDED = 2**21
# Up to so many entries of X, there are so many sizes between one power of two and the next.
_SIZES_PER_OCTAVE = {2**15: 1, 2**17: 4, MOST_PADDED: 8}


def padded_size(size: int, entries: int, least: int = 8) -> int:
    """For a side of an X with so many `entries`. The less padding costs, the more there is."""
    for most, steps in _SIZES_PER_OCTAVE.items():
        if entries <= most:
            step = max((1 << max(size - 1, 1).bit_length() - 1) // steps, least)
            return -(-max(size, 1) // step) * step
    return size


def pad_rows(values: Any, size: int, fill: int | None = None) -> Any:
    """`values` (..., n), if any, with `fill` or else their first entries again, up to `size`."""
    if values is None or (n := values.shape[-1]) == size:
        return values
    padded = np.take(values, np.arange(size), axis=-1, mode="wrap")
    if fill is not None:
        padded[..., n:] = fill
    return padded
