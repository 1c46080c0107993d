"""What a reference is: the way in which PIC draws what noise would have scored.

Draw b moves the unit residual r to r_b, and the fake score of a unit column x is |x' r_b|. If that
product is sub-Gaussian with variance v for every x, then for p columns

    P(max_j |x_j' r_b| >= c) <= 2 p exp(-c^2 / (2 v)).

A step whose real score is so far above that c that no draw can reach it is a sure step, and is
spared its product. A reference that supplies no v has no sure steps.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.numerics import AnyArray, inner, unit

RISK = 1e-9  # The chance that a given draw would have stopped at a sure step.


@dataclass(frozen=True)
class Reference(ABC):
    """A subclass needs only `name` and `draw`. Its fields are arrays, and it is a JAX pytree.

    What it declares decides which options it may be combined with. The others are refused.
    """

    key: Array
    strata: Array | None = None  # (n,) each row's block, as a code
    clusters: Array | None = None  # (n,) each row's cluster, as a code
    n_rows: Array | np.int32 | None = None  # if the rows are padded, how many are real

    name: ClassVar[str]  # a noun for one draw, as errors use it
    # A family other than least squares needs one of these two.
    permutes_rows: ClassVar[bool] = False  # It has `order`, and permutes within any `strata`.
    keeps_rows: ClassVar[bool] = False  # Residuals stay in their rows, and `clusters` move as one.
    takes_padding: ClassVar[bool] = False  # Padded rows stay zero, and change no other row's draw.

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))

    def key_of(self, number: Array) -> Array:
        """All the randomness of one draw. It is the same at every step and in every block of X."""
        return jax.random.fold_in(self.key, number)

    @abstractmethod
    def draw(self, state: Any, number: Array, residual: Array, intercept: Array) -> Array:
        """The unit `residual` (n,) as draw `number` moves it, in the same dtype.

        `intercept` (n,) is the intercept's column at length one, which is not constant under
        weights. The caller adjusts the result for the model.
        """

    def source(self, residual: Array, basis: Array) -> Array:
        """The unit vector that is moved, given the residual and the model's orthonormal basis."""
        return unit(residual)

    def move(self, vectors: Array, numbers: Array) -> Any:
        """The `vectors` (..., n) under the draws with these `numbers`, as `products` takes them.

        It serves a reference that needs neither a state nor the intercept.
        """

        def by_draw(number: Array) -> Array:
            flat = vectors.reshape(-1, vectors.shape[-1])
            return jax.vmap(lambda vector: self.draw(None, number, vector, vector))(flat)

        return jax.vmap(by_draw)(numbers).reshape(len(numbers), *vectors.shape)

    def products(self, columns: Array, moved: Any) -> Array:
        """The products of `columns` (..., n) with `moved` vectors: (draws, *vectors, *columns)."""
        return inner(moved, columns)

    def order(self, number: Array, n: int) -> Array:
        """If it `permutes_rows`: the rows (n,) for which `draw` gives `residual[order]`."""
        raise NotImplementedError

    def tail_variance(self, residual: Array, weighted: bool) -> Array | None:
        """The v of the bound above for this unit `residual`, or None if none is proved.

        It may also be a value w_i per row, if column x has the variance sum_i x_i^2 w_i.
        """
        return None

    def prepared(self, n: int, count: int) -> "Reference":
        """The same reference with anything that is worth computing once for `count` draws."""
        return self.with_steady_key("unsafe_rbg")

    def with_steady_key(self, *generators: str) -> Self:
        """The same reference, with a Threefry key in place of a key of one of these `generators`.

        Under `vmap`, what XLA's own generator gives depends on the rest of the batch, so a draw
        would change from step to step. "unsafe_rbg" folds keys with it, and "rbg" samples with it.
        """
        if jax.random.key_impl(self.key) not in generators:
            return self
        words = jax.random.key_data(self.key)
        key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
        return replace(self, key=jax.random.fold_in(jax.random.fold_in(key, words[2]), words[3]))

    def init(self, n: int) -> Any:
        """The state before the first step: a pytree whose shapes never change."""
        return None

    def update(self, state: Any, share: Array) -> Any:
        """The state after a step that explained this `share` of the deviance that was left."""
        return state


def keyed_hash(words: Iterable[AnyArray], values: AnyArray) -> AnyArray:
    """Mix the `words` of a key into the `values`. All are uint32, in NumPy or JAX."""
    for word in words:
        values = values + word
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            values = (values ^ (values >> 15)) * np.uint32(factor)
    return values


def sure_ratio(n_columns: int, risk: float) -> float:
    """The c^2 / v at which the bound above equals `risk`."""
    return 2 * math.log(2 * n_columns / risk)


def sure_share(variance: Array, in_model: Array, n_columns: int, rescaled_for: Array) -> Array:
    """The c^2 of the bound above at which it equals `RISK`.

    Fakes may be rescaled for what `rescaled_for` basis vectors take from the moved residual. The
    tail bound of Hsu, Kakade and Zhang (2012) limits that loss, given the variance `in_model` of
    any direction of the model.
    """
    level = math.log(2 / RISK)
    lost = in_model * (rescaled_for + 2 * jnp.sqrt(rescaled_for * level) + 2 * level)
    left = jnp.where(rescaled_for > 0, 1 - lost, 1)
    share = variance * sure_ratio(n_columns, RISK / 2)
    return jnp.where(left > 0, share / jnp.where(left > 0, left, 1), jnp.inf)
