"""What the methods that resample share: their counts, their folds, and cross-validation."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.design.padding import padded_size
from jaxpic.core.families.model import Model
from jaxpic.core.kernels import kernel
from jaxpic.core.options import as_key, check_count
from jaxpic.core.references.permutation import grid, padded_permutation
from jaxpic.inputs.types import ArrayLike, Key
from jaxpic.problem.prepared import Unsuitable
from jaxpic.problem.running import memory
from jaxpic.problem.running.progress import track

T = TypeVar("T")

_permutation = kernel(1, 3, if_small=0)(padded_permutation)


def check_permutations(n_permutations: int) -> int:
    count = check_count("n_permutations", n_permutations, 1)
    memory.require(100 * count, f"A run of {count:,} permutations", "Lower n_permutations.")
    return count


def draw_folds(key: Array, n: int, count: int) -> np.ndarray:
    """A fold number for each row. The folds differ in size by at most one row."""
    return np.asarray(_permutation(key, padded_size(n, n, 32), grid(n), False), int)[:n] % count


def cross_validate(
    key: Key, n: int, n_folds: int, evaluate: Callable[[np.ndarray], Iterable[T]]
) -> list[T]:
    """Each fold's held-out losses (Stone 1974).

    `evaluate` gets the held-out rows as booleans (n_folds, n). For each fold in turn, it fits on
    the other rows and yields the losses on those. It sees all folds, so that it can batch them.
    """
    if n_folds > n:
        raise Unsuitable(f"{n} rows cannot make {n_folds} folds. Lower n_folds.")
    held_out = draw_folds(as_key(key), n, n_folds) == np.arange(n_folds)[:, None]
    return list(track(evaluate(held_out), "folds", n_folds))


@kernel(0)
def held_out_deviances(
    model: Model, etas: ArrayLike, y: ArrayLike, weights: ArrayLike, held_out: ArrayLike
) -> Array:
    """What the rows that are `held_out` add to the deviance, at each of the `etas` (fits, n).

    That also serves where rows are coupled (Verweij and van Houwelingen 1993).
    """

    def added(eta: Array) -> Array:
        if model.sums_over_rows:
            return jnp.sum(weights * model.row_deviances(eta, y), where=held_out)
        return model.deviance(eta, y, weights) - model.deviance(eta, y, weights * ~held_out)

    return jnp.nan_to_num(jax.vmap(added)(etas), nan=jnp.inf, posinf=jnp.inf)
