"""Curves and products: terms whose columns are computed from those of X.

    curve            the nonlinear part of a natural cubic spline of one column (Harrell 2015)
    product          each design column of one column of X times each of another's, both centred
    curved product   the same with a spline of three knots in the place of either column, or both

The design columns that a shape is made from are its *parents*. Each shape has lost its regression
on its simpler parts: the parents, and for a curved product also their splines and plain product.
So it cannot stand in for those, and their slopes mean the same with it as without it.

`Shape` is stored in results, so its fields are part of the file format.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxpic.inputs.schema import Schema

_LEAST_LEFT = 1e-6  # of a column's length, once its parents and the earlier columns are taken out


@dataclass(frozen=True, eq=False)
class Shape:
    """A curve or a product with k parents and m columns. With one axis more, several alike."""

    columns: np.ndarray  # (1,) or (2,) of X
    parents: np.ndarray  # (k,)
    centres: np.ndarray  # (k,) the parents' means
    n_first: int  # how many of the parents belong to the first of the `columns`
    knots: np.ndarray  # of the first column's spline. It is empty if that column is straight.
    second_knots: np.ndarray  # likewise
    mix: np.ndarray  # (m, parts) makes its columns from the raw ones and the simpler parts

    @classmethod
    def fitted(
        cls,
        columns: np.ndarray,
        parents: np.ndarray,
        values: np.ndarray,
        n_first: int,
        knots: tuple[np.ndarray, np.ndarray],
    ) -> "Shape":
        """Several alike, from the `values` (shapes, k, n) of their `parents`."""
        shape = cls(columns, parents, values.mean(axis=2), n_first, *knots, mix=np.zeros(0))
        raw, simpler = shape._parts(values)
        width = sum(part.shape[1] for part in raw)
        parts = np.concatenate(raw + simpler, axis=1)
        return replace(shape, mix=_mix(parts, width, is_orthonormal=shape.is_curved))

    @property
    def is_product(self) -> bool:
        return self.columns.shape[-1] == 2

    @property
    def is_curved(self) -> bool:
        return self.knots.shape[-1] + self.second_knots.shape[-1] > 0

    @property
    def width(self) -> int:
        return self.mix.shape[-2]

    def take(self, which: int | slice | np.ndarray) -> "Shape":
        """One or some of several."""
        return Shape(
            columns=self.columns[which],
            parents=self.parents[which],
            centres=self.centres[which],
            n_first=self.n_first,
            knots=self.knots[which],
            second_knots=self.second_knots[which],
            mix=self.mix[which],
        )

    def values(self, parents: np.ndarray) -> np.ndarray:
        """Its columns (m, n), from the values (k, n) of its `parents`."""
        raw, simpler = self._parts(parents)
        values = self.mix @ np.concatenate(raw + simpler, axis=-2)
        if self.is_curved and self.is_product:
            # One level's curve is zero at the others. Its rounding error there would pass for the
            # typical value, and make the rest look huge. The columns have a unit scale.
            values[np.abs(values) < 1e-9] = 0
        return values

    def column_names(self, schema: Schema) -> list[str]:
        """Of one shape, such as `age (curve)[2]` or `dose x sex[male]`."""
        if self.is_curved:
            name = self.name(schema) + " (curve)" * self.is_product
            return [f"{name}[{k + 1}]" for k in range(self.width)]
        names = [*map(schema.design_name, self.parents.tolist())]
        return [f"{a} x {b}" for a in names[: self.n_first] for b in names[self.n_first :]]

    def name(self, schema: Schema) -> str:
        return shape_name(schema, self.columns.tolist())

    def _parts(self, parents: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Its raw columns, and the simpler parts that are regressed out of them."""
        centred = parents - self.centres[..., None]
        straight = [centred, np.ones_like(centred[..., :1, :])]
        first, second = np.split(centred, [self.n_first], axis=-2)
        if not self.is_curved:
            return [_outer(first, second)], straight
        own = bends(parents[..., :1, :], self.knots[..., None])
        if not self.is_product:
            return [own], straight
        others = bends(parents[..., -1:, :], self.second_knots[..., None])
        raw = [_outer(own, second), _outer(first, others), _outer(own, others)]
        return raw, [_outer(first, second), own, others, *straight]


def shape_name(schema: Schema, columns: Sequence[int]) -> str:
    """Of the curve of one of these columns of X, or the product of two."""
    names = [*map(schema.name, columns)]
    return " x ".join(names) if len(names) > 1 else f"{names[0]} (curve)"


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each row of the `first` (..., a, n) times each of the `second`, as (..., a b, n)."""
    products = first[..., :, None, :] * second[..., None, :, :]
    return products.reshape(*first.shape[:-2], first.shape[-2] * second.shape[-2], first.shape[-1])


def bends(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The spline's columns beside x itself. They are straight beyond the outer knots."""
    if not knots.size:
        return x[..., :0, :]
    span = knots[..., -1:, :] - knots[..., :1, :]
    beyond = np.maximum(x - knots, 0) / span
    # Past the last knot the cubes cancel, which in floats they would not do far from it.
    past = beyond[..., -1:, :]
    within = beyond[..., :-1, :] - past
    gaps = (knots[..., -1:, :] - knots[..., :-1, :]) / span
    cubes = within * within * within / gaps + 3 * gaps * past
    return cubes[..., :-1, :] - cubes[..., -1:, :]


def _mix(parts: np.ndarray, width: int, is_orthonormal: bool) -> np.ndarray:
    """The matrices that regress the first `width` of the `parts` on the others.

    A column that nothing is left of becomes zero. If `is_orthonormal`, the columns also become
    uncorrelated and of variance one.
    """
    n_shapes, size, n = parts.shape
    peaks = np.maximum(parts.max(axis=2), -parts.min(axis=2))
    peaks[peaks == 0] = 1
    parts = parts / peaks[..., None]
    gram = parts @ parts.mT / n
    lengths = np.einsum("tjj->tj", gram)
    mix = np.tile(np.eye(size), (n_shapes, 1, 1))
    # Gram and Schmidt's steps, on the products alone: first the simpler parts.
    order = [*range(width, size), *range(width)]
    for step, j in enumerate(order):
        products = np.einsum("tab,tb->ta", gram, mix[:, j])
        left = np.einsum("ta,ta->t", products, mix[:, j])
        is_live = left > _LEAST_LEFT**2 * lengths[:, j]
        scale = (is_live / np.sqrt(np.where(is_live, left, 1)))[:, None]
        if j < width and not is_orthonormal:  # It keeps the units of X.
            mix[:, j] *= (is_live * peaks[:, j])[:, None]
            continue
        mix[:, j] *= scale
        later = order[step + 1 :]
        mix[:, later] -= (mix[:, later] @ (products * scale)[..., None]) * mix[:, j, None]
    return mix[:, :width] / peaks[:, None]
