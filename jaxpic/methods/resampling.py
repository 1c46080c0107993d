"""What the methods that resample share."""

from typing import Any

import numpy as np
from jax import Array

from jaxpic.core.fakes.permutations import permutation
from jaxpic.core.kernels import kernel
from jaxpic.core.options import check_count
from jaxpic.methods.running import memory

_permutation = kernel(1)(permutation)


def check_permutations(n_permutations: Any) -> int:
    count = check_count("n_permutations", n_permutations, 1)
    memory.require(100 * count, f"A run of {count:,} permutations", "Lower n_permutations.")
    return count


def draw_folds(key: Array, n: int, count: int) -> np.ndarray:
    """A fold number for each row. The folds differ in size by at most one row."""
    return np.asarray(_permutation(key, n), int) % count
