"""Random folds, drawn from a key."""

import numpy as np
from jax import Array

from jaxpic.core.kernels import kernel
from jaxpic.core.permutations import permutation

_permutation = kernel(1)(permutation)


def draw_folds(key: Array, n: int, count: int) -> np.ndarray:
    """A fold number for each row. The folds differ in size by at most one row."""
    return np.asarray(_permutation(key, n), int) % count
